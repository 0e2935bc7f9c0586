"""Orthophotos and elevation rasters."""

from ._geotiff import NO_HEIGHT, create_geotiff
from ._mapfile import index_map, open_map
