"""Where the camera was when it took a frame."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..alignment import Pyramid
from ..geometry import Pose, skew
from ..sensors import Camera
from ._settings import Settings
from ._state import ATTITUDE, POSITION, VELOCITY, State
from .motion import MotionModel


class Frame(NamedTuple):
    stamp: float
    image: Pyramid
    blank: bool


class Exposure(NamedTuple):
    """A frame, and where the state puts its camera."""

    frame: Frame
    map_T_camera: Pose
    jacobian: Array
    """Of that pose; (6, states)."""


class CameraModel:
    """The camera's mounting, and the offset of its clock."""

    def __init__(self, state: State, motion: MotionModel, camera: Camera, settings: Settings) -> None:
        assert camera.imu_T_camera is not None
        self._state, self._motion = state, motion
        self.imu_T_camera = Pose.from_matrix(camera.imu_T_camera)
        self._offset = state.add("time offset", [settings.time_offset_sigma], camera.time_offset, lasting=True).start

    @property
    def time_offset(self) -> float:
        """Seconds to add to a frame's stamp to get the state's time of the exposure."""
        return float(self._state.mean[self._offset])

    def expose(self, frame: Frame) -> Exposure:
        """For a frame stamped about now."""
        state, turning = self._state, self._motion.turn_rate()
        lever = state.rotation(ATTITUDE) @ self.imu_T_camera.position
        twist = np.concatenate([state.mean[VELOCITY] - skew(lever) @ turning, turning])
        jacobian = np.eye(6, len(state.mean))
        jacobian[:3, ATTITUDE], jacobian[:, self._offset] = -skew(lever), twist
        now = Pose(state.mean[POSITION] + lever, state.rotation(ATTITUDE) @ self.imu_T_camera.rotation)
        return Exposure(frame, now.moved((frame.stamp - state.time + self.time_offset) * twist), jacobian)
