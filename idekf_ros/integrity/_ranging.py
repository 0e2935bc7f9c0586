"""With no map and no starting pose: how far below is the ground?

The strip gives the camera's path in heights. Where the filter knows that path in metres, from rest or by GNSS, their
ratio is the height. Otherwise it starts from a guess, which the first accelerations correct.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..alignment import LOWEST
from ..estimator import POSITION, VELOCITY, Estimator, Frame
from ..geometry import about_z, facing_as, yaw_of
from ..search import Strip
from ..sensors import RangeSample

_BASELINE = 0.06  # heights
_LONGEST = 20.0  # seconds over which the two paths are compared
_GUESS, _GUESS_DOUBT, _MEASURED_DOUBT = 70.0, 0.7, 0.3  # metres; and shares of a height
_GNSS_BASELINE = 6.0  # metres that tell a heading
_TILT, _YAW = 0.07, 0.25  # radians


class _Mark(NamedTuple):
    breaks: int
    time: float
    in_strip: Array
    in_map: Array


class Ranging:
    def __init__(self) -> None:
        self._mark: _Mark | None = None

    def settles(self, estimator: Estimator, strip: Strip, frame: Frame, by_gnss: bool) -> bool:
        """Put the ground below a filter that has had no use of its camera, if the strip has moved enough by now."""
        state, posed = estimator.state, strip.pose()
        if posed is None:
            return False
        (position, rotation), mark = posed[0], self._mark
        if mark is None or mark.breaks != strip.breaks or not 0 < state.time - mark.time < _LONGEST:
            self._mark = _Mark(strip.breaks, state.time, position, state.mean[POSITION].copy())
            return False
        seen, moved = (position - mark.in_strip) / position[2], state.mean[POSITION] - mark.in_map
        if math.hypot(*seen) < _BASELINE or (by_gnss and math.hypot(*moved[:2]) < _GNSS_BASELINE):
            return False
        seconds, mount = state.time - mark.time, estimator.camera.mount
        known = seconds * math.sqrt(np.trace(state.covariance[VELOCITY, VELOCITY])) < 0.5 * math.hypot(*moved)
        if by_gnss and state.covariance[5, 5] > _YAW**2:
            rotation = about_z(math.atan2(moved[1], moved[0]) - math.atan2(seen[1], seen[0])) @ rotation
            _turn(estimator, rotation, _YAW)
        elif math.sqrt(state.covariance[mount.attitude, mount.attitude][0, 0]) > max(posed[1], _TILT):
            _turn(estimator, facing_as(rotation, mount.map_R_camera()[0]), None)

        below = estimator.rig.readings.latest(RangeSample, state.time, 0.5)
        told = below.distance if below else frame.tags.height
        height = (
            math.hypot(*moved) / math.hypot(*seen) if known or by_gnss else told if told and told > LOWEST else None
        )
        drop = max(height or _GUESS, 1.0)
        doubt = drop * (_MEASURED_DOUBT if height else _GUESS_DOUBT)
        if not (known or by_gnss):
            turn = about_z(yaw_of(mount.map_R_camera()[0] @ posed[0].rotation.T))
            _set_velocity(estimator, turn @ seen * drop / seconds, moved, seconds)
        estimator.terrain.put_ground(state.mean[POSITION], drop, doubt)
        return True


def _turn(estimator: Estimator, map_R_camera: Array, yaw_sigma: float | None) -> None:
    """Give the camera this attitude. With no `yaw_sigma`, its heading stays as sure as it is."""
    state, mount = estimator.state, estimator.camera.mount
    yaw_sigma = yaw_sigma or math.sqrt(state.covariance[mount.attitude, mount.attitude][2, 2])
    state.set_rotation(mount.attitude, map_R_camera @ mount.map_R_camera()[0].T @ state.rotation(mount.attitude))
    state.redraw(mount.attitude, _TILT)
    state.covariance[mount.attitude, mount.attitude][2, 2] = yaw_sigma**2


def _set_velocity(estimator: Estimator, velocity: Array, moved: Array, seconds: float) -> None:
    """Since the first pose it has been the same unknown, so the position follows by their covariance."""
    state = estimator.state
    lever = np.linalg.solve(state.covariance[VELOCITY, VELOCITY], state.covariance[VELOCITY, POSITION]).T
    change = velocity - moved / seconds
    state.mean[POSITION] += lever @ change
    state.mean[VELOCITY] += change
