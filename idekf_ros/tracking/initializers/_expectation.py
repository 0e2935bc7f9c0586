"""What a hypothesis tells a search."""

from __future__ import annotations

import math

import numpy as np

from ...estimator import POSITION, AidSource, footprint
from ...search import Expectation
from .._hypothesis import Hypothesis
from .._thresholds import COARSE_FIX_VALIDITY


def expectation(hypothesis: Hypothesis, trusts_tilt: bool) -> Expectation:
    estimator, state = hypothesis.estimator, hypothesis.estimator.state
    map_T_camera, by_state, _ = estimator.camera.pose_now()
    sigmas = np.sqrt(np.abs(state.covariance.diagonal()[np.r_[POSITION, estimator.camera.mount.attitude]]))
    tilt_sigma = math.sqrt(np.vdot(by_state[3:5] @ state.covariance, by_state[3:5])) if trusts_tilt else math.inf
    began = estimator.prior.time if estimator.prior.of_camera else -math.inf
    since_fix = state.time - max(estimator.fusion.fused_at[AidSource.COARSE_FIX], began)
    # A hypothesis that has merely left the map gives no cause to look further than its covariance.
    trusted = since_fix < 2 * COARSE_FIX_VALIDITY or (hypothesis.score.is_confirmed and not hypothesis.missed)
    lost = 3 * math.hypot(*sigmas[:2]) > estimator.settings.lost_sigma
    has_fix = since_fix < COARSE_FIX_VALIDITY
    doubted = lost or not trusted
    return Expectation(hypothesis.number, map_T_camera, estimator.clearance, sigmas, tilt_sigma, doubted, has_fix)


def footprint_sigma(hypothesis: Hypothesis) -> float:
    """How well it knows which ground it sees, in heights above that ground."""
    estimator = hypothesis.estimator
    jacobian = footprint(estimator.clearance)[:2] @ estimator.camera.pose_now()[1]
    return math.sqrt(np.vdot(jacobian @ estimator.state.covariance, jacobian)) / max(estimator.clearance, 1e-3)
