"""The reference map: an image and a surface in a local east-north-up frame, read in tiles."""

from ._geodesy import Origin
from ._index import MapIndex, index_levels
from ._map import FOOT, ReferenceMap
from ._tiles import ArraySource, Bounds, Source, Window, halve

__all__ = ["ArraySource", "Bounds", "Origin", "ReferenceMap", "Source"]
