"""Zero-velocity updates on the ground, from an image that stays the same or, failing that, from a quiet IMU."""

from __future__ import annotations

import numpy as np

from ..._types import Array
from ...sensors import ACCEL, between, is_at_rest
from .._camera import Exposure
from .._fusion import AidSource, Measurement
from .._platform import Platform
from .._rig import WorkingFrame
from .._state import VELOCITY, State

_DURATION = 0.5  # seconds
_CHANGE = 0.05  # the power of two frames' difference over that of their sum
_SIGMA = 0.05  # m/s
_QUIET_FORCE = 0.3  # m/s^2 of scatter; turning rotors shake more
_RESTING_SIGMA = 0.02  # m/s
_RESTING_GATE = 0.03  # A quiet IMU may also be in steady flight, so the filter must already expect rest.


class ZeroVelocity:
    """See `Aid`."""

    def __init__(self, platform: Platform) -> None:
        self._platform = platform
        self._first: WorkingFrame | None = None

    def measure(self, exposure: Exposure) -> None:
        platform, frame = self._platform, exposure.frame
        if platform.terrain.geometry:
            return
        first, second = (self._first or frame).image.level(0), frame.image.level(0)
        if self._first is None or np.nansum((first - second) ** 2) > _CHANGE * np.nansum((first + second) ** 2):
            self._first = frame
        if frame.time - self._first.time >= _DURATION:
            # The picture has shown the rest, so the gate has no say. A landing may well have jolted the velocity.
            measurement = zero_velocity(platform.state, _SIGMA)
            platform.fusion.submit(platform.fusion.test(measurement)._replace(rejection=None), measurement)


def measure_rest(platform: Platform, imu: Array) -> None:
    """On the pad the camera is often too near the ground to see. The caller knows whether it is down there."""
    state = platform.state
    if not platform.settings.use_imu or platform.terrain.geometry or not is_at_rest(imu, state.time):
        return
    if between(imu, state.time - 1.0, state.time)[:, ACCEL].std(axis=0).max() < _QUIET_FORCE:
        platform.fusion.offer(zero_velocity(state, _RESTING_SIGMA), _RESTING_GATE)


def zero_velocity(state: State, sigma: float) -> Measurement:
    return Measurement(AidSource.ZERO_VELOCITY, -state.mean[VELOCITY], state.select(VELOCITY), 1 / sigma)
