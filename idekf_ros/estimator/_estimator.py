"""The se3 filter, put together. Measurements wait until `correct`, so that they enter one update."""

from __future__ import annotations

import math

import numpy as np

from .._types import Array
from ..geometry import angle_between
from ._camera import Exposure, Frame
from ._kinematics import Start
from ._platform import Platform, Rig
from ._state import POSITION, Rows
from .measurements import AIDS, KeyframeReference, MapReference

_LONGEST_PERIOD = 3.0  # seconds between frames; more is an outage
_KEYFRAME_AGE = 5.0  # seconds
_KEYFRAME_TURN = 0.2  # radians
_KEYFRAME_BASELINE = 0.1  # heights above the ground


class Estimator(Platform):
    def __init__(self, rig: Rig, time: float, start: Start) -> None:
        super().__init__(rig, time, start)
        self.keyframe, self.map = KeyframeReference(self), MapReference(self)
        self._aids = [make(self) for make in AIDS]
        self._pending: list[Rows] = []
        self._stamp: float | None = None
        self._renewed_at = -math.inf

    def predict(self, imu: Array, frame: Frame) -> Exposure:
        """Lines 3 and 6, up to a frame's exposure."""
        self.motion.advance(imu, frame.stamp + self.camera.time_offset)
        self.frame_period = 0.0 if self._stamp is None else min(frame.stamp - self._stamp, _LONGEST_PERIOD)
        self._stamp, self._pending = frame.stamp, []  # a frame that failed halfway may have left some
        return self.camera.expose(frame)

    def add(self, rows: Rows) -> None:
        self._pending.append(rows)

    def add_aids(self, exposure: Exposure) -> None:
        self._pending += [rows for aid in self._aids if (rows := aid.measure(exposure)) is not None]

    def correct(self) -> None:
        if not self._pending:
            return
        rows, self._pending = np.concatenate(self._pending), []
        with self.optics.watch("filter update"):
            step = self.state.correct(rows)
            if self.keyframe.view:
                self.terrain.keep_scale_free(step, -self.keyframe.nearing() / self.keyframe.view.geometry.clearance)

    def inflate(self, sigmas: Array, with_keyframe: bool) -> None:
        """Add independent errors to position, attitude and velocity; (9,). The keyframe may share the first two."""
        spread = np.eye(len(self.state.mean), 9) * sigmas
        if with_keyframe:
            spread[self.keyframe.block] = spread[:6]
        self.state.covariance += spread @ spread.T

    def has_left_views(self, exposure: Exposure) -> bool:
        """Whether the camera has moved on so far that new views are due."""
        geometry, (position, rotation) = self.terrain.geometry, exposure.map_T_camera
        return (
            geometry is None
            or exposure.frame.stamp - self._renewed_at > _KEYFRAME_AGE
            or angle_between(rotation, geometry.pose.rotation) > _KEYFRAME_TURN
            or math.dist(position, geometry.pose.position) > _KEYFRAME_BASELINE * geometry.clearance
        )

    def renew_views(self, frame: Frame) -> None:
        """Make this frame the keyframe. The map is rendered from its pose when it is next needed."""
        with self.optics.watch("new views"):
            exposure, self._renewed_at = self.camera.expose(frame), frame.stamp
            self.keyframe.view = self.map.view = None
            self.terrain.move(exposure.map_T_camera)
            if self.terrain.geometry and self.settings.use_keyframes:
                self.keyframe.renew(exposure, self.terrain.geometry)

    def height(self) -> float:
        """Roughly how far the body is above the ground."""
        position = self.state.mean[POSITION]
        return float(position[2] - self.terrain.ground(position))
