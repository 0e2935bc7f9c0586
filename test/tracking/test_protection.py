"""Protection levels, from a covariance and from rival hypotheses."""

import numpy as np
import pytest

from idekf_ros.geometry import about_z
from idekf_ros.tracking import RISK, SIGMAS, Protection
from idekf_ros.tracking._protection import _TAIL, protection_against, sigmas_at


def test_heavy_tailed_errors_exceed_their_levels_at_the_stated_risk():
    rng, count, risk = np.random.default_rng(0), 400_000, 1e-3
    errors = rng.normal(size=(count, 3)) * [2, 2, 5] / np.sqrt(rng.chisquare(_TAIL, (count, 1)) / _TAIL)
    levels = Protection.of(np.diag([4.0, 4, 25]), sigmas_at(risk))
    assert np.mean(np.hypot(*errors.T[:2]) > levels.horizontal) == pytest.approx(risk, rel=0.15)
    assert np.mean(np.abs(errors[:, 2]) > levels.vertical) == pytest.approx(risk, rel=0.15)


@pytest.mark.parametrize("angle", [0.0, 0.6, 2.0])
def test_the_horizontal_level_follows_the_long_axis_whichever_way_it_points(angle):
    covariance = about_z(angle) @ np.diag([9.0, 0.01, 4]) @ about_z(angle).T
    assert Protection.of(covariance, SIGMAS) == pytest.approx((3 * SIGMAS[0], 2 * SIGMAS[1]))


def test_a_rival_is_covered_however_far_it_lies_unless_it_is_less_likely_than_the_risk():
    offset = np.array([300.0, 400, -20])
    likely, unlikely = (protection_against(offset, np.eye(3), probability) for probability in (0.3, 3 * RISK))
    assert 500 < unlikely.horizontal < likely.horizontal < 500 + SIGMAS[0]
    assert 20 < unlikely.vertical < likely.vertical < 20 + SIGMAS[1]
    assert protection_against(offset, np.eye(3), RISK / 2) == (0, 0)
