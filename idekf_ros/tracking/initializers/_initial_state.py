"""With no map and no starting pose: how far below is the ground?

The local mosaic gives the camera's path in heights. Where a filter knows that path in metres, from rest or by GNSS,
their ratio is the height. Otherwise it has to be guessed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...estimator import (
    ATTITUDE,
    GROUND,
    POSITION,
    VELOCITY,
    AidSource,
    Estimator,
    GroundPrior,
    Prior,
    Start,
    WorkingFrame,
    ground_below_body,
)
from ...geometry import about_z, facing_as, yaw_of
from ...search import LocalMosaic
from ...sensors import RangeSample
from .._thresholds import GNSS_VALIDITY

_BASELINE = 0.08  # heights
_LONGEST = 20.0  # seconds over which the two paths are compared
_GUESS, _GUESS_SIGMA, _MEASURED_SIGMA = 70.0, 0.6, 0.35  # metres; and shares of a height
_GNSS_BASELINE, _GNSS_TIME = 12.0, 3.0  # metres and seconds that tell a heading
_TILT, _YAW = 0.08, 0.25  # radians
_VELOCITY_SIGMA = 0.3  # of the speed, besides its scale


class InitialState(NamedTuple):
    """A filter's state once its camera is of use, as far as the height above the ground goes with it."""

    time: float
    start: Start
    per_height: Array
    """What a metre more of height adds to the position and the velocity; (2, 3)."""
    covariance: Array
    """Of position, attitude and velocity, at a known height; (9, 9)."""
    map_R_camera: Array
    height: float
    height_sigma: float
    """As a share of the height."""
    from_gnss: bool

    def prior(self) -> Prior:
        position, velocity = self.height * self.per_height
        start = Start(self.start.position + position, self.start.map_R_imu, self.start.velocity + velocity)
        motion = self.covariance.copy()
        motion[VELOCITY, VELOCITY] += (_VELOCITY_SIGMA * math.hypot(*velocity)) ** 2 * np.eye(3)
        by_height = np.zeros(10)
        by_height[POSITION], by_height[VELOCITY] = self.per_height
        by_height[GROUND] = self.per_height[0, 2] - 1
        by_height *= self.height_sigma * self.height
        covariance = ground_below_body(motion, 0.0) + np.outer(by_height, by_height)
        ground = GroundPrior(float(start.position[2]) - self.height, z_is_given=True)
        return Prior(self.time, start, covariance, ground, self.map_R_camera, from_gnss=self.from_gnss)


class _Mark(NamedTuple):
    breaks: int
    time: float
    in_mosaic: Array
    in_map: Array
    map_R_camera: Array


class PathComparison:
    """Compares the camera's path in the mosaic with the body's in the filter."""

    def __init__(self) -> None:
        self._mark: _Mark | None = None

    def compare(self, blind: Estimator, mosaic: LocalMosaic, frame: WorkingFrame) -> InitialState | None:
        """From a filter that has had no use of its camera, if the mosaic has moved enough by now."""
        state, posed, mark = blind.state, mosaic.pose(), self._mark
        if posed is None:
            return None
        gnss_at = blind.fusion.fused_at[AidSource.GNSS]
        by_gnss, from_gnss = state.time < gnss_at + GNSS_VALIDITY, blind.prior.from_gnss
        in_mosaic, mosaic_R_camera = posed[0]
        # The mosaic swings its cameras about the ground as it learns the vertical, so this counts from that.
        aim = in_mosaic - mosaic_R_camera[:, 2] * (in_mosaic[2] / mosaic_R_camera[2, 2]) + [0.0, 0.0, in_mosaic[2]]
        ours = blind.camera.mount.map_R_camera()[0]
        if mark is None or mark.breaks != mosaic.breaks or not 0 < state.time - mark.time < _LONGEST:
            self._mark = _Mark(mosaic.breaks, state.time, aim, state.mean[POSITION].copy(), ours)
            return None
        # The optical axis at the mark: by the gyro, or else as it is now.
        then = mosaic_R_camera @ ours.T @ (mark.map_R_camera if blind.settings.senses_tilt else ours)[:, 2]
        before = mark.in_mosaic - np.append(then[:2] * (mark.in_mosaic[2] / -min(then[2], -0.3)), 0.0)
        seen, moved = (in_mosaic - before) / in_mosaic[2], state.mean[POSITION] - mark.in_map
        if math.hypot(*seen) < _BASELINE:
            return None
        if by_gnss and (math.hypot(*moved[:2]) < _GNSS_BASELINE or state.time - mark.time < _GNSS_TIME):
            return None

        seconds, covariance = state.time - mark.time, state.covariance[:9, :9].copy()
        yaw, yaw_variance = yaw_of(ours @ mosaic_R_camera.T), covariance[5, 5]
        if by_gnss and yaw_variance > _YAW**2:
            yaw, yaw_variance = math.atan2(moved[1], moved[0]) - math.atan2(seen[1], seen[0]), _YAW**2
        map_R_camera = about_z(yaw) @ mosaic_R_camera
        covariance[ATTITUDE] = covariance[:, ATTITUDE] = 0.0
        covariance[ATTITUDE, ATTITUDE] = np.diag([_TILT**2, _TILT**2, yaw_variance])
        map_R_imu = facing_as(state.rotation(ATTITUDE), map_R_camera @ ours.T @ state.rotation(ATTITUDE))
        if by_gnss or seconds**2 * np.trace(covariance[VELOCITY, VELOCITY]) < moved @ moved / 4:
            start = Start(state.mean[POSITION].copy(), map_R_imu, state.mean[VELOCITY].copy())
            height = max(math.hypot(*moved) / math.hypot(*seen), blind.optics.lowest / 2)
            per_height = np.zeros((2, 3))
            return InitialState(
                state.time, start, per_height, covariance, map_R_camera, height, _MEASURED_SIGMA, from_gnss
            )

        below = blind.rig.readings.latest(RangeSample, state.time, 0.5)
        told = below.distance if below else frame.tags.height
        height, sigma = (told, _MEASURED_SIGMA) if told and told > blind.optics.lowest else (_GUESS, _GUESS_SIGMA)
        pace, spread = about_z(yaw) @ seen / seconds, np.diag([0.0] * 6 + [1.0] * 3)
        spread[ATTITUDE, ATTITUDE] = covariance[ATTITUDE, ATTITUDE]
        if math.isfinite(gnss_at):  # GNSS has placed the drone, and has then fallen silent.
            position, age = state.mean[POSITION].copy(), 0.0
            spread[POSITION, POSITION] = covariance[POSITION, POSITION]
        else:  # The speed has been unknown since the first pose, which is the frame's origin.
            position, age = np.zeros(3), math.sqrt(covariance[0, 0] / covariance[6, 6])
            spread[POSITION, POSITION] = (age * _VELOCITY_SIGMA * height) ** 2 * (pace @ pace) * np.eye(3)
        start = Start(position, map_R_imu)
        return InitialState(
            state.time, start, np.outer([age, 1.0], pace), spread, map_R_camera, height, sigma, from_gnss
        )
