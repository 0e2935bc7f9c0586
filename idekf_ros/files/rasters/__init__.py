"""Orthophotos and elevation rasters."""

from ._dataset import READ_ERRORS, open_dataset
from ._geotiff import NO_HEIGHT, create_geotiff, create_raster, format_tags
from ._mapfile import index_map, open_map
from ._raster import apply, height_unit
from ._webtiles import MERCATOR_SIDE, decode_tile
