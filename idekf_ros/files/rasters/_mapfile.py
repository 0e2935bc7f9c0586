"""From the paths that a user names to a `ReferenceMap`."""

from __future__ import annotations

import logging
import math
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError
from rasterio import Affine

from ..._errors import IdekfError
from ...maps import Origin, ReferenceMap
from .._output import staged
from ._indexfile import index_path, read_index, write_index
from ._raster import Mosaic, Raster, apply, open_dataset

FORMAT_VERSION = 1
"""Of the IDEKF_ tags that a built map carries; docs/maps.md describes them."""
_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2")
_FARTHEST_ORIGIN = 25_000.0  # metres
_BEYOND_AREA_OF_USE = 12.0  # degrees; countries stretch one UTM zone over two or three
_log = logging.getLogger(__name__)


class _Header(NamedTuple):
    path: Path
    pixel_to_crs: Any
    crs: CRS | None
    centre: tuple[float, float] | None
    """Latitude and longitude."""
    tags: dict[str, str]
    dtype: str
    files: tuple[Path, ...] = ()
    """Itself, and for a VRT those that it names."""


def open_map(
    path: Path | str,
    dem: Path | str | None = None,
    origin: Sequence[float] | None = None,
    ground_height: float = 0.0,
    resolution: float = 0.0,
    crs: str = "",
) -> ReferenceMap:
    """Open an orthophoto, and optionally an elevation raster: each a file, a VRT or a folder of tiles.

    `origin` is latitude, longitude and height; it defaults to a built map's own, else to the map's centre at
    height 0. `resolution`, in metres per pixel, places a picture with no georeference north up around the origin.
    `crs` names the coordinate system of files that have coordinates but do not say which.
    """
    headers = _headers(Path(path), resolution, crs)
    tags = headers[0].tags
    if int(tags.get("IDEKF_FORMAT", 0)) > FORMAT_VERSION:
        raise IdekfError(f"{path}: was built by a newer idekf_ros; upgrade")
    own_surface = headers[0].path.with_name("dsm.tif")
    if not dem and "IDEKF_BUILD" in tags and own_surface.exists():
        dem = own_surface
        _log.info("using the surface built with this map, %s", dem)
    chosen = Origin(*origin) if origin is not None and len(origin) else _default_origin(headers)
    image = Mosaic([Raster(h.path, h.pixel_to_crs, h.crs, chosen, elevation=False) for h in headers])
    distance = image.bounds.distance(0.0, 0.0)
    if headers[0].crs and distance > _FARTHEST_ORIGIN:
        latitude, longitude = headers[0].centre or (0, 0)
        raise IdekfError(
            f"{path}: the origin is {distance / 1000:.0f} km outside this map, which lies at {latitude:.5f} "
            f"{longitude:.5f}; give latitude, then longitude"
        )
    if not 1e-3 <= image.resolution <= 100:
        raise IdekfError(
            f"{path}: its pixels come to {image.resolution:.3g} m, so its CRS is wrong; assign the true one"
        )
    surface = _open_surface(Path(dem), headers[0], chosen, crs) if dem else None
    if surface and not surface.bounds.overlap(image.bounds):
        raise IdekfError(f"{dem}: does not overlap the map {path}; give the elevation raster of the same place")
    reference = ReferenceMap(image, surface, ground_height, chosen)
    if (stored := index_path(Path(path))).exists():
        try:
            reference.index = read_index(stored, chosen if headers[0].crs else None, *_identity(headers))
        except IdekfError as error:
            _log.warning("%s: %s, so it is not used; make it again with: idekf map index %s", stored, error, path)
    return reference


def index_map(path: Path, resolution: float = 0.0, crs: str = "") -> Path:
    """Store the index of a map beside it, where `open_map` finds it. Returns that file."""
    headers, target = _headers(path, resolution, crs), index_path(path)
    origin = _default_origin(headers) if headers[0].crs else None
    image = Mosaic([Raster(h.path, h.pixel_to_crs, h.crs, origin, elevation=False) for h in headers])
    with staged(target.parent, [target.name]) as scratch:
        write_index(scratch / target.name, image, origin, *_identity(headers))
    return target


def _identity(headers: list[_Header]) -> tuple[list[Path], str]:
    """The files that hold a map's pixels, and a digest of where they lie."""
    places = [(*header.pixel_to_crs[:6], *np.round(header.centre or (), 6)) for header in headers]
    digest = zlib.crc32(" ".join(f"{number:.10g}" for place in places for number in place).encode())
    return [file for header in headers for file in header.files], f"{digest:08x}"


def _open_surface(path: Path, image: _Header, origin: Origin | None, crs: str) -> Mosaic:
    headers = _headers(path, 0.0, crs)
    if headers[0].path.samefile(image.path):
        raise IdekfError(f"{path}: is given as both the map and the elevation raster; the map is the picture")
    if headers[0].dtype == "uint8" and image.dtype.startswith("float"):
        raise IdekfError(f"{path}: looks like the picture, and {image.path} like the heights; swap them")
    if headers[0].crs and not origin:
        raise IdekfError(f"{path}: is georeferenced but the map is not; place the map with --origin")
    if image.crs and not headers[0].crs:
        raise IdekfError(f"{path}: has no CRS although the map has one; name it with --map-crs")
    builds = {header.tags.get("IDEKF_BUILD") for header in (image, headers[0])}
    if None not in builds and len(builds) > 1:
        raise IdekfError(f"{path}: comes from another build than {image.path}; build the map again")
    return Mosaic([Raster(h.path, h.pixel_to_crs, h.crs, origin, elevation=True) for h in headers])


def _default_origin(headers: list[_Header]) -> Origin | None:
    if "IDEKF_ORIGIN" in headers[0].tags:
        return Origin(*map(float, headers[0].tags["IDEKF_ORIGIN"].split()))
    centres = [header.centre for header in headers if header.centre]
    if not centres:
        return None
    latitude, longitude = ((min(axis) + max(axis)) / 2 for axis in zip(*centres, strict=True))
    return Origin(latitude, (longitude + 180) % 360 - 180)


def _headers(path: Path, resolution: float, crs: str) -> list[_Header]:
    paths = [path]
    if (path / "map.tif").is_file():
        paths = [path / "map.tif"]
    elif path.is_dir():
        paths = sorted(p for p in path.iterdir() if p.suffix.lower() in _SUFFIXES and not p.name.startswith("."))
        if not paths:
            raise IdekfError(f"{path}: holds no {', '.join(_SUFFIXES)} file; name the map itself")
        if resolution:
            raise IdekfError(f"{path}: a stated resolution places one picture, not a folder; give tiles world files")
    headers = [_header(each, resolution, crs)._replace(files=_files(each)) for each in paths]
    if len({header.crs is None for header in headers}) > 1:
        raise IdekfError(f"{path}: some tiles have a CRS and some have none; name it with --map-crs")
    if other := next((header for header in headers if header.dtype != headers[0].dtype), None):
        raise IdekfError(
            f"{path}: {paths[0].name} and {other.path.name} are not tiles of one raster; name the file itself"
        )
    return headers


def _files(path: Path) -> tuple[Path, ...]:
    if path.suffix.lower() != ".vrt":
        return (path,)
    with open_dataset(path) as dataset:
        return tuple(file for file in map(Path, dataset.files) if file.is_file() and file.suffix != ".ovr")


def _header(path: Path, resolution: float, stated_crs: str) -> _Header:
    with open_dataset(path) as dataset:
        transform, width, height, tags = dataset.transform, dataset.width, dataset.height, dataset.tags()
        description, dtype = dataset.crs.to_wkt() if dataset.crs else stated_crs, dataset.dtypes[0]
    if transform.is_identity:
        if not resolution:
            raise IdekfError(f"{path}: has no georeference; add a world file, or state --map-resolution in metres")
        transform = Affine(resolution, 0, -width * resolution / 2, 0, -resolution, height * resolution / 2)
        return _Header(path, transform, None, None, tags, dtype)
    if transform.is_degenerate:
        raise IdekfError(f"{path}: its georeference gives pixels no size; correct its world file")
    sidecar = path.with_suffix(".prj")
    description = description or (sidecar.read_text(errors="replace") if sidecar.is_file() else "")
    try:
        crs = CRS.from_user_input(description) if description else None
    except ProjError:
        raise IdekfError(f"{path}: '{description[:40]}' is not a known CRS; give one such as EPSG:32635") from None
    x, y = apply(transform, width / 2, height / 2)
    if crs is None or crs.is_engineering:
        if math.hypot(x, y) > 4 * _FARTHEST_ORIGIN or math.hypot(transform.a, transform.d) < 1e-3:
            raise IdekfError(f"{path}: lies at {x:.7g} {y:.7g} but does not say in which CRS; name it with --map-crs")
        return _Header(path, transform, None, None, tags, dtype)
    return _Header(path, transform, crs, _locate(path, crs, x, y, math.hypot(transform.a, transform.d)), tags, dtype)


def _locate(path: Path, crs: CRS, x: float, y: float, pixel: float) -> tuple[float, float]:
    """The latitude and longitude of a point, provided that the CRS can have such coordinates."""
    try:
        longitude, latitude = Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(x, y)
    except ProjError:
        longitude = latitude = math.inf
    plausible = abs(latitude) <= 90 and abs(longitude) <= 360 and (pixel < 0.01 if crs.is_geographic else pixel > 1e-3)
    code = crs.to_epsg()
    area = CRS.from_epsg(code).area_of_use if code else None
    if plausible and area:
        span = (area.east - area.west) % 360 or 360
        plausible = (
            area.south - _BEYOND_AREA_OF_USE <= latitude <= area.north + _BEYOND_AREA_OF_USE
            and (longitude - area.west + _BEYOND_AREA_OF_USE) % 360 <= span + 2 * _BEYOND_AREA_OF_USE
        )
    if not plausible:
        raise IdekfError(
            f"{path}: coordinates {x:.7g} {y:.7g} with pixels of {pixel:.3g} contradict its CRS, {crs.name}; "
            "assign the true one with: gdal_edit.py -a_srs"
        )
    return latitude, longitude
