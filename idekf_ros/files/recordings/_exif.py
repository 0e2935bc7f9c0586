"""A photo's pixels, and what its EXIF and XMP say."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import tzinfo
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._errors import IdekfError, one_line
from ..._types import Array
from ...sensors import MAX_PIXELS, Fix, FrameTags, fix_if_valid, to_bytes
from ._dates import find_date, parse_zone
from ._recording import focal_in_pixels, gimbal_attitude

_EXIF, _GPS = 0x8769, 0x8825
_ORIENTATION, _DATE, _GEO_KEYS = 0x0112, 0x0132, 0x87AF
_DATE_TAKEN, _ZONE_TAKEN, _SUBSECONDS_TAKEN = 0x9003, 0x9011, 0x9291
_FOCAL, _FOCAL_35, _PLANE_RESOLUTION, _PLANE_UNIT = 0x920A, 0xA405, 0xA20E, 0xA210
_PIXELS_ACROSS, _PIXELS_DOWN = 0xA002, 0xA003
_MILLIMETRES = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}  # by unit
_PLAUSIBLE_FOCAL = (0.3, 5.0)  # over the longer side: from 118 degrees across down to 11
# By orientation: whether to mirror the stored pixels, and then by how many quarters to turn them counter-clockwise.
_UPRIGHT = {2: (True, 0), 3: (False, 2), 4: (True, 2), 5: (True, 1), 6: (False, 3), 7: (True, 3), 8: (False, 1)}


class Photo(NamedTuple):
    path: Path
    size: tuple[int, int]
    """Width and height, upright."""
    mirrored: bool
    quarters: int
    date: float | None
    focal: float | None
    """Over the longer side."""
    tags: FrameTags
    fix: Fix | None
    georeferenced: bool
    """It is a map, then, that lies among the photos."""

    def grey(self) -> Array:
        with _opened(self.path) as image:
            image.draft("L", image.size)
            if image.format == "TIFF":  # Pillow turns these upright by itself
                return _pixels(image)
            pixels = _pixels(image)
        return np.rot90(pixels[:, ::-1] if self.mirrored else pixels, self.quarters)


def read_photo(path: Path, zone: tzinfo) -> Photo:
    """All but the pixels. A tag that makes no sense counts as missing."""
    with _opened(path) as image:
        main, details, gps = {}, {}, {}
        with suppress(Exception):  # damaged tags leave the picture as good as it was
            main = image.getexif()
            details, gps = main.get_ifd(_EXIF), main.get_ifd(_GPS)
        georeferenced = _GEO_KEYS in main
        size, turned_already = image.size, image.format == "TIFF"
        with path.open("rb") as file:
            xmp = file.read(2**18).decode("latin-1")
    if size[0] * size[1] > MAX_PIXELS or min(size) < 32:
        raise IdekfError(f"{path}: {size[0]}x{size[1]} pixels is outside the limits, 32x32 to 100 megapixels")
    mirrored, quarters = _UPRIGHT.get(main.get(_ORIENTATION, 1), (False, 0))
    size = size[::-1] if quarters % 2 and not turned_already else size
    date = _date(main, details, zone)
    return Photo(path, size, mirrored, quarters, date, _focal(details, size), _tags(xmp), _fix(gps), georeferenced)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from PIL import Image  # only here, since nothing but a photo needs it

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about odd tags and large pictures
            with Image.open(path, formats=("JPEG", "PNG", "TIFF")) as image:
                yield image
    except Exception as error:  # a damaged file can make its decoder raise anything at all
        cause = "it is no JPEG, PNG or TIFF" if isinstance(error, Image.UnidentifiedImageError) else one_line(error)
        raise IdekfError(f"{path}: cannot be read as a photo ({cause})") from None


def _pixels(image: Any) -> Array:
    deep = image.mode.startswith(("I", "F"))
    return to_bytes(np.asarray(image if deep else image.convert("L")))


def _date(main: Mapping[int, Any], details: Mapping[int, Any], zone: tzinfo) -> float | None:
    with suppress(IdekfError):
        zone = parse_zone(str(details.get(_ZONE_TAKEN, "?")).strip("\0 "))
    date = find_date(f"{details.get(_DATE_TAKEN)} {main.get(_DATE)}", zone)
    digits = re.match(r"[0-9]*", str(details.get(_SUBSECONDS_TAKEN, "")).strip())
    return date + float(f"0.{digits[0]}") if date is not None and digits else None


def _focal(details: Mapping[int, Any], size: tuple[int, int]) -> float | None:
    """The sensor's pitch is the more exact source, but a program that resizes a photo may leave it stale."""
    nominal = focal_in_pixels(_number(details.get(_FOCAL_35)), *size) / max(size)
    pixels = max(_number(details.get(_PIXELS_ACROSS, max(size))), _number(details.get(_PIXELS_DOWN, 0)), 1.0)
    per_millimetre = _number(details.get(_PLANE_RESOLUTION)) / _MILLIMETRES.get(details.get(_PLANE_UNIT, 2), math.nan)
    exact = _number(details.get(_FOCAL)) * per_millimetre / pixels
    low, high = _PLAUSIBLE_FOCAL
    if low < nominal < high:
        return exact if abs(exact / nominal - 1) < 0.1 else nominal
    return exact if low < exact < 2.0 else None  # with nothing to bear it out, a long lens is likelier a stale tag


def _tags(xmp: str) -> FrameTags:
    def value(name: str) -> float:
        match = re.search(rf"""{name}(?:\s*=\s*["']|>)\s*([-+]?\d{{1,6}}(?:\.\d+)?)""", xmp)
        return float(match[1]) if match else math.nan

    height = value("(?::RelativeAltitude|sensefly:Height|:AboveGroundAltitude)")
    attitude = gimbal_attitude(*(value(f":Gimbal{axis}Degree") for axis in ("Yaw", "Pitch", "Roll")))
    return FrameTags(height if abs(height) > 0 else None, attitude, photo=True)


def _fix(gps: Mapping[int, Any]) -> Fix | None:
    def degrees(reference: int, negative: str) -> float:
        parts = gps.get(reference + 1)
        parts = parts if isinstance(parts, tuple) else (parts,)
        angle = sum(_number(part) / 60**k for k, part in enumerate(parts))
        return -abs(angle) if str(gps.get(reference)).upper().startswith(negative) else angle

    altitude = _number(gps.get(6)) * (-1 if gps.get(5) in (1, b"\x01") else 1)
    return fix_if_valid(math.nan, degrees(1, "S"), degrees(3, "W"), altitude)


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, ZeroDivisionError):
        return math.nan
