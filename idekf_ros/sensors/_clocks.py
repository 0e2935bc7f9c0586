"""Stamps that leap: a broken one, a gap, a recording that loops, or one sensor's clock that has been set."""

from __future__ import annotations

import math
import statistics
from collections import deque
from enum import Enum, auto
from typing import NamedTuple

FORWARD_JUMP = 5.0
"""Seconds of silence that are still bridged."""
BACKWARD_JUMP = 0.5
"""Seconds; a smaller step back is a swapped sample."""
_LEAP = 0.25  # seconds between samples that may be a wrong stamp
_LEAST_STEP = 0.08  # seconds; a smaller one is lost in the frames' latency, and the filter follows it
_WITNESSES, _MANY_WITNESSES = 4, 12  # frames after a leap
_IMU, _CAMERA = "IMU", "camera"


class Stamp(Enum):
    USUAL = auto()
    """It follows the last."""
    STRAY = auto()
    """It is out of order, or a leap that has yet to be borne out."""
    AFTER_GAP = auto()
    """It shows that the stray stamp before it was a sound one, which came after a gap."""
    NEW_CLOCK = auto()


class Leaps:
    """A leap is believed only once the next stamp bears it out."""

    def __init__(self) -> None:
        self._suspect = math.nan

    def of_sample(self, time: float, last: float) -> Stamp:
        step, suspect, self._suspect = time - last, self._suspect, math.nan
        if 0 < step < _LEAP or math.isinf(last):
            return Stamp.USUAL
        if last < suspect < time < last + FORWARD_JUMP:
            return Stamp.AFTER_GAP
        if -BACKWARD_JUMP < step <= 0 or not 0 < time - suspect < _LEAP:
            self._suspect = time
            return Stamp.STRAY
        return Stamp.NEW_CLOCK

    def of_frame(self, stamp: float, last: float) -> Stamp:
        """With no IMU, the frames are the clock."""
        suspect, self._suspect = self._suspect, math.nan
        if not stamp < last - BACKWARD_JUMP:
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

    @property
    def expected(self) -> float:
        """The lead after it, if it is a step."""
        return self.lead + (self.step if self.sensor == _CAMERA else -self.step)

    @property
    def witnesses(self) -> int:
        """A stall drops frames and leaves the IMU's queue behind, which for a while looks like a camera's step."""
        return _MANY_WITNESSES if self.sensor == _CAMERA and self.step > 0 else _WITNESSES


class Clocks:
    """Takes out a step of the IMU's clock alone, or of the camera's.

    After a gap or a loop, frames lead the IMU by as much as before. After such a step, that has changed by the step.
    """

    def __init__(self) -> None:
        self.steps: list[tuple[str, float]] = []
        """Those that were taken out: "IMU" or "camera", and seconds."""
        self._shifts = {_IMU: 0.0, _CAMERA: 0.0}
        self._latest = {_IMU: math.nan, _CAMERA: math.nan}
        self._intervals = {sensor: deque[float](maxlen=7) for sensor in (_IMU, _CAMERA)}
        self._leads: deque[float] = deque(maxlen=_MANY_WITNESSES)
        self._leaps: deque[_Leap] = deque(maxlen=16)
        self._reversal: _Leap | None = None  # of the latest step
        self._frames = 0

    def sample_time(self, time: float) -> float:
        self._note(_IMU, time)
        return time + self._shifts[_IMU]

    def frame_time(self, stamp: float, time_offset: float) -> float:
        """On the IMU's clock, given the calibration's offset."""
        return stamp + time_offset + self._shifts[_CAMERA]

    def reading_time(self, time: float, now: float, time_offset: float = 0.0) -> float:
        """Another sensor may share either clock, or neither. `time_offset` applies if it shares the camera's."""
        times = time, time + self._shifts[_IMU], self.frame_time(time, time_offset)
        return min(times, key=lambda each: abs(each - now))

    def see_frame(self, stamp: float, time_offset: float) -> str:
        """As it arrives. Says so if it has shown a step, which is then taken out from here on."""
        self._note(_CAMERA, stamp)
        if math.isfinite(lead := self.frame_time(stamp, time_offset) - self._latest[_IMU] - self._shifts[_IMU]):
            self._frames += 1
            self._leads.append(lead)
        for leap in [leap for leap in self._leaps if self._frames - leap.frames >= leap.witnesses]:
            self._leaps.remove(leap)
            # A step that brings the clocks together may be a correction, or a queue that has caught up.
            mends = abs(leap.expected) < abs(leap.lead) and (leap.step > 0 or abs(leap.lead) > BACKWARD_JUMP)
            if not mends and self._bears_out(leap):
                self._take_out(leap)
                return (
                    f"the {leap.sensor}'s clock stepped by {leap.step:+.3g} s and the other's did not, so the step "
                    "is taken out; have time synchronization slew the clock, or finish before the flight"
                )
        if (back := self._reversal) and self._bears_out(back):
            self._take_out(back)
            self._reversal = None
            return f"that was no step of the {back.sensor}'s clock but a delay, which has passed"
        return ""

    def _bears_out(self, leap: _Leap) -> bool:
        leads = list(self._leads)[-leap.witnesses :]
        return len(leads) == leap.witnesses and all(abs(lead - leap.expected) < _slack(leap.step) for lead in leads)

    def _take_out(self, leap: _Leap) -> None:
        self.steps.append((leap.sensor, leap.step))
        self._shifts[leap.sensor] -= leap.step
        self._reversal = leap._replace(step=-leap.step)
        self._leaps.clear()
        self._leads.clear()

    def _note(self, sensor: str, time: float) -> None:
        if not math.isfinite(time):
            return
        interval, self._latest[sensor] = time - self._latest[sensor], time
        if not 0 < interval <= _LEAST_STEP:
            self._note_leap(sensor, interval)
        if interval > 0:
            self._intervals[sensor].append(interval)

    def _note_leap(self, sensor: str, interval: float) -> None:
        step = interval - statistics.median(self._intervals[sensor] or [math.nan])
        # Under load, frames are dropped and queues lag, which must not pass for a step.
        least = _LEAP if sensor == _CAMERA and interval > 0 else _LEAST_STEP
        leaps = abs(step) > least and (step > 0 or interval <= 0) and len(self._leads) == self._leads.maxlen
        if leaps and max(self._leads) - min(self._leads) < 2 * _slack(step):
            self._leaps.append(_Leap(sensor, step, statistics.median(self._leads), self._frames))


def _slack(step: float) -> float:
    """How far a frame's lead may lie from what a step predicts, in seconds."""
    return 0.015 + 0.15 * abs(step)
