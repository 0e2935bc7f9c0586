"""Standing on the ground: an image that stays the same, or failing that a quiet IMU, means no velocity."""

from __future__ import annotations

import numpy as np

from ..._types import Array
from ...sensors import ACCEL, between, is_at_rest
from .._camera import Exposure
from .._platform import Platform
from .._rig import Frame
from .._state import VELOCITY, Rows, State

_DURATION = 0.5  # seconds
_CHANGE = 0.05  # the power of two frames' difference over that of their sum
_SIGMA = 0.05  # m/s
_QUIET_FORCE = 0.3  # m/s^2 of scatter; turning rotors shake more
_RESTING_SIGMA, _RESTING_GATE = 0.02, 9.0  # m/s; chi-squared


class Still:
    """See `Aid`."""

    def __init__(self, platform: Platform) -> None:
        self._platform = platform
        self._first: Frame | None = None

    def measure(self, exposure: Exposure) -> Rows | None:
        platform, frame = self._platform, exposure.frame
        if platform.terrain.geometry:
            return None
        first, second = (self._first or frame).image.level(0), frame.image.level(0)
        if self._first is None or np.nansum((first - second) ** 2) > _CHANGE * np.nansum((first + second) ** 2):
            self._first = frame
        if frame.stamp - self._first.stamp < _DURATION:
            return None
        platform.velocity_measured_at = frame.stamp
        return _no_velocity(platform.state) / _SIGMA


def resting_rows(platform: Platform, imu: Array) -> Rows | None:
    """On the pad the camera is often too near the ground to see. The caller knows whether it is down there."""
    state = platform.state
    if not platform.settings.use_imu or platform.terrain.geometry or not is_at_rest(imu, state.time):
        return None
    quiet = between(imu, state.time - 1.0, state.time)[:, ACCEL].std(axis=0).max() < _QUIET_FORCE
    rows = _no_velocity(state) / _RESTING_SIGMA
    return rows if quiet and state.surprise(rows) < _RESTING_GATE else None


def _no_velocity(state: State) -> Rows:
    return np.column_stack([state.select(VELOCITY), -state.mean[VELOCITY]])
