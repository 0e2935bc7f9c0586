"""Writing rasters."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import rasterio
from rasterio.enums import Resampling

from ...maps import Bounds, Origin
from ._mapfile import FORMAT_VERSION

NO_HEIGHT = -9999.0


def create_geotiff(
    path: Path, bounds: Bounds, step: float, origin: Origin | None, elevation: bool, **tags: str
) -> AbstractContextManager[Any]:
    """A tiled one-band GeoTIFF to write into: uint8 with 0 for no data, or float32 heights. Overviews are added."""
    size = round((bounds.east - bounds.west) / step), round((bounds.north - bounds.south) / step)
    transform = rasterio.Affine(step, 0, bounds.west, 0, -step, bounds.north)
    dtype, nodata = ("float32", NO_HEIGHT) if elevation else ("uint8", 0)
    return create_raster(path, size, transform, origin and origin.crs, format_tags(origin) | tags, dtype, nodata)


def format_tags(origin: Origin | None) -> dict[str, str]:
    place = origin and f"{origin.latitude:.12f} {origin.longitude:.12f} {origin.height:.4f}"
    return {"IDEKF_FORMAT": str(FORMAT_VERSION)} | ({"IDEKF_ORIGIN": place} if place else {})


@contextmanager
def create_raster(
    path: Path,
    size: tuple[int, int],
    transform: Any,
    crs: Any,
    tags: dict[str, str],
    dtype: Any,
    nodata: Any,
    count: int = 1,
) -> Iterator[Any]:
    """The same on any grid. `size` is its width and height."""
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=size[0],
        height=size[1],
        count=count,
        dtype=dtype,
        nodata=nodata,
        crs=crs,
        transform=transform,
        tiled=True,
        compress="deflate",
        predictor=3 if dtype.startswith("float") else 2,
        bigtiff="if_safer",
    ) as dataset:
        dataset.update_tags(**tags)
        yield dataset
        if levels := [2**k for k in range(1, math.ceil(math.log2(max(size) / 256)))]:
            dataset.build_overviews(levels, Resampling.average)
