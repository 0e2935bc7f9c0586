"""With no map and no starting pose: how far below is the ground?

The strip gives the camera's path in heights. Where the filter knows that path in metres, from rest or by GNSS, their
ratio is the height. Otherwise a filter starts from a guess, which the first accelerations correct.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..alignment import LOWEST
from ..estimator import ATTITUDE, POSITION, VELOCITY, Estimator, Frame, Rig, Start
from ..geometry import about_z, facing_as, yaw_of
from ..search import Strip
from ..sensors import RangeSample

_BASELINE = 0.08  # heights
_LONGEST = 20.0  # seconds over which the two paths are compared
_GUESS, _GUESS_DOUBT, _MEASURED_DOUBT = 70.0, 0.6, 0.35  # metres; and shares of a height
_GNSS_BASELINE, _GNSS_TIME = 12.0, 3.0  # metres and seconds that tell a heading
_TILT, _YAW = 0.08, 0.25  # radians
_FAR_OFF, _RELAUNCH_PERIOD, _MOST_REPLAYED = 0.2, 2.0, 300  # a logarithm of scale; seconds; frames
_TELLING_CHANGE = 3.0  # m/s
_VELOCITY_DOUBT = 0.3  # of the speed, besides its scale


class Launch(NamedTuple):
    """A filter's state once its camera is of use, as far as the height above the ground goes with it."""

    time: float
    start: Start
    per_height: Array
    """What a metre more of height adds to the position and the velocity; (2, 3)."""
    covariance: Array
    """Of position, attitude and velocity, at a known height; (9, 9)."""
    map_R_camera: Array
    height: float
    doubt: float
    """As a share of the height."""

    def estimator(self, rig: Rig) -> Estimator:
        (position, velocity), start = self.height * self.per_height, self.start
        estimator = Estimator(
            rig, self.time, Start(start.position + position, start.map_R_imu, start.velocity + velocity)
        )
        state, mount = estimator.state, estimator.camera.mount
        turn = self.map_R_camera @ mount.map_R_camera()[0].T
        state.set_rotation(mount.attitude, turn @ state.rotation(mount.attitude))
        state.covariance[:9, :9] = self.covariance
        state.covariance[VELOCITY, VELOCITY] += (_VELOCITY_DOUBT * math.hypot(*velocity)) ** 2 * np.eye(3)
        estimator.terrain.put_ground(state.mean[POSITION], self.height, 0.0)
        by_height = np.zeros(len(state.mean))
        by_height[POSITION], by_height[VELOCITY] = self.per_height
        by_height[estimator.terrain.ground_error] = self.per_height[0, 2] - 1
        state.covariance += (self.doubt * self.height) ** 2 * np.outer(by_height, by_height)
        return estimator


class _Mark(NamedTuple):
    breaks: int
    time: float
    in_strip: Array
    in_map: Array
    map_R_camera: Array


class Ranging:
    def __init__(self) -> None:
        self._mark: _Mark | None = None

    def launch(self, blind: Estimator, strip: Strip, frame: Frame, by_gnss: bool) -> Launch | None:
        """From a filter that has had no use of its camera, if the strip has moved enough by now."""
        state, posed, mark = blind.state, strip.pose(), self._mark
        if posed is None:
            return None
        in_strip, strip_R_camera = posed[0]
        # The strip swings its cameras about the ground as it learns the vertical, so this counts from that.
        aim = in_strip - strip_R_camera[:, 2] * (in_strip[2] / strip_R_camera[2, 2]) + [0.0, 0.0, in_strip[2]]
        ours = blind.camera.mount.map_R_camera()[0]
        if mark is None or mark.breaks != strip.breaks or not 0 < state.time - mark.time < _LONGEST:
            self._mark = _Mark(strip.breaks, state.time, aim, state.mean[POSITION].copy(), ours)
            return None
        # The optical axis at the mark: by the gyro, or else as it is now.
        then = strip_R_camera @ ours.T @ (mark.map_R_camera if blind.settings.senses_tilt else ours)[:, 2]
        before = mark.in_strip - np.append(then[:2] * (mark.in_strip[2] / -min(then[2], -0.3)), 0.0)
        seen, moved = (in_strip - before) / in_strip[2], state.mean[POSITION] - mark.in_map
        if math.hypot(*seen) < _BASELINE:
            return None
        if by_gnss and (math.hypot(*moved[:2]) < _GNSS_BASELINE or state.time - mark.time < _GNSS_TIME):
            return None

        seconds, covariance = state.time - mark.time, state.covariance[:9, :9].copy()
        yaw, yaw_variance = yaw_of(ours @ strip_R_camera.T), covariance[5, 5]
        if by_gnss and yaw_variance > _YAW**2:
            yaw, yaw_variance = math.atan2(moved[1], moved[0]) - math.atan2(seen[1], seen[0]), _YAW**2
        map_R_camera = about_z(yaw) @ strip_R_camera
        covariance[ATTITUDE] = covariance[:, ATTITUDE] = 0.0
        covariance[ATTITUDE, ATTITUDE] = np.diag([_TILT**2, _TILT**2, yaw_variance])
        map_R_imu = facing_as(state.rotation(ATTITUDE), map_R_camera @ ours.T @ state.rotation(ATTITUDE))
        if by_gnss or seconds**2 * np.trace(covariance[VELOCITY, VELOCITY]) < moved @ moved / 4:
            start = Start(state.mean[POSITION].copy(), map_R_imu, state.mean[VELOCITY].copy())
            height = max(math.hypot(*moved) / math.hypot(*seen), 1.0)
            return Launch(state.time, start, np.zeros((2, 3)), covariance, map_R_camera, height, _MEASURED_DOUBT)

        below = blind.rig.readings.latest(RangeSample, state.time, 0.5)
        told = below.distance if below else frame.tags.height
        height, doubt = (told, _MEASURED_DOUBT) if told and told > LOWEST else (_GUESS, _GUESS_DOUBT)
        pace, spread = about_z(yaw) @ seen / seconds, np.diag([0.0] * 6 + [1.0] * 3)
        spread[ATTITUDE, ATTITUDE] = covariance[ATTITUDE, ATTITUDE]
        if math.isfinite(blind.gnss.used_at):  # which has placed it, and then fallen silent
            position, age, spread[POSITION, POSITION] = state.mean[POSITION].copy(), 0.0, covariance[POSITION, POSITION]
        else:  # its speed has been unknown since its first pose, which is the frame's origin
            position, age = np.zeros(3), math.sqrt(covariance[0, 0] / covariance[6, 6])
            spread[POSITION, POSITION] = (age * _VELOCITY_DOUBT * height) ** 2 * (pace @ pace) * np.eye(3)
        start = Start(position, map_R_imu)
        return Launch(state.time, start, np.outer([age, 1.0], pace), spread, map_R_camera, height, doubt)


class ScaleWatch:
    """Only a change of velocity shows the scale. Until then a filter's own idea of how well it knows it is false.

    Nor does it mend a scale that is far off, so then the first seconds are flown again from a better one.
    """

    def __init__(self, launch: Launch, stamp: float) -> None:
        self.launch, self._launched_at = launch, stamp
        self.frames: list[Frame] = []
        """Since the launch."""
        self._first_pace, self._change = np.zeros(3), 0.0

    @property
    def is_done(self) -> bool:
        return self._is_shown and len(self.frames) == _MOST_REPLAYED

    def stretch(self, estimator: Estimator) -> Array | None:
        """As `Tracker` has it."""
        if self._is_shown or not self.launch.per_height.any():
            return None
        return self.launch.doubt * (estimator.state.mean[:9] - np.append(self.launch.start.position, np.zeros(6)))

    def wants_relaunch(self, estimator: Estimator, frame: Frame) -> bool:
        """After each frame. If so, `launch` has the better height."""
        launch, state = self.launch, estimator.state
        pace = state.mean[VELOCITY] / max(estimator.clearance, 1.0)  # in heights, which the frames do show
        if not self.frames or frame.stamp - self.frames[0].stamp < _RELAUNCH_PERIOD / 2:
            self._first_pace = pace
        if estimator.settings.use_imu:
            self._change = max(self._change, math.dist(pace, self._first_pace) * estimator.clearance)
        if len(self.frames) == _MOST_REPLAYED:
            return False
        self.frames.append(frame)
        lower = -state.mean[estimator.terrain.ground_error] / (1 - launch.per_height[0, 2])
        ratio = float(np.clip(1 + lower / launch.height, 0.5, 2.0))
        if self._is_shown and abs(math.log(ratio)) > _FAR_OFF and frame.stamp > self._launched_at + _RELAUNCH_PERIOD:
            self.launch, self._launched_at = launch._replace(height=ratio * launch.height), frame.stamp
            return True
        return False

    @property
    def _is_shown(self) -> bool:
        return self._change > _TELLING_CHANGE
