"""A frame against the map, rendered from the keyframe's pose so that the two references share their blocks."""

from __future__ import annotations

from ..._types import Array
from ...alignment import Geometry, Match, Pyramid
from .._camera import Exposure
from .._platform import Platform
from .._state import Rows
from ._map_error import MapError
from ._reference import Prediction, Reference, through_camera_and_heights


class MapReference(Reference):
    def __init__(self, platform: Platform) -> None:
        super().__init__(platform)
        self.error = MapError(self._state, platform.settings.correlated_noise)

    def predict(self, exposure: Exposure, geometry: Geometry) -> Prediction:
        optics = self._platform.optics
        with optics.watch("new views"):
            view = self.view or self._show(geometry, Pyramid(optics.render(geometry)))
        self.error.travel(geometry.clearance)
        apparent = self.apparent(exposure)
        return Prediction(
            exposure,
            view,
            view.as_map(self._terrain.heights()),
            exposure.map_T_camera.moved(self.error.offset()),
            apparent @ self._state.covariance @ apparent.T,
            self._terrain.variance(),
        )

    def accept(self, prediction: Prediction, match: Match, error_covariance: Array, learn_at: int) -> Rows:
        """`error_covariance` is what `error.of` gives for the match."""
        expected = self.error.offset()
        self.error.observe(error_covariance, match, prediction.view)
        flow, rescaled = match.flow.jacobian, expected - self.error.offset()
        innovation = match.fit.innovation.ravel() + rescaled @ flow[:6].reshape(6, -1)
        return self._rows(prediction, match, self.jacobian(prediction, flow), innovation, learn_at)

    def jacobian(self, prediction: Prediction, flow: Array) -> Array:
        """Of the blocks' displacements; (2 blocks, states)."""
        jacobian = through_camera_and_heights(flow, prediction.exposure.jacobian, self._terrain.jacobian)
        jacobian[:, self.error.block] = flow[:6].reshape(6, -1).T @ self.error.scale
        return jacobian

    def apparent(self, exposure: Exposure) -> Array:
        """The camera offset that each state mimics, were all blocks equally far; (6, states)."""
        apparent = exposure.jacobian.copy()
        apparent[:, self.error.block] = self.error.scale
        apparent[2] -= self._terrain.mean_jacobian
        return apparent
