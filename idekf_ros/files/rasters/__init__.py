"""Orthophotos and elevation rasters."""

from ._geotiff import NO_HEIGHT, create_geotiff
from ._mapfile import open_map
