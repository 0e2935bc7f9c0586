"""The se3 filter's state: its layout, mean and covariance."""

from __future__ import annotations

from dataclasses import astuple

import numpy as np

from .. import ekf
from .._types import Array
from ..geometry import Pose, exp, skew
from ..sensors import GYRO, ImuNoise, between
from ._estimate import Start
from ._inertial import ATTITUDE, GYRO_BIAS, POSITION, VELOCITY, InertialMotion, Integrator
from ._settings import Settings

INERTIAL = slice(0, 15)
TIME_OFFSET = 15
CALIBRATION = slice(9, 16)
"""The biases and the time offset, which outlive a lost pose."""
KEYFRAME = slice(16, 22)
"""The keyframe camera's position and rotation."""
MAP_ERROR = slice(22, 28)
"""The pose error that the map's flaws cause here, in units of its own standard deviation."""
PARALLAX_ERROR = slice(28, 32)
"""How imperfect calibration warps the depths that parallax shows: offset, two slopes and a bowl, likewise."""
GROUND = 32
"""The error of the stated ground height."""
RELIEF = slice(33, None)
"""The ground's height under each block of the keyframe, above what the map says."""

_RATE_WINDOW = 0.04  # seconds either way; one gyro sample is too noisy to tell how the view is turning


class State:
    """Rotations are kept as matrices; their places in `mean` stay zero."""

    def __init__(
        self,
        time: float,
        start: Start,
        imu_T_camera: Pose,
        blocks: int,
        noise: ImuNoise,
        settings: Settings,
        integrate: Integrator,
    ) -> None:
        self.time, self.imu_T_camera, self._integrate = time, imu_T_camera, integrate
        self._constants = np.array([*astuple(noise), settings.gravity])
        self.mean = np.zeros(RELIEF.start + blocks)
        self.mean[POSITION], self.mean[VELOCITY] = start.position, start.velocity
        self.map_R_imu = np.array(start.map_R_imu, float, order="C")
        self.map_R_keyframe = np.eye(3)
        self._gyro = np.zeros(3)
        sigma = np.zeros_like(self.mean)
        sigma[INERTIAL] = np.repeat(
            [
                settings.start_position_sigma,
                settings.start_tilt_sigma,
                settings.start_velocity_sigma,
                settings.gyro_bias_sigma,
                settings.accel_bias_sigma,
            ],
            3,
        )
        sigma[TIME_OFFSET], sigma[MAP_ERROR], sigma[GROUND] = (
            settings.time_offset_sigma,
            1.0,
            settings.ground_height_sigma,
        )
        sigma[PARALLAX_ERROR], sigma[ATTITUDE.start + 2] = 1.0, settings.start_yaw_sigma
        self.covariance = np.diag(sigma**2)

    def advance(self, imu: Array, time: float) -> None:
        """Predict. Only the inertial states move, so the rest costs one product however many samples there are."""
        if time > self.time:
            inertial = np.ascontiguousarray(self.covariance[INERTIAL, INERTIAL])
            self.mean[INERTIAL], self.map_R_imu, inertial, transition = self._integrate(
                between(imu, self.time, time),
                self.time,
                time,
                self.mean[INERTIAL],
                self.map_R_imu,
                inertial,
                self._constants,
            )
            cross = transition @ self.covariance[INERTIAL]
            self.covariance[INERTIAL], self.covariance[:, INERTIAL] = cross, cross.T
            self.covariance[INERTIAL, INERTIAL] = inertial
            self.time = time
        recent = between(imu, self.time - _RATE_WINDOW, self.time + _RATE_WINDOW)[:, GYRO]
        self._gyro = recent.sum(axis=0) / len(recent)

    def camera(self, stamp: float) -> tuple[Pose, Array]:
        """The camera's pose for a frame stamped about now, and the Jacobian of that pose, (6, states)."""
        lever = self.map_R_imu @ self.imu_T_camera.position
        turning, swing = self.map_R_imu @ (self._gyro - self.mean[GYRO_BIAS]), -skew(lever)
        jacobian = np.eye(6, len(self.mean))
        jacobian[:3, ATTITUDE] = swing
        jacobian[:3, TIME_OFFSET], jacobian[3:, TIME_OFFSET] = self.mean[VELOCITY] + swing @ turning, turning
        now = Pose(self.mean[POSITION] + lever, self.map_R_imu @ self.imu_T_camera.rotation)
        return now.moved((stamp - self.time + self.mean[TIME_OFFSET]) * jacobian[:, TIME_OFFSET]), jacobian

    def keyframe(self) -> Pose:
        return Pose(self.mean[KEYFRAME][:3].copy(), self.map_R_keyframe)

    def clone(self, stamp: float) -> None:
        """Make this frame's camera pose the keyframe's."""
        pose, jacobian = self.camera(stamp)
        self.replace(KEYFRAME, np.append(pose.position, np.zeros(3)), jacobian, np.zeros((6, 6)))
        self.map_R_keyframe = pose.rotation

    def replace(self, part: slice, mean: Array, jacobian: Array, noise: Array) -> None:
        """Redefine some states as a function of all of them, plus noise."""
        cross = jacobian @ self.covariance
        self.covariance[part], self.covariance[:, part] = cross, cross.T
        self.covariance[part, part] = cross @ jacobian.T + noise
        self.mean[part] = mean

    def forget(self, part: slice, keep: float) -> None:
        """One step of a Gauss-Markov process of unit variance."""
        self.mean[part] *= keep
        self.covariance[part] *= keep
        self.covariance[:, part] *= keep
        self.covariance[part, part] += (1 - keep**2) * np.eye(part.stop - part.start)

    def shake_keyframe(self, variance: float, clearance: float) -> None:
        """Add a variance in m^2 to the keyframe's position, and what shifts the image as much to its rotation."""
        index = np.arange(KEYFRAME.start, KEYFRAME.stop)
        self.covariance[index, index] += variance / np.repeat([1.0, clearance**2], 3)

    def loosen(self, sigmas: Array, with_keyframe: bool) -> None:
        """Add independent errors to position, attitude and velocity; (9,). The keyframe may share the first two."""
        spread = np.eye(len(self.mean), 9) * sigmas
        if with_keyframe:
            spread[KEYFRAME] = spread[:6]
        self.covariance += spread @ spread.T

    def correct(self, jacobian: Array, innovation: Array) -> Array:
        """Update with a whitened measurement, (samples, states) and (samples,). Returns the correction."""
        evidence = _UNIT_NOISE.evidence(jacobian[:, None], innovation[:, None])
        step, self.covariance = ekf.correct(self.covariance, evidence)
        self.mean += step
        self._keep_invariance(step)
        self.map_R_imu = exp(step[ATTITUDE]) @ self.map_R_imu
        self.map_R_keyframe = exp(step[KEYFRAME][3:]) @ self.map_R_keyframe
        self.mean[ATTITUDE] = self.mean[KEYFRAME][3:] = 0.0
        return step

    def _keep_invariance(self, step: Array) -> None:
        """Turning the whole world moves each point by its own position, so a moved point answers to it differently.

        Without this, the change from one linearization to the next passes for evidence about tilt and heading.
        """
        shear = np.eye(KEYFRAME.stop)
        shear[POSITION, ATTITUDE], shear[VELOCITY, ATTITUDE] = -skew(step[POSITION]), -skew(step[VELOCITY])
        shear[KEYFRAME, KEYFRAME][:3, 3:] = -skew(step[KEYFRAME][:3])
        self.covariance[: len(shear)] = shear @ self.covariance[: len(shear)]
        self.covariance[:, : len(shear)] = self.covariance[:, : len(shear)] @ shear.T

    def keep_scale_free(self, step: Array, stretch: Array) -> None:
        """The same for stretching the world, which `stretch`, (states,), reads off the error.

        Without this, relief looks likelier the smaller it is, and odometry shrinks a little with every keyframe.
        """
        lever = np.zeros_like(step)
        lever[RELIEF] = step[RELIEF] - step[RELIEF].mean()
        along = stretch @ self.covariance
        change = lever[:, None] * (along + lever * (along @ stretch) / 2)
        self.covariance += change + change.T

    def motion(self, extra_variance: Array) -> InertialMotion:
        """A copy for the IMU to carry on, with `extra_variance`, (3,), on its position."""
        covariance = self.covariance[INERTIAL, INERTIAL].copy()
        covariance[POSITION, POSITION] += np.diag(extra_variance)
        mean = self.mean[INERTIAL].copy()
        return InertialMotion(self.time, mean, self.map_R_imu, covariance, self._gyro, self._constants, self._integrate)


_UNIT_NOISE = ekf.WhiteNoise(1.0)
