"""From the IMU's estimate to the vehicle's, in the map frame and in one that never jumps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..geometry import Pose, exp, skew
from ..localizer import Estimate

_LEVELLING_TIME = 1.0  # seconds over which odom takes up a correction of tilt
_DRIFT_TIME = 2.0  # seconds for which an error of velocity persists
_LONGEST_STEP = 1.0  # seconds; across a longer silence, odom holds still


class BodyState(NamedTuple):
    """What an `Odometry` message holds."""

    pose: Pose
    twist: Array
    """Linear, then angular, along the body's axes; (6,)."""
    pose_covariance: Array
    """Position, then rotation about the fixed axes; (6, 6)."""
    twist_covariance: Array


def body_state(estimate: Estimate, imu_T_base: Pose, gyro_variance: float) -> BodyState:
    """`gyro_variance` is that of one sample, in (rad/s)^2."""
    pose = Pose(estimate.position, estimate.map_R_imu) @ imu_T_base
    rate = estimate.map_R_imu @ estimate.angular_velocity
    lever = pose.position - estimate.position
    jacobian = np.eye(9)
    jacobian[:3, 3:6] = -skew(lever)
    jacobian[6:, 3:6], jacobian[6:, 6:] = pose.rotation.T @ skew(estimate.velocity), pose.rotation.T
    covariance = jacobian @ estimate.covariance @ jacobian.T
    covariance = (covariance + covariance.T) / 2 + 1e-12 * np.eye(9)
    twist_covariance = gyro_variance * np.eye(6)
    twist_covariance[:3, :3] = covariance[6:, 6:]
    twist = np.concatenate([(estimate.velocity + skew(rate) @ lever) @ pose.rotation, rate @ pose.rotation])
    return BodyState(pose, twist, covariance[:6, :6], twist_covariance)


class SmoothOdometry:
    """odom_T_base: the integral of the body's twist, which corrections of its pose never touch."""

    def __init__(self) -> None:
        self._last: tuple[float, BodyState] | None = None

    def follow(self, time: float, state: BodyState) -> BodyState:
        """`state`, which is in the map frame, as seen from odom."""
        if self._last is None:
            smooth = state._replace(pose_covariance=np.diag([1e-6] * 3 + state.pose_covariance.diagonal()[3:].tolist()))
        else:
            then, previous = self._last
            dt = time - then if 0 < time - then <= _LONGEST_STEP else 0.0
            step, rotation = (previous.twist + state.twist) * (dt / 2), previous.pose.rotation
            position = previous.pose.position + rotation @ step[:3]
            rotation = rotation @ exp(step[3:])
            # odom's z stays vertical: turn towards the estimated tilt, a little at a time.
            up = rotation @ state.pose.rotation[2]
            rotation = exp(np.array([up[1], -up[0], 0.0]) * min(dt / _LEVELLING_TIME, 1.0)) @ rotation
            variances = previous.pose_covariance.diagonal().copy()
            variances[:3] += state.twist_covariance.diagonal()[:3].mean() * dt * _DRIFT_TIME
            variances[3:5] = state.pose_covariance.diagonal()[3:5]
            variances[5] += state.twist_covariance[5, 5] * dt * dt
            smooth = state._replace(pose=Pose(position, rotation), pose_covariance=np.diag(variances))
        self._last = time, smooth
        return smooth
