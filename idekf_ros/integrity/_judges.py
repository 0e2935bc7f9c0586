"""For each reference: which alignment to take, and whether to believe it."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..alignment import Match, View, correlate, pixel_sigma
from ..estimator import Estimator
from ..estimator.measurements import Prediction
from ._gate import Gate, surprise
from ._record import Record
from ._status import Verdict
from ._thresholds import (
    AMBIGUOUS,
    CLEARLY_BETTER,
    FULL_COVERAGE,
    GATE,
    GOOD_MATCH,
    GROUND_SCALES,
    KEYFRAME_MATCH,
    LEAST_COVERAGE,
    REPEATING,
    RIVAL_PERIOD,
    SIGNIFICANT,
    SLOW_CAMERA,
    WIDEST_ALIGNMENT,
    WORTH_MOVING,
)


class KeyframeJudge:
    def __init__(self, estimator: Estimator) -> None:
        self._gate = Gate(estimator, moves_keyframe=False)
        self._refused = False

    def take_refusal(self) -> bool:
        """Whether a match has failed the gate since the last call, even if the prediction then gave way."""
        refused, self._refused = self._refused, False
        return refused

    @staticmethod
    def align(prediction: Prediction) -> Match | None:
        """From the prediction, and from further away if that is not good."""
        match = prediction.align()
        if match and match.convincing(GOOD_MATCH):
            return match
        return max(filter(None, (match, prediction.align(doubt=8.0))), key=lambda m: m.correlation, default=None)

    def judge(self, prediction: Prediction, match: Match | None) -> Verdict:
        if match is None or not match.convincing(KEYFRAME_MATCH):
            return Verdict.MISMATCH
        admitted = self._gate.admits(match, prediction.covariance, may_yield=True)
        self._refused = self._gate.failures > 0
        return Verdict.ACCEPTED if admitted else Verdict.GATED


class MapJudge:
    def __init__(self, estimator: Estimator, record: Record) -> None:
        self._estimator, self._record = estimator, record
        self._gate = Gate(estimator, moves_keyframe=True)
        self._scaled: View | None = None  # the last view whose scale was tried
        self._rival_sought_at = estimator.state.time - estimator.camera.time_offset

    def obstacle(self, prediction: Prediction) -> Verdict | None:
        """Why an alignment would be of no use."""
        if prediction.view.coverage < LEAST_COVERAGE:
            return Verdict.OUTSIDE
        widest = WIDEST_ALIGNMENT * self._estimator.optics.pinhole.height
        return Verdict.TOO_UNCERTAIN if pixel_sigma(prediction.view, prediction.covariance) > widest else None

    def ground_error(self, prediction: Prediction) -> float:
        """How much higher the ground clearly is than stated, in metres; asked before the map has backed the pose.

        At a wrong scale the middle of a frame still matches a little, and the pose would have to move to keep it so.
        """
        estimator, view = self._estimator, prediction.view
        is_stated = estimator.settings.ground_height_sigma and not estimator.optics.map.has_surface
        if not is_stated or estimator.map.is_revisit or view is self._scaled:
            return 0.0
        self._scaled, tries = view, {}
        for scale in GROUND_SCALES:
            rise = (1 - scale) * view.geometry.clearance
            placement = prediction.placement.raised(np.full(len(prediction.height_variance), rise))
            if match := prediction._replace(placement=placement).align():
                tries[scale] = match, rise - match.fit.offset[2]
        best, rise = max(tries.values(), key=lambda pair: pair[0].correlation, default=(None, 0.0))
        stated = tries[1.0][0].correlation if 1.0 in tries else 0.0
        if best is None or best.correlation < CLEARLY_BETTER * max(stated, estimator.settings.min_match):
            return 0.0
        return rise if correlate(view.whitened, best.warped).unique(SIGNIFICANT, AMBIGUOUS) else 0.0

    def align(self, prediction: Prediction) -> Match | None:
        """From the prediction. Unless that has been going well, also look further, for a clearly better match."""
        record, reference, match = self._record, self._estimator.map, prediction.align()
        if match is None or (record.streak and (reference.uses or record.validated_distance >= 1)):
            return match
        wider = prediction.align(doubt=5.0)
        if wider is None or wider.correlation < WORTH_MOVING * match.correlation:
            return match
        agrees = surprise(wider, prediction.covariance + reference.error.of(wider, prediction.view)) <= GATE
        return wider if agrees or self._yields_to(wider, prediction) else match

    def judge(self, prediction: Prediction, match: Match, error_covariance: Array) -> Verdict:
        estimator, view, stamp = self._estimator, prediction.view, prediction.exposure.frame.stamp
        is_revisit, yields = estimator.map.is_revisit, self._yields_to(match, prediction)
        if not match.convincing(KEYFRAME_MATCH if is_revisit else estimator.settings.min_match):
            return Verdict.MISMATCH
        if self._rival_is_due(stamp):
            self._rival_sought_at = stamp
            rival = REPEATING if is_revisit else AMBIGUOUS if yields else CLEARLY_BETTER
            if not correlate(view.whitened, match.warped).unique(SIGNIFICANT, rival):
                return Verdict.AMBIGUOUS
        admitted = self._gate.admits(match, prediction.covariance + error_covariance, yields)
        return Verdict.ACCEPTED if admitted else Verdict.GATED

    def should_match(self, view: View) -> bool:
        """Whether a mismatch with this view counts against the pose."""
        resolved = self._estimator.optics.resolves(view.geometry.clearance)
        return view.coverage > FULL_COVERAGE and resolved and not self._estimator.map.is_revisit

    def _yields_to(self, match: Match, prediction: Prediction) -> bool:
        """Never to a revisit: a false one would bend every keyframe, and there is no map to straighten them."""
        stamp = prediction.exposure.frame.stamp
        return not self._estimator.map.is_revisit and self._record.yields_to(match.correlation, stamp)

    def _rival_is_due(self, stamp: float) -> bool:
        """Once for each view, and with every frame while the map is not backing the pose."""
        return (
            self._estimator.map.uses == 2
            or self._estimator.frame_period > SLOW_CAMERA
            or not self._record.streak
            or stamp - self._rival_sought_at > RIVAL_PERIOD
        )
