"""The one path of a measurement, and the private covariance."""

import numpy as np
import pytest

from idekf_ros.estimator import AidSource, Measurement, Rejection, gate_threshold
from idekf_ros.estimator._fusion import Fusion
from idekf_ros.estimator._state import State


def two_blocks():
    state = State(5.0)
    return state, state.add("first", [2.0] * 3), state.add("second", [1.0] * 3), Fusion(state)


def test_the_covariance_cannot_be_written_from_outside():
    with pytest.raises(ValueError, match="read-only"):
        two_blocks()[0].covariance[0, 0] = 1.0


@pytest.mark.parametrize("dof", [1, 2, 3])
def test_a_gate_refuses_sound_measurements_as_often_as_it_says(dof):
    (state, first, _, fusion), rng = two_blocks(), np.random.default_rng(dof)
    residuals = rng.normal(0, np.hypot(2.0, 0.5), (4000, dof))
    statuses = [fusion.test(Measurement(AidSource.GNSS, r, state.select(first)[:dof], 2.0), 0.05) for r in residuals]
    assert np.mean([not status.fused for status in statuses]) == pytest.approx(0.05, abs=0.012)
    assert np.mean([status.nis for status in statuses]) == pytest.approx(dof, rel=0.06) and statuses[0].dof == dof


def test_each_measurement_leaves_a_record_and_only_one_that_passes_moves_the_state():
    state, first, _, fusion = two_blocks()
    assert fusion.offer(Measurement(AidSource.BAROMETER, np.array([1.0]), state.select(first)[:1], 0.5))
    assert not fusion.offer(Measurement(AidSource.COMPASS, np.array([50.0]), state.select(first)[1:2], 0.5))
    fusion.correct()
    sound, outlier = fusion.take_statuses()
    assert state.mean[:2] == pytest.approx([0.5, 0.0]) and not fusion.take_statuses()
    assert (sound.time, sound.nis) == pytest.approx((5.0, 1 / 8)) and sound.fused
    assert sound.log_likelihood_ratio == pytest.approx((gate_threshold(1e-4, 1) - 1 / 8) / 2)
    assert outlier.rejection is Rejection.GATED and outlier.log_likelihood_ratio == 0
    assert fusion.fused_at[AidSource.BAROMETER] == fusion.gated_at[AidSource.COMPASS] == 5.0
    assert fusion.fused_at[AidSource.COMPASS] == -np.inf


def test_a_schmidt_update_leaves_the_other_blocks_as_they_are():
    state, first, second, fusion = two_blocks()
    measurement = Measurement(AidSource.GNSS_HEIGHT, np.ones(3), state.select(first) + state.select(second), 1.0)
    fusion.submit(fusion.test(measurement), measurement, only=second)
    assert not state.mean[first].any() and state.mean[second] == pytest.approx([1 / 6] * 3)
    assert state.covariance.diagonal() == pytest.approx([4.0] * 3 + [5 / 6] * 3)
