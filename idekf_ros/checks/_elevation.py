"""An elevation raster that states no unit is taken to be in metres. If parallax objects, feet get a trial."""

from __future__ import annotations

import math

from ..estimator import Relief
from ..maps import ReferenceMap

IN_FEET = "by parallax the elevation raster is in feet, and is read so; state that with: gdal_edit.py -units ft"
NEITHER = (
    "the elevation raster's relief is taller than parallax shows, but feet do not fit either, so it is read as "
    "metres; state its unit with: gdal_edit.py -units m"
)
_TRIAL = 10.0  # seconds


class HeightUnit:
    def __init__(self, reference: ReferenceMap) -> None:
        self._in_metres = self.map = reference
        self._tried_at = math.nan
        self._is_settled = not reference.unit_is_open

    @property
    def is_on_trial(self) -> bool:
        return not (self._is_settled or math.isnan(self._tried_at))

    def doubts(self, relief: Relief) -> bool:
        return not self._is_settled and relief in (Relief.SEEMS_TALL, Relief.TOO_TALL)

    def review(self, relief: Relief, time: float) -> str:
        """It may change `map`. Returns what there is to tell."""
        if self._is_settled:
            return ""
        if relief is Relief.FITS:
            self._is_settled = True
            return "" if self.map is self._in_metres else IN_FEET
        if self.is_on_trial and not 0 <= time - self._tried_at < _TRIAL:
            self._is_settled = True
            self.map = self._in_metres
            return NEITHER
        if relief is Relief.TOO_TALL and not self.is_on_trial:
            self._tried_at = time
            self.map = self._in_metres.in_feet()
        return ""
