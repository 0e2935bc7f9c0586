"""The slower sensors that every drone has, and the recent past of them."""

from __future__ import annotations

import math
import threading
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

from .._types import Array

_KEPT = 2048  # readings of a kind
_SHORTEST_PERIOD = 0.035  # seconds; readings that come faster are thinned
_CLOCKS_APART = 5.0  # seconds
_REPEATS_USED, _STUCK = 1.0, 5.0  # seconds of one same value; a coarse sensor repeats itself for a while
_PRESSURES = (15e3, 115e3)  # pascals: 13 km up, and below any land
_FAULT_SHOWN = 3.0  # seconds


class BaroSample(NamedTuple):
    time: float
    pressure: float
    """Pascals."""

    @property
    def height(self) -> float:
        """In the standard atmosphere; metres."""
        return 44_330.8 * (1 - (self.pressure / 101_325) ** 0.190263)


class RangeSample(NamedTuple):
    time: float
    distance: float
    """Metres along the body's downward axis; infinite if nothing was in reach."""


class Fix(NamedTuple):
    """A GNSS position, in degrees and in metres of whichever datum the receiver used."""

    time: float
    latitude: float
    longitude: float
    altitude: float = math.nan
    horizontal_sigma: float = math.nan
    """Metres along each axis, if the receiver says."""
    vertical_sigma: float = math.nan


class MapFix(NamedTuple):
    """A `Fix` in the map frame."""

    time: float
    position: Array
    """Metres; (3,). z may be NaN."""
    sigmas: Array


class Heading(NamedTuple):
    time: float
    orientation: Sequence[float]
    """The IMU's own, from its axes to east, north and up; (x, y, z, w)."""


Reading = BaroSample | RangeSample | Fix
Stored = TypeVar("Stored", BaroSample, RangeSample, MapFix, Heading)
NAMES: dict[type, str] = {BaroSample: "barometer", RangeSample: "rangefinder", MapFix: "GNSS", Heading: "compass"}


class Readings:
    """Keeps what is fit to use, and names the sensors whose readings are not. Any thread may read it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: dict[type, deque[Any]] = {kind: deque(maxlen=_KEPT) for kind in NAMES}
        self._values: dict[type, tuple[Any, float]] = {}  # the latest, and since when
        self._faults: dict[type, tuple[str, float]] = {}
        self.heard = False
        """Whether any has come at all."""
        self.withholds_fixes = False
        """Whether `latest` keeps GNSS fixes from the filters. `between` still gives them."""

    def add(self, reading: Stored, now: float, moving: bool) -> None:
        """`now` is the time by the localizer's clock. On the pad a reading may well stay the same."""
        kind, kept, self.heard = type(reading), self._kept[type(reading)], True
        if math.isfinite(now) and not abs(reading.time - now) <= _CLOCKS_APART:
            self._faults[kind] = "is stamped by another clock than the frames and the IMU", now
        elif absurd := _absurdity(reading):
            self._faults[kind] = absurd, reading.time
        elif self._is_fresh(reading, moving) and math.isfinite(reading.time):
            with self._lock:
                while kept and kept[-1].time > reading.time + _SHORTEST_PERIOD:  # its stamp was wrong
                    kept.pop()
                if not kept or reading.time - kept[-1].time >= _SHORTEST_PERIOD:
                    kept.append(reading)

    def between(self, kind: type[Stored], after: float, until: float) -> list[Stored]:
        found = []
        with self._lock:
            for reading in reversed(self._kept[kind]):
                if reading.time <= after:
                    break
                if reading.time <= until:
                    found.append(reading)
        return found[::-1]

    def latest(self, kind: type[Stored], time: float, oldest: float) -> Stored | None:
        """At `time`, and at most `oldest` seconds before it."""
        if kind is MapFix and self.withholds_fixes:
            return None
        found = self.between(kind, time - oldest, time + 1e-3)
        return found[-1] if found else None

    def faults(self, now: float) -> list[str]:
        recent = [(kind, text) for kind, (text, at) in tuple(self._faults.items()) if now - at < _FAULT_SHOWN]
        return [f"the {NAMES[kind]} {text}, so it is not used" for kind, text in recent]

    def _is_fresh(self, reading: Stored, moving: bool) -> bool:
        if isinstance(reading, MapFix):  # a receiver holds its position at rest, and the map shows one that hangs
            return True
        kind, (time, value) = type(reading), reading
        if isinstance(reading, RangeSample) and math.isinf(reading.distance):
            return False
        if self._values.get(kind, (None,))[0] != value:
            self._values[kind] = value, time
        if not moving:  # only the time in motion counts towards being stuck
            self._values[kind] = value, max(self._values[kind][1], time - 2 * _REPEATS_USED)
        if time - self._values[kind][1] > _STUCK:
            self._faults[kind] = "is stuck at one value", time
        return time - self._values[kind][1] <= _REPEATS_USED


def _absurdity(reading: Stored) -> str:
    if isinstance(reading, BaroSample) and not _PRESSURES[0] < reading.pressure < _PRESSURES[1]:
        in_hectopascals = _PRESSURES[0] < 100 * reading.pressure < _PRESSURES[1]
        return "seems to give hectopascals, not pascals" if in_hectopascals else "gives no pressure of the air"
    if isinstance(reading, RangeSample) and not reading.distance >= 0:
        return "gives no distance"
    if isinstance(reading, Heading) and not 0.9 < sum(part * part for part in reading.orientation) < 1.1:
        return "gives no heading in the IMU's orientation"
    return ""
