"""The clock of the IMU's stamps, between samples."""

from __future__ import annotations

import time

_SAME = 0.5  # seconds; stamps this near the system's time are on its clock, and merely late
_YEAR_2001 = 1e9


class StampClock:
    def __init__(self) -> None:
        self._ahead = 0.0  # of the system's clock

    def see(self, stamp: float) -> None:
        self._ahead = stamp - time.time()

    def now(self) -> float:
        return time.time() + (self._ahead if abs(self._ahead) > _SAME else 0.0)

    def date(self, stamp: float) -> float:
        """Seconds since 1970, also of a stamp that counts from a boot."""
        return stamp if stamp > _YEAR_2001 else stamp - self._ahead
