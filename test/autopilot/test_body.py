"""From the IMU's estimate to the vehicle's."""

import numpy as np

from idekf_ros.autopilot import body_state
from idekf_ros.geometry import Pose, exp
from idekf_ros.localizer import Estimate, Status

from ..differences import difference, numerical


def test_body_covariance():
    rng = np.random.default_rng(0)
    root, rotation, mount = (
        rng.normal(size=(9, 9)),
        exp(rng.normal(size=3)),
        Pose(rng.normal(size=3), exp(rng.normal(size=3))),
    )

    def body(error):
        estimate = Estimate(
            0, Status.TRACKING, error[:3], exp(error[3:6]) @ rotation, error[6:] + [4, 1, 0], np.zeros(3), root @ root.T
        )
        return body_state(estimate, mount, 0.0)

    base = body(np.zeros(9))
    by_error = numerical(lambda error: np.append(difference(body(error).pose, base.pose), body(error).twist[:3]), 9)
    expected = by_error @ root @ root.T @ by_error.T
    np.testing.assert_allclose(base.pose_covariance, expected[:6, :6], atol=1e-5)
    np.testing.assert_allclose(base.twist_covariance[:3, :3], expected[6:, 6:], atol=1e-5)
