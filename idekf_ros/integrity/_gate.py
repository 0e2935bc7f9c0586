"""The innovation test."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..alignment import Match
from ..estimator import Estimator
from ._thresholds import COHERENCE, GATE, MOST_GATED, SLOW_CAMERA


def surprise(match: Match, covariance: Array) -> float:
    """The squared Mahalanobis distance of a match from a prediction with this covariance, (6, 6)."""
    information, offset = match.fit.information / COHERENCE, match.fit.offset
    return float(offset @ np.linalg.solve(np.eye(6) + information @ covariance, information @ offset))


class Gate:
    """Refuses a match that lies too far from the prediction. If matches keep doing so, the prediction gives way."""

    def __init__(self, estimator: Estimator, moves_keyframe: bool) -> None:
        """`moves_keyframe`: an error that this gate finds is the keyframe's too."""
        self._estimator, self._moves_keyframe = estimator, moves_keyframe
        self.failures = 0
        """How many matches running have lain too far."""

    def admits(self, match: Match, covariance: Array, may_yield: bool) -> bool:
        if surprise(match, covariance) <= GATE:
            self.failures = 0
            return True
        self.failures += 1
        can_wait = self.failures < MOST_GATED and self._estimator.frame_period < SLOW_CAMERA
        if can_wait or not may_yield:
            return False
        # Leave room for the offset that was seen, and for the velocity that would have caused it.
        shift, turn = (float(np.linalg.norm(part)) for part in np.split(match.fit.offset, 2))
        self._estimator.inflate(np.repeat([shift, turn, min(shift, 2.0)], 3), self._moves_keyframe)
        return True
