"""How the camera's rotation follows from the state: with the body, or on a gimbal."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..geometry import exp, facing_as, skew
from ._rig import Rig
from ._state import ATTITUDE, POSITION, VELOCITY, State
from .motion import MotionModel, SmoothRotation

_UNKNOWN_GIMBAL = (0.05, 0.05, 0.5)  # radians from level, and from the body's heading


class FixedMount:
    """The calibration's rotation, and its error as a rotation vector along the IMU's axes."""

    def __init__(self, state: State, motion: MotionModel, rig: Rig) -> None:
        self._state, self._calibrated, self.turn_rate = state, rig.imu_T_camera.rotation, motion.turn_rate
        self.turn_rate_variance = motion.turn_rate_variance
        self.attitude = ATTITUDE
        """The block that turns the camera."""
        # Without an IMU the mounting is what defines the body.
        self.sigmas = np.full(3, rig.settings.mount_sigma * rig.settings.use_imu)
        self.error = state.add("mount", self.sigmas, lasting=True)

    def advance(self, seconds: float) -> None:
        """It stays as it is."""

    def after_correction(self, step: Array) -> None:
        """Turning the body one way and the mount the other changes no frame, before a correction or after it.

        Without this shear, the large corrections of a pose that has just been found pass for evidence about the mount.
        """
        state, indices = self._state, np.r_[POSITION, ATTITUDE, VELOCITY, self.error]
        rotation, error = state.rotation(ATTITUDE), state.mean[self.error]
        now = rotation @ exp(error / 2)
        before = exp(-step[ATTITUDE]) @ rotation @ exp((error - step[self.error]) / 2)
        transition = np.eye(len(indices))
        transition[:9, 9:] = np.vstack([-skew(step[POSITION]) @ before, before - now, -skew(step[VELOCITY]) @ before])
        state.diffuse(indices, transition, np.zeros_like(transition))

    def map_R_camera(self) -> tuple[Array, Array]:
        """The rotation, and its Jacobian, (3, states)."""
        map_R_imu, jacobian = self._state.rotation(ATTITUDE), self._state.select(ATTITUDE)
        jacobian[:, self.error] = map_R_imu @ exp(self._state.mean[self.error] / 2)
        return map_R_imu @ exp(self._state.mean[self.error]) @ self._calibrated, jacobian


class Gimbal:
    """The camera turns smoothly by itself. It starts level, and facing as its calibration has it on the body."""

    def __init__(self, state: State, rig: Rig) -> None:
        fixed, level = state.rotation(ATTITUDE) @ rig.imu_T_camera.rotation, rig.level_camera()
        self._state = state
        self.error, self.sigmas = slice(0, 0), np.zeros(0)  # it has no mounting to get wrong
        self.attitude = state.add_rotation("gimbal attitude", _UNKNOWN_GIMBAL, facing_as(level, fixed))
        state.turns_with(POSITION, self.attitude)  # which the map pins far better than it does the body's
        rotation = SmoothRotation(state, self.attitude, "gimbal turn rate")
        self.advance, self.turn_rate = rotation.advance, rotation.turn_rate
        self.turn_rate_variance = rotation.turn_rate_variance

    def after_correction(self, step: Array) -> None:
        """It has no mounting to keep apart from the body."""

    def map_R_camera(self) -> tuple[Array, Array]:
        """The rotation, and its Jacobian, (3, states)."""
        return self._state.rotation(self.attitude), self._state.select(self.attitude)
