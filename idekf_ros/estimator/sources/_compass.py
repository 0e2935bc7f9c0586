"""The yaw of the IMU's own orientation, with an error of several degrees that changes as the drone turns."""

from __future__ import annotations

import math

from scipy.spatial.transform import Rotation

from ..._types import Array
from ...geometry import yaw_of
from ...sensors import Heading
from .._fusion import AidSource, Measurement
from .._platform import Platform
from .._state import ATTITUDE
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

    def linearize(self, heading: Heading) -> Measurement:
        state, rate = self._state, self._platform.motion.turn_rate()[2]
        miss = yaw_of(heading_rotation(heading) @ state.rotation(ATTITUDE).T) + rate * (state.time - heading.time)
        jacobian = state.select(ATTITUDE)[2:] + COMPASS_SIGMA * state.select(self._error)
        return Measurement(AidSource.COMPASS, miss - COMPASS_SIGMA * state.mean[self._error], jacobian, 1 / _NOISE)

    def _read(self, seconds: float) -> Measurement | None:
        if (heading := self._platform.rig.readings.latest(Heading, self._state.time, _OLDEST)) is None:
            return None
        turned = abs(self._platform.motion.turn_rate()[2]) * seconds
        self._state.forget(self._error, math.exp(-seconds / _TIME - turned / _TURN))
        return self.linearize(heading)

    def _forget(self) -> None:
        self._state.redraw(self._error, 1.0)
