"""Stamps that leap: a broken one, a gap, a recording that loops, or one sensor's clock that has been set."""

from __future__ import annotations

import math
import statistics
from collections import deque
from enum import Enum, auto
from typing import NamedTuple

from ._queue import FORWARD_JUMP

_LEAP = 0.25  # seconds between samples that may be a wrong stamp
_BACKWARD_JUMP = 0.5  # seconds; a smaller step back is a swapped sample
_LEAST_STEP = 0.08  # seconds; a smaller one is lost in the frames' latency, and the filter follows it
_WITNESSES = 4  # frames after a leap
_IMU, _CAMERA = "IMU", "camera"


class Stamp(Enum):
    USUAL = auto()
    STRAY = auto()
    NEW_CLOCK = auto()


class Leaps:
    """A leap is believed only once the next stamp bears it out."""

    def __init__(self) -> None:
        self._suspect = math.nan

    def of_sample(self, time: float, last: float) -> Stamp:
        step, suspect, self._suspect = time - last, self._suspect, math.nan
        if 0 < step < _LEAP or math.isinf(last):
            return Stamp.USUAL
        if -_BACKWARD_JUMP < step <= 0 or not 0 < time - suspect < _LEAP:
            self._suspect = time
            return Stamp.STRAY
        return Stamp.USUAL if 0 < step < FORWARD_JUMP else Stamp.NEW_CLOCK

    def of_frame(self, stamp: float, last: float) -> Stamp:
        """With no IMU, the frames are the clock."""
        suspect, self._suspect = self._suspect, math.nan
        if not stamp < last - _BACKWARD_JUMP:
            return Stamp.USUAL
        if suspect < stamp:
            return Stamp.NEW_CLOCK
        self._suspect = stamp
        return Stamp.STRAY


class _Leap(NamedTuple):
    sensor: str
    step: float
    lead: float
    """As it was before."""
    frames: int
    """How many had come."""


class Clocks:
    """Takes out a step of the IMU's clock alone, or of the camera's.

    After a gap or a loop, frames lead the IMU by as much as before. After such a step, that has changed by the step.
    """

    def __init__(self) -> None:
        self._shifts = {_IMU: 0.0, _CAMERA: 0.0}
        self._latest = {_IMU: math.nan, _CAMERA: math.nan}
        self._periods = {_IMU: math.nan, _CAMERA: math.nan}
        self._leads: deque[float] = deque(maxlen=2 * _WITNESSES)
        self._leaps: deque[_Leap] = deque(maxlen=16)
        self._frames = 0

    def sample_time(self, time: float) -> float:
        self._note(_IMU, time)
        return time + self._shifts[_IMU]

    def frame_stamp(self, stamp: float) -> float:
        return stamp + self._shifts[_CAMERA]

    def reading_time(self, time: float, now: float) -> float:
        """Another sensor may share either clock, or neither."""
        return min((time + shift for shift in (0.0, *self._shifts.values())), key=lambda each: abs(each - now))

    def see_frame(self, stamp: float, time_offset: float) -> str:
        """As it arrives. Says so if it has shown a step, which is then taken out from here on."""
        self._note(_CAMERA, stamp)
        if math.isfinite(lead := self.frame_stamp(stamp) + time_offset - self._latest[_IMU] - self._shifts[_IMU]):
            self._frames += 1
            self._leads.append(lead)
        while self._leaps and self._frames - self._leaps[0].frames >= _WITNESSES:
            sensor, step, before, _ = self._leaps.popleft()
            expected, leads = before + (step if sensor == _CAMERA else -step), list(self._leads)[-_WITNESSES:]
            # A step that brings the clocks together may be a correction, or a queue that has caught up.
            mends = abs(expected) < abs(before) and (step > 0 or abs(before) > _BACKWARD_JUMP)
            if not mends and all(abs(lead - expected) < 0.02 + 0.3 * abs(step) for lead in leads):
                self._shifts[sensor] -= step
                self._leaps.clear()
                self._leads.clear()
                return (
                    f"the {sensor}'s clock stepped by {step:+.3g} s and the other's did not, so the step is taken "
                    "out; have time synchronization slew the clock, or finish before the flight"
                )
        return ""

    def _note(self, sensor: str, time: float) -> None:
        if not math.isfinite(time):
            return
        interval, period, self._latest[sensor] = time - self._latest[sensor], self._periods[sensor], time
        if abs(interval - period) > _LEAST_STEP and len(self._leads) >= _WITNESSES:
            self._leaps.append(_Leap(sensor, interval - period, statistics.median(self._leads), self._frames))
        if interval > 0:
            self._periods[sensor] = period + 0.05 * (min(interval, 1.5 * period) - period) if period > 0 else interval
