"""The planar model's Jacobians against finite differences."""

import numpy as np

from idekf_ros.planar import _model as _planar
from idekf_ros.sensors import ImuNoise

from ..differences import numerical


def test_planar_ground_points():
    state, rays = np.array([3, -2, 50, 0, 0, 0, 0, 0, 0, 0.7, 0.0]), np.random.default_rng(0).uniform(-0.5, 0.5, (2, 9))
    expected = numerical(lambda error: _planar.ground_points(state + error, 4.0, rays)[0], 11)
    jacobian = _planar.ground_points(state, 4.0, rays)[1].transpose(0, 2, 1).reshape(-1, 4)
    np.testing.assert_allclose(jacobian @ np.eye(11)[_planar.OBSERVED], expected, atol=1e-6)


def test_planar_transition():
    """The paper treats the acceleration as a known input, so it is zero here."""
    row = np.array([[0.1, 0, 0, 0.3, 0, 0, 9.81, 0, 0, 1]])
    motion = _planar.PlanarMotion(
        0.0, np.arange(11.0), np.eye(11), np.array([0, 0, 1.0]), np.zeros(3), ImuNoise(), 9.81
    )
    expected = numerical(lambda error: motion._replace(state=motion.state + error).advanced(row, 0.1).state, 11)
    kept = [0, 1, 2, 3, 4, 5, _planar.YAW]
    np.testing.assert_allclose(_planar.transition(0.1)[:, kept], expected[:, kept], atol=1e-8)
