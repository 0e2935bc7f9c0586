"""A gimbal keeps its tilt while the drone turns. That tells a tilted camera from sloping ground."""

from __future__ import annotations

import math

import numpy as np

from .._camera import Exposure
from .._fusion import AidSource, Measurement
from .._nominal import Nominal
from .._platform import Platform

_PERIOD = 0.5  # seconds between uses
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
        self._used_at = -math.inf
        self._squared_rate = 0.0
        level, sigmas = platform.rig.level_camera()[2, :2], np.full(2 * self._applies, _USUAL_TILT)
        self._level = Nominal.of(np.r_[self._held], level[: len(sigmas)], sigmas, _SET_LEVEL / _USUAL_TILT, _LEVEL_ODDS)

    def measure(self, exposure: Exposure) -> None:
        platform, state, time = self._platform, self._platform.state, exposure.frame.time
        if not self._applies or platform.velocity_measured_at != state.time:
            return
        rate = platform.camera.mount.turn_rate()[:2]
        self._squared_rate += min(platform.frame_period / _PERIOD, 1.0) * (rate @ rate - self._squared_rate)
        if time - self._used_at < _PERIOD:
            return
        interrupted = time - self._used_at > 4 * _PERIOD
        self._used_at = time
        steady = self._squared_rate <= _STEADY**2
        platform.nominal["gimbal"] = self._level if steady else []
        if interrupted or not steady:
            state.redraw(self._held, _UNKNOWN)
        if not platform.fusion.offer(self.linearize(time)):
            state.redraw(self._held, _UNKNOWN)

    def linearize(self, time: float) -> Measurement:
        """For the frame of this time."""
        state = self._platform.state
        vertical, by_state = self._platform.camera.vertical(time)
        jacobian = by_state - state.select(self._held)
        return Measurement(AidSource.STEADY_TILT, state.mean[self._held] - vertical, jacobian, 1 / _WOBBLE)
