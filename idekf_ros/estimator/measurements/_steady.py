"""A gimbal keeps its tilt while the drone turns. That tells a tilted camera from sloping ground."""

from __future__ import annotations

import math

import numpy as np

from .._camera import Exposure
from .._nominal import Nominal
from .._platform import Platform
from .._state import Rows

_PERIOD = 0.5  # seconds between uses
_GATE = 4.0  # sigmas
_UNKNOWN = 1.0  # rad
_USUAL_TILT, _SET_LEVEL = 0.06, 0.01  # rad from level: of any gimbal, and of one that is set to it
_LEVEL_ODDS = 15.0  # that a steady camera which looks about level was set to it
_WOBBLE = 0.003  # rad; of a good gimbal
_STEADY = 0.02  # rad/s; a camera that tilts faster is being steered, or is on no gimbal


class SteadyTilt:
    """See `Aid`. The vertical along the camera's x and y stays the same for as long as it is not seen to change."""

    def __init__(self, platform: Platform) -> None:
        self._platform, self._applies = platform, not platform.settings.senses_tilt
        self._held = platform.state.add("held tilt", [_UNKNOWN] * 2 * self._applies)
        self._used_at, self._squared_rate = -math.inf, 0.0
        level, sigmas = platform.rig.level_camera()[2, :2], np.full(2 * self._applies, _USUAL_TILT)
        self._level = Nominal.of(np.r_[self._held], level[: len(sigmas)], sigmas, _SET_LEVEL / _USUAL_TILT, _LEVEL_ODDS)

    def measure(self, exposure: Exposure) -> Rows | None:
        platform, state, stamp = self._platform, self._platform.state, exposure.frame.stamp
        if not self._applies or platform.velocity_measured_at != stamp:
            return None
        rate = platform.camera.mount.turn_rate()[:2]
        self._squared_rate += min(platform.frame_period / _PERIOD, 1.0) * (rate @ rate - self._squared_rate)
        if stamp - self._used_at < _PERIOD:
            return None
        interrupted, self._used_at = stamp - self._used_at > 4 * _PERIOD, stamp
        steady = self._squared_rate <= _STEADY**2
        platform.nominal["gimbal"] = self._level if steady else []
        if interrupted or not steady:
            state.redraw(self._held, _UNKNOWN)
        vertical, by_state = platform.camera.vertical(stamp)
        jacobian = by_state - state.select(self._held)
        rows = np.column_stack([jacobian, state.mean[self._held] - vertical]) / _WOBBLE
        if state.surprise(rows) > _GATE**2:
            state.redraw(self._held, _UNKNOWN)
            return None
        return rows
