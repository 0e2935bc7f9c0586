"""Writing rasters in the map frame."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rasterio
from rasterio.enums import Resampling

from ...maps import Bounds, Origin
from ._mapfile import FORMAT_VERSION

NO_HEIGHT = -9999.0


@contextmanager
def create_geotiff(
    path: Path, bounds: Bounds, step: float, origin: Origin | None, elevation: bool, **tags: str
) -> Iterator[Any]:
    """A tiled one-band GeoTIFF to write into: uint8 with 0 for no data, or float32 heights. Overviews are added."""
    width, height = (round(extent / step) for extent in (bounds.east - bounds.west, bounds.north - bounds.south))
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=width,
        height=height,
        count=1,
        dtype="float32" if elevation else "uint8",
        nodata=NO_HEIGHT if elevation else 0,
        crs=origin.crs if origin else None,
        transform=rasterio.Affine(step, 0, bounds.west, 0, -step, bounds.north),
        tiled=True,
        compress="deflate",
        predictor=3 if elevation else 2,
        bigtiff="if_safer",
    ) as dataset:
        if origin:
            tags["IDEKF_ORIGIN"] = f"{origin.latitude:.12f} {origin.longitude:.12f} {origin.height:.4f}"
        dataset.update_tags(IDEKF_FORMAT=FORMAT_VERSION, **tags)
        yield dataset
        if levels := [2**k for k in range(1, math.ceil(math.log2(max(width, height) / 256)))]:
            dataset.build_overviews(levels, Resampling.average)
