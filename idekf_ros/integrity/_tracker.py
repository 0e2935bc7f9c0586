"""One hypothesis of where the drone is: a filter, and the judges of what may enter it."""

from __future__ import annotations

import math

import numpy as np

from .._types import Array
from ..alignment import Match, pixel_sigma
from ..estimator import POSITION, VELOCITY, Estimator, Exposure, Frame, Motion, footprint
from ..estimator.measurements import Prediction, sighting_rows
from ..geometry import Pose
from ._judges import KeyframeJudge, MapJudge
from ._monitor import ConsistencyMonitor
from ._record import Record
from ._status import Health, Verdict
from ._thresholds import (
    FULL_COVERAGE,
    GATE,
    GNSS_VALIDITY,
    GOOD_MATCH,
    JUMP,
    MATCH_VALIDITY,
    SIGHTING_VALIDITY,
    SLOW_CAMERA,
    STALE_KEYFRAME,
    STEADY_PERIOD,
    STEADY_STREAK,
    STREAM_HEIGHT,
    UNVALIDATED_DOUBT,
)


class Tracker:
    def __init__(self, estimator: Estimator, validated: bool = False) -> None:
        """It is `validated` if its pose comes from elsewhere than a match."""
        self.estimator, self.record = estimator, Record(estimator.state.time - estimator.camera.time_offset, validated)
        self._keyframe_judge, self._map_judge = KeyframeJudge(estimator), MapJudge(estimator, self.record)
        self.monitor = ConsistencyMonitor(estimator)
        self._views_are_stale, self._seen_at, self._next_frame_by = True, -math.inf, -math.inf
        self.exposure: Exposure | None = None
        """Of the latest frame."""
        self._latest: tuple[Prediction, Match] | None = None
        self._jumps, self._correlation = 0, 0.0
        self.stretch: Array | None = None
        """One sigma of a scale that it cannot know yet, as errors of position, attitude and velocity; (9,)."""

    def update(self, imu: Array, frame: Frame) -> None:
        """Predict; align with each reference and judge the match; correct with what was accepted."""
        estimator, record = self.estimator, self.record
        exposure = estimator.predict(imu, frame)
        predicted, record.contradicted = estimator.state.mean[POSITION].copy(), False
        record.led_by_gnss = estimator.gnss.used_at > max(record.confirmed_at, record.sighted_at)

        verdict, as_predicted = self._defect(exposure), False
        if verdict is None:
            as_predicted = self._measure_keyframe(exposure)
            renew = self._views_are_stale or estimator.has_left_views(exposure)
            if renew or not as_predicted:  # new views, and the harder match with the map, need the better pose
                exposure = self._catch_up(exposure, renew)
            postpone = as_predicted and self._map_can_wait(frame.stamp, renew)
            verdict = Verdict.ACCEPTED if postpone else self._measure_map(exposure)
            estimator.correct()
            estimator.apply_aids(exposure)
        elif verdict is Verdict.BLANK:
            estimator.rest(imu, frame.stamp)

        self.monitor.update(self._keyframe_judge.take_refusal())
        record.note(verdict, frame.stamp, estimator.frame_period, estimator.map.is_revisit)
        if verdict in (Verdict.BLANK, Verdict.FROZEN, Verdict.OUTSIDE):
            self._correlation = 0.0
        if math.dist(estimator.state.mean[POSITION], predicted) > JUMP:
            self._jumps += 1
        self._next_frame_by = frame.stamp + STEADY_PERIOD * (as_predicted and self._is_steady())

    def take_sighting(self, stamp: float, believed: Pose, sighted: Pose) -> bool:
        """Correct with where the search found the strip at `stamp`, if that is where this tracker `believed` it was.

        It backs the pose where a map is so old that single frames no longer match.
        """
        estimator, record = self.estimator, self.record
        stated = None if estimator.optics.map.has_surface else estimator.optics.map.ground_height
        rows = sighting_rows(estimator, believed, sighted, stated) if self.is_sure else None
        if rows is None or estimator.state.surprise(rows) > GATE:
            return False
        view = estimator.map.view
        on_map = view is not None and view.coverage > FULL_COVERAGE and not estimator.map.is_revisit
        if record.ever_confirmed and not on_map:  # only the strip's tail is
            return True
        # Its error is that of the ground in view, so only new ground counts.
        speed = math.hypot(*estimator.state.mean[VELOCITY])
        travelled = speed * (stamp - max(record.sighted_at, record.confirmed_at)) / estimator.clearance
        estimator.add(rows * math.sqrt(min(travelled + 1e-3, 1.0)))
        estimator.correct()
        record.sighted_at, record.sightings = stamp, record.sightings + 1
        return True

    def come_home(self, believed: Pose, sighted: Pose, ground: float, keyframe: int) -> None:
        """Correct with where the search found the strip among kept keyframes, over `ground`, and near this one."""
        estimator, revisit = self.estimator, self.estimator.map.revisit
        revisit.hold(keyframe)
        if (rows := sighting_rows(estimator, believed, sighted, ground, revisit.anchor)) is None:
            return
        # It need only bring the pose within reach of an alignment, which then tells the scale far better.
        rows = np.delete(rows, 2, axis=0) / 2
        if estimator.state.surprise(rows) <= GATE:
            before = estimator.state.mean[POSITION].copy()
            estimator.add(rows)
            estimator.correct()
            self._jumps += math.dist(before, estimator.state.mean[POSITION]) > JUMP
        self._views_are_stale, estimator.map.view = True, None

    @property
    def is_sure(self) -> bool:
        """Whether it knows the ground that it sees to well within what `same_place` allows."""
        return self._footprint_sigma() < 0.05

    @property
    def is_astray(self) -> bool:
        """Whether it is too uncertain to align with anything but its keyframe."""
        return self.record.verdict is Verdict.TOO_UNCERTAIN or self._footprint_sigma() > 0.1

    def _footprint_sigma(self) -> float:
        """In heights above the ground."""
        estimator = self.estimator
        jacobian = footprint(estimator.clearance)[:2] @ estimator.camera.pose(estimator.state.time)[1]
        return math.sqrt(np.vdot(jacobian @ estimator.state.covariance, jacobian)) / max(estimator.clearance, 1e-3)

    def health(self) -> Health:
        estimator, record = self.estimator, self.record
        validity = max(MATCH_VALIDITY, 2 * estimator.frame_period)
        return sensor_health(estimator)._replace(
            map_until=max(
                record.confirmed_at + validity, record.sighted_at + SIGHTING_VALIDITY if record.sightings else -math.inf
            ),
            keyframe_until=estimator.velocity_measured_at + validity / 2,
            match=self._correlation,
            time_offset=estimator.camera.time_offset,
            jumps=self._jumps,
            verdict=record.verdict,
            refuted=record.refuted,
            leniency=1.0 if estimator.settings.use_imu else max(estimator.clearance / STREAM_HEIGHT, 1.0),
            alarm=self.monitor.alarm,
            next_frame_by=self._next_frame_by,
            relief=estimator.terrain.check.verdict,
        )

    def motion(self) -> Motion:
        doubt = UNVALIDATED_DOUBT * max(1 - self.record.validated_distance, 0.0)
        return self.estimator.published(doubt, self.monitor.inflation, self.stretch)

    def preview(self) -> tuple[Array, Array] | None:
        return self._latest[0].pair(self._latest[1]) if self._latest else None

    def _defect(self, exposure: Exposure) -> Verdict | None:
        previous, self.exposure = self.exposure, exposure
        if exposure.image.is_blank(self.estimator.settings.min_contrast):
            return Verdict.BLANK
        # A driver that hangs repeats its last image, which would fit keyframe and map perfectly.
        airborne = self.estimator.terrain.geometry is not None
        return Verdict.FROZEN if airborne and previous and exposure.frame.repeats(previous.frame) else None

    def _measure_keyframe(self, exposure: Exposure) -> bool:
        """Returns whether the frame was where the prediction put it, to within a pixel."""
        keyframe, judge = self.estimator.keyframe, self._keyframe_judge
        with self.estimator.optics.watch("align keyframe"):
            blind_for, self._seen_at = exposure.frame.stamp - self._seen_at, exposure.frame.stamp
            prediction = keyframe.predict(exposure) if blind_for < STALE_KEYFRAME else None
            if prediction is None:
                self._views_are_stale |= keyframe.view is not None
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

    def _catch_up(self, exposure: Exposure, renew: bool) -> Exposure:
        self.estimator.correct()
        exposure = self.estimator.camera.refresh(exposure)
        if renew:
            self.estimator.renew_views(exposure)
            self._views_are_stale = False
        return exposure

    def _is_steady(self) -> bool:
        """A second of matches counts as one, so while the IMU predicts them well, a few frames a second will do."""
        record, sound = self.record, self.estimator.settings.senses_tilt and not self.monitor.alarm
        return sound and record.streak >= STEADY_STREAK and record.validated_distance >= 1 and not self._views_are_stale

    def _map_can_wait(self, stamp: float, renewed: bool) -> bool:
        """While all goes well, the map is matched with every other frame."""
        estimator = self.estimator
        if not renewed and (estimator.map.uses < 2 or self.record.validated_distance < 1):
            return False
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
            unscaled = record.validated_distance >= 1 and not record.ever_confirmed
            if unscaled and (rise := judge.ground_error(prediction)):
                estimator.terrain.raise_ground(rise)
                self._views_are_stale = True
                return Verdict.MISMATCH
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


def sensor_health(estimator: Estimator) -> Health:
    """The fields that owe nothing to the camera."""
    gnss, time = estimator.gnss, estimator.state.time
    return Health(
        gnss_until=gnss.used_at + GNSS_VALIDITY,
        gnss_gated=gnss.used_at + GNSS_VALIDITY < time < gnss.refused_at + GNSS_VALIDITY,
        faults=tuple(fault for sensor in estimator.sensors if (fault := sensor.fault)),
    )


def _offset_in_pixels(prediction: Prediction, match: Match) -> float:
    return pixel_sigma(prediction.view, np.outer(match.fit.offset, match.fit.offset))
