"""One hypothesis of where the drone is: a filter, and the judges of what may enter it."""

from __future__ import annotations

import math

import numpy as np

from .._types import Array
from ..alignment import Match, pixel_sigma
from ..estimator import POSITION, VELOCITY, Estimator, Exposure, Frame, Motion
from ..estimator.measurements import Prediction
from ._judges import KeyframeJudge, MapJudge
from ._record import Record
from ._status import Health, Verdict
from ._thresholds import GOOD_MATCH, JUMP, MATCH_VALIDITY, SLOW_CAMERA, UNVALIDATED_DOUBT


class Tracker:
    def __init__(self, estimator: Estimator, validated: bool = False) -> None:
        """It is `validated` if its pose comes from elsewhere than a match."""
        self.estimator, self.record = estimator, Record(estimator.state.time, validated)
        self._keyframe_judge, self._map_judge = KeyframeJudge(estimator), MapJudge(estimator, self.record)
        self._views_are_stale = True
        self._previous: Frame | None = None
        self._latest: tuple[Prediction, Match] | None = None
        self._jumps, self._correlation = 0, 0.0

    def update(self, imu: Array, frame: Frame) -> None:
        """Predict; align with each reference and judge the match; correct with what was accepted."""
        estimator, record = self.estimator, self.record
        exposure = estimator.predict(imu, frame)
        predicted, record.contradicted = estimator.state.mean[POSITION].copy(), False

        verdict = self._defect(frame)
        if verdict is None:
            as_predicted = self._measure_keyframe(exposure)
            renew = self._views_are_stale or estimator.has_left_views(exposure)
            if renew or not as_predicted:  # new views, and the harder match with the map, need the better pose
                exposure = self._catch_up(frame, renew)
            # Leaving the map to the next frame halves the work of one that has renewed the views.
            postpone = renew and as_predicted and self._map_can_wait(frame.stamp)
            verdict = Verdict.ACCEPTED if postpone else self._measure_map(exposure)
            estimator.add_aids(exposure)
            estimator.correct()

        record.note(verdict, frame.stamp, estimator.frame_period)
        if verdict in (Verdict.BLANK, Verdict.FROZEN, Verdict.OUTSIDE):
            self._correlation = 0.0
        if math.dist(estimator.state.mean[POSITION], predicted) > JUMP:
            self._jumps += 1

    def health(self) -> Health:
        estimator, record = self.estimator, self.record
        validity = max(MATCH_VALIDITY, 2 * estimator.frame_period)
        return Health(
            record.confirmed_at + validity,
            estimator.velocity_measured_at + validity / 2,
            self._correlation,
            estimator.camera.time_offset,
            self._jumps,
            record.verdict,
            record.refuted,
        )

    def motion(self) -> Motion:
        """The state as it is published: with the errors that no match can reveal."""
        estimator, error = self.estimator, self.estimator.map.error
        doubt = UNVALIDATED_DOUBT * max(1 - self.record.validated_distance, 0.0) * error.pixel
        horizontal = estimator.settings.map_accuracy**2 + doubt**2
        return estimator.motion.snapshot(error.hidden**2 + np.array([horizontal, horizontal, 0.0]))

    def preview(self) -> tuple[Array, Array] | None:
        if self._latest is None:
            return None
        prediction, match = self._latest
        return prediction.overlay(match), prediction.view.image.level(0)

    def _defect(self, frame: Frame) -> Verdict | None:
        previous, self._previous = self._previous, frame
        if frame.blank:
            return Verdict.BLANK
        # A driver that hangs repeats its last image, which would fit keyframe and map perfectly.
        airborne = self.estimator.terrain.geometry is not None
        if airborne and previous and np.array_equal(previous.image.fingerprint, frame.image.fingerprint):
            return Verdict.FROZEN
        return None

    def _measure_keyframe(self, exposure: Exposure) -> bool:
        """Returns whether the frame was where the prediction put it, to within a pixel."""
        keyframe, judge = self.estimator.keyframe, self._keyframe_judge
        with self.estimator.optics.watch("align keyframe"):
            prediction = keyframe.predict(exposure)
            if prediction is None:
                return True
            match = judge.align(prediction)
            verdict = judge.judge(prediction, match)
            if match is None or verdict is not Verdict.ACCEPTED:
                self._views_are_stale |= verdict is Verdict.MISMATCH
                return False
            self.estimator.add(keyframe.accept(prediction, match))
        fading = match.correlation < GOOD_MATCH and keyframe.uses > 4
        if fading or match.flow.blocks < 0.7 * len(prediction.placement.centres):
            self._views_are_stale = True
        return _offset_in_pixels(prediction, match) < 0.5

    def _catch_up(self, frame: Frame, renew: bool) -> Exposure:
        self.estimator.correct()
        if renew:
            self.estimator.renew_views(frame)
            self._views_are_stale = False
        return self.estimator.camera.expose(frame)

    def _map_can_wait(self, stamp: float) -> bool:
        estimator = self.estimator
        just_matched = stamp - estimator.map.matched_at < min(1.5 * estimator.frame_period, SLOW_CAMERA)
        return just_matched and self.record.streak > 2 and estimator.keyframe.view is not None

    def _measure_map(self, exposure: Exposure) -> Verdict:
        estimator, record, judge = self.estimator, self.record, self._map_judge
        if (geometry := estimator.terrain.geometry) is None:
            return Verdict.NO_VIEW
        prediction = estimator.map.predict(exposure, geometry)
        with estimator.optics.watch("align map"):
            if obstacle := judge.obstacle(prediction):
                return obstacle
            if (match := judge.align(prediction)) is None:
                return Verdict.OUTSIDE
            self._correlation, self._latest = match.correlation, (prediction, match)
            error_covariance = estimator.map.error.of(match, prediction.view)
            verdict = judge.judge(prediction, match, error_covariance)
            if verdict is not Verdict.ACCEPTED:
                record.contradicted = judge.should_match(prediction.view)
                return verdict
            learn_at = 1 if estimator.frame_period > SLOW_CAMERA else 2
            estimator.add(estimator.map.accept(prediction, match, error_covariance, learn_at))
        distance = estimator.frame_period * math.hypot(*estimator.state.mean[VELOCITY])
        record.validate(match.correlation, distance / geometry.clearance)
        if not record.streak and _offset_in_pixels(prediction, match) > 1.5:
            self._views_are_stale = True  # they were cast from the wrong place
        return verdict


def _offset_in_pixels(prediction: Prediction, match: Match) -> float:
    return pixel_sigma(prediction.view, np.outer(match.fit.offset, match.fit.offset))
