"""The map frame's place on the Earth."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from pyproj import Proj

from .._errors import IdekfError


@dataclass(frozen=True)
class Origin:
    """Where the map frame is zero: WGS 84 degrees, and metres in the height datum of the elevation raster.

    x and y are a transverse Mercator projection about this point, so y is true north there and a metre is true
    to 1 part in 100,000 within 28 km. z is the height above `height`, so that gravity is along z everywhere.
    """

    latitude: float
    longitude: float
    height: float = 0.0

    def __post_init__(self) -> None:
        if not (abs(self.latitude) <= 90 and abs(self.longitude) <= 180 and math.isfinite(self.height)):
            raise IdekfError(
                f"the origin {self.latitude:g} {self.longitude:g} {self.height:g} is not a latitude, a longitude "
                "and a height; give degrees and metres in that order"
            )

    @classmethod
    def at(cls, latitude: float, longitude: float, height: float) -> Origin:
        """At a GNSS position, whose height may be NaN."""
        return cls(latitude, longitude, height if math.isfinite(height) else 0.0)

    @property
    def crs(self) -> str:
        """The map frame as a PROJ string."""
        return f"+proj=tmerc +lat_0={self.latitude:.12f} +lon_0={self.longitude:.12f} +k=1 +datum=WGS84 +units=m"

    @cached_property
    def _projection(self) -> Proj:
        return Proj(self.crs)

    def to_map(self, latitude: float, longitude: float, height: float) -> tuple[float, float, float]:
        """Metres east, north and up."""
        x, y = self._projection(longitude, latitude)
        return x, y, height - self.height

    def to_geodetic(self, x: float, y: float, z: float) -> tuple[float, float, float]:
        """Latitude, longitude and height."""
        longitude, latitude = self._projection(x, y, inverse=True)
        return latitude, longitude, z + self.height
