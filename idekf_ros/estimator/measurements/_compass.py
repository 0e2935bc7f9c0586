"""The yaw of the IMU's own orientation, with an error of several degrees that changes as the drone turns."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.transform import Rotation

from ..._types import Array
from ...geometry import yaw_of
from ...sensors import Heading
from .._platform import Platform
from .._state import ATTITUDE, Rows
from ._sensor import Sensor

COMPASS_SIGMA = 0.1
"""Radians: declination, and iron on board."""
_NOISE = 0.03  # rad
_TIME, _TURN = 600.0, 30.0  # seconds, and radians turned, over which the error changes
_OLDEST = 0.15  # seconds


def heading_rotation(heading: Heading) -> Array:
    """map_R_imu; (3, 3)."""
    return Rotation.from_quat(heading.orientation).as_matrix()


class Compass(Sensor):
    kind, period = Heading, 0.5

    def __init__(self, platform: Platform) -> None:
        super().__init__(platform)
        self._error = self._state.add("compass", [1.0] * platform.settings.use_heading, lasting=True)

    def _rows(self, seconds: float) -> Rows | None:
        state = self._state
        if (heading := self._readings.latest(Heading, state.time, _OLDEST)) is None:
            return None
        rate = self._platform.motion.turn_rate()[2]
        state.forget(self._error, math.exp(-seconds / _TIME - abs(rate) * seconds / _TURN))
        miss = yaw_of(heading_rotation(heading) @ state.rotation(ATTITUDE).T) + rate * (state.time - heading.time)
        jacobian = state.select(ATTITUDE)[2:] + COMPASS_SIGMA * state.select(self._error)
        return np.column_stack([jacobian, miss - COMPASS_SIGMA * state.mean[self._error]]) / _NOISE

    def _forget(self) -> None:
        self._state.redraw(self._error, 1.0)
