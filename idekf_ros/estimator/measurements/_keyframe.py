"""A frame against a recent one, whose camera's pose is cloned into the state."""

from __future__ import annotations

import numpy as np

from ..._types import Array
from ...alignment import Geometry, Match
from ...geometry import Pose, skew
from .._camera import Exposure
from .._platform import Platform
from .._state import Rows
from ._reference import Prediction, Reference, through_camera_and_heights

_LENS_ERROR = 0.005  # the share of a baseline by which imperfect calibration misleads odometry
_LEARN_AT = 5  # matches; by then the baseline is a typical one


class KeyframeReference(Reference):
    def __init__(self, platform: Platform) -> None:
        super().__init__(platform)
        self._position = self._state.add("keyframe position", np.zeros(3))
        self._attitude = self._state.add_rotation("keyframe attitude", [0.0] * 3, np.eye(3))
        self._state.turns_with(self._position, self._attitude)
        self.block = slice(self._position.start, self._attitude.stop)
        self._reached = 0.0  # the greatest distance from the keyframe so far, squared

    @property
    def pose(self) -> Pose:
        return Pose(self._state.mean[self._position].copy(), self._state.rotation(self._attitude))

    def renew(self, exposure: Exposure, geometry: Geometry) -> None:
        """Make this frame the keyframe."""
        position, rotation = exposure.map_T_camera
        self._state.replace(self.block, np.append(position, np.zeros(3)), exposure.jacobian, np.zeros((6, 6)))
        self._state.set_rotation(self._attitude, rotation)
        self._reached = 0.0
        self._show(geometry, exposure.frame.image)

    def predict(self, exposure: Exposure) -> Prediction | None:
        if self.view is None:
            return None
        self._add_baseline_error(exposure.map_T_camera.position, self.view.geometry.clearance)
        apparent = self.apparent(exposure, self.view.geometry.clearance)
        placement = self.view.as_keyframe(self.pose, self._terrain.heights(by_parallax=True))
        covariance = apparent @ self._state.covariance @ apparent.T
        return Prediction(exposure, self.view, placement, exposure.map_T_camera, covariance, self._terrain.variance())

    def accept(self, prediction: Prediction, match: Match) -> Rows:
        self._platform.velocity_measured_at = prediction.exposure.frame.stamp
        jacobian = self.jacobian(prediction, match.flow.jacobian)
        return self._rows(prediction, match, jacobian, match.fit.innovation, _LEARN_AT)

    def jacobian(self, prediction: Prediction, flow: Array) -> Array:
        """Of the blocks' displacements; (2 blocks, states). Points move with the keyframe but keep their heights."""
        jacobian = through_camera_and_heights(flow, prediction.exposure.jacobian, self._terrain.parallax_jacobian)
        east, north, up = -flow[0], -flow[1], -flow[2] - flow[6]
        x, y, z = (prediction.placement.centres - prediction.placement.pose.position).T
        columns = (east, north, up, y * up - z * north, z * east - x * up, x * north - y * east)
        jacobian[:, self.block] = np.array(columns).reshape(6, -1).T
        return jacobian

    def apparent(self, exposure: Exposure, clearance: float) -> Array:
        """The camera offset that each state mimics, were all blocks equally far; (6, states)."""
        baseline = exposure.map_T_camera.position - self._state.mean[self._position]
        apparent = exposure.jacobian.copy()
        apparent[:, self.block] = -np.eye(6)
        apparent[:3, self._attitude] = skew(baseline)
        apparent[:3] += baseline[:, None] / clearance * self.nearing()
        return apparent

    def nearing(self) -> Array:
        """How much nearer each state brings the ground to the keyframe; (states,)."""
        jacobian = self._terrain.mean_jacobian.copy()
        jacobian[self._position.start + 2] = -1.0
        return jacobian

    def _add_baseline_error(self, position: Array, clearance: float) -> None:
        """Loosen the keyframe's position as the baseline grows, and its rotation by what shifts the image as much."""
        baseline = position - self._state.mean[self._position]
        before, self._reached = self._reached, max(self._reached, float(baseline @ baseline))
        index = np.arange(self.block.start, self.block.stop)
        variance = _LENS_ERROR**2 * (self._reached - before)
        self._state.covariance[index, index] += variance / np.repeat([1.0, clearance**2], 3)
