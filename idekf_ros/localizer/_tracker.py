"""The se3 filter: each frame is aligned with a keyframe and with the map, tested, and only then weighed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..alignment import (
    AMBIGUOUS,
    LOWEST,
    Geometry,
    Match,
    NoiseSpectrum,
    Optics,
    Pyramid,
    View,
    align,
    correlate,
    pixel_sigma,
    warp,
)
from ..geometry import Pose, angle_between
from . import _measurement
from ._estimate import Health
from ._inertial import POSITION, VELOCITY, InertialMotion
from ._map_error import MapError
from ._measurement import Rows, surprise
from ._settings import Settings
from ._state import MAP_ERROR, TIME_OFFSET, State
from ._terrain import Terrain

_GOOD_MATCH = 0.6  # a correlation that flaws of the map do not produce at a wrong place
_KEYFRAME_MATCH = 0.3
_SIGNIFICANT = 4.0  # standard deviations above chance
_GATE = 50.0  # chi-squared on 6 degrees of freedom
_PATIENCE = 3  # matches in a row that the prediction may overrule before it is doubted instead
_LOYALTY = 20.0  # seconds for which a proven tracker outweighs poor matches elsewhere
_CLEARLY_BETTER = 1.5  # how far a rival has to outdo a poor match that a proven tracker predicted
_UNPROVEN = 2.5  # pixels of doubt in a poor match that the search found
_WIDEST_ALIGNMENT = 0.06  # sigma as a share of the image's height; beyond it, only a search can be trusted
_SLOW_CAMERA = 0.2  # seconds between frames; with more, no work can be put off to the next
_LENS_ERROR = 0.005  # the share of a baseline by which imperfect calibration misleads odometry
_AUDIT_PERIOD = 3.0  # the most seconds between looks for a rival match
_STILL = 0.5  # seconds
_JUMP = 1.0  # metres
_VOUCH = 1.0  # seconds for which a match backs the pose
_OUTSIDE = "the camera is outside the map"


class Frame(NamedTuple):
    stamp: float
    image: Pyramid
    blank: bool


class _Reference:
    """The record of one of the two things that frames are aligned with."""

    def __init__(self, settings: Settings) -> None:
        self.spectrum = NoiseSpectrum(settings.correlated_noise)
        self.view: View | None = None
        self.uses = self.overruled = 0
        self.matched_at = -math.inf

    def renew(self, geometry: Geometry, image: Pyramid) -> View:
        self.view, self.uses = View(geometry, image, self.spectrum.kernel), 0
        return self.view

    def note(self, view: View, match: Match, frame: Frame, learn_at: int) -> None:
        """Count a match, and learn the noise from one of each view's."""
        self.matched_at, self.uses = frame.stamp, self.uses + 1
        if self.uses == learn_at:
            self.spectrum.learn(view.image.level(0), _overlay(view, match, frame))


class Tracker:
    """One hypothesis of where the drone is."""

    def __init__(self, state: State, optics: Optics, settings: Settings, proof: float = 0.0) -> None:
        self.state, self._optics, self._settings = state, optics, settings
        self.terrain = Terrain(optics, settings.relief)
        self._keyframe, self._map = _Reference(settings), _Reference(settings)
        self._map_error = MapError(settings.correlated_noise)
        self._geometry: Geometry | None = None
        self._renewed_at, self._stale = -math.inf, True
        self._reached = 0.0  # the greatest distance from the keyframe so far, squared
        self._born = self._audited_at = state.time
        self._contradicted_for = 0.0  # seconds
        self._proof = proof  # the distance over which the map has backed this tracker, in heights above ground
        self._pending: list[Rows] = []
        self._previous: Frame | None = None
        self._resting: Frame | None = None
        self._latest: tuple[View, Match, Frame] | None = None
        self._jumps, self._match, self._period, self._reason = 0, 0.0, 0.0, Health().reason
        self.streak = 0
        """How many frames running have matched the map."""
        self.confirmed_at = -math.inf
        """When the map last agreed for more than one frame."""
        self.contradicted = False
        """Whether the latest frame should have matched the map and did not."""

    def health(self) -> Health:
        vouch, offset = max(_VOUCH, 2 * self._period), float(self.state.mean[TIME_OFFSET])
        return Health(
            self.confirmed_at + vouch,
            self._keyframe.matched_at + vouch / 2,
            self._match,
            offset,
            self._jumps,
            self._reason,
            refuted=math.isinf(self.confirmed_at) and self._contradicted_for > _VOUCH,
        )

    def motion(self) -> InertialMotion:
        # A poor match may sit on the map's roofs and not on its ground, until other ground bears it out.
        doubt = _UNPROVEN * max(1 - self._proof, 0.0) * self._map_error.pixel
        horizontal = self._settings.map_accuracy**2 + doubt**2
        return self.state.motion(self._map_error.hidden**2 + np.array([horizontal, horizontal, 0.0]))

    def preview(self) -> tuple[Array, Array] | None:
        return self._latest and (_overlay(*self._latest), self._latest[0].image.level(0))

    def yields_to(self, correlation: float, time: float) -> bool:
        """Whether a match elsewhere should count for more than this tracker's record.

        Roofs and shadows lie metres off in an old map, so a poor match can be best at the wrong place for a while.
        """
        return correlation > _GOOD_MATCH or self._proof < 0.5 or time - max(self.confirmed_at, self._born) > _LOYALTY

    def update(self, imu: Array, frame: Frame) -> None:
        state = self.state
        state.advance(imu, frame.stamp + state.mean[TIME_OFFSET])
        previous, self._previous = self._previous, frame
        self._period = min(frame.stamp - previous.stamp, 3.0) if previous else 0.0
        before, self.contradicted = state.mean[POSITION].copy(), False
        # A driver that hangs repeats its last image, which would fit keyframe and map perfectly.
        frozen = self._geometry and previous and np.array_equal(*(each.image.fingerprint for each in (previous, frame)))
        if frame.blank or frozen:
            self._match, self._reason = 0.0, "the frame is blank" if frame.blank else "the image is frozen"
        else:
            self._pending = []  # a frame that failed halfway may have left some
            self._reason = self._measure(frame)
            self._correct()

        self._contradicted_for += self._period * self.contradicted
        self.streak = 0 if self._reason else self.streak + 1
        if self.streak >= 2 or (self.streak and frame.stamp - self.confirmed_at < _VOUCH):
            self.confirmed_at = frame.stamp
        if self._reason == _OUTSIDE:
            self._match = 0.0
        self._jumps += math.dist(state.mean[POSITION], before) > _JUMP

    def _measure(self, frame: Frame) -> str:
        """Returns why the map does not back this frame, or nothing."""
        pose, camera = self.state.camera(frame.stamp)
        watch = self._optics.watch
        with watch("align keyframe"):
            settled = self._keyframe.view is None or self._follow_keyframe(self._keyframe.view, frame, pose, camera)
        renew = self._outgrown(frame, pose)
        if renew or not settled:
            self._correct()
            if renew:
                with watch("new views"):
                    self._renew(frame)
            pose, camera = self.state.camera(frame.stamp)
        if self._geometry is None:
            self._hold_if_still(frame)
            return "the camera is too near the ground, or not looking at it"
        just_matched = self.streak > 2 and frame.stamp - self._map.matched_at < min(1.5 * self._period, _SLOW_CAMERA)
        if renew and settled and just_matched and self._keyframe.view:
            return ""  # rendering the map with the next frame halves the longest frame's work
        with watch("new views"):
            view = self._map.view or self._map.renew(self._geometry, Pyramid(self._optics.render(self._geometry)))
        with watch("align map"):
            return self._follow_map(view, frame, pose, camera)

    def _correct(self) -> None:
        """Two references, one update."""
        if self._pending:
            rows, self._pending = np.concatenate(self._pending), []
            with self._optics.watch("filter update"):
                step = self.state.correct(rows[:, :-1], rows[:, -1])
                if self._keyframe.view:
                    clearance = self._keyframe.view.geometry.clearance
                    self.state.keep_scale_free(step, -_measurement.nearing(self.terrain) / clearance)

    def _follow_keyframe(self, view: View, frame: Frame, pose: Pose, camera: Array) -> bool:
        """Returns whether the frame was where the prediction put it, to within a pixel."""
        state, terrain, keyframe = self.state, self.terrain, self.state.keyframe()
        baseline, clearance = pose.position - keyframe.position, view.geometry.clearance
        reached, self._reached = self._reached, max(self._reached, float(baseline @ baseline))
        state.shake_keyframe(_LENS_ERROR**2 * (self._reached - reached), clearance)
        apparent = _measurement.against_keyframe(camera, terrain, baseline, clearance)
        covariance = apparent @ state.covariance @ apparent.T
        placement = view.as_keyframe(keyframe, terrain.heights(state, by_parallax=True))
        attempt = (view, placement, frame.image, pose, covariance, terrain.variance(state))
        match = align(*attempt)
        if match is None or not match.convincing(_GOOD_MATCH):
            match = max(filter(None, (match, align(*attempt, doubt=8.0))), key=lambda m: m.correlation, default=None)
        if match is None or not match.convincing(_KEYFRAME_MATCH):
            self._stale = True
            return False
        if not self._admit(self._keyframe, match, covariance, may_yield=True):
            return False

        jacobian = _measurement.keyframe_jacobian(match.flow.jacobian, camera, terrain, placement)
        self._pending.append(self._weigh(self._keyframe, match, jacobian, match.fit.innovation))
        self._keyframe.note(view, match, frame, learn_at=5)
        self._stale |= match.correlation < _GOOD_MATCH and self._keyframe.uses > 4
        self._stale |= match.flow.blocks < 0.7 * len(placement.centres)
        return pixel_sigma(view, np.outer(match.fit.offset, match.fit.offset)) < 0.5

    def _follow_map(self, view: View, frame: Frame, pose: Pose, camera: Array) -> str:
        state, terrain, reference, error = self.state, self.terrain, self._map, self._map_error
        error.travel(state, view.geometry.clearance)
        if view.coverage < 0.15:
            return _OUTSIDE
        apparent = _measurement.against_map(camera, terrain, error.scale)
        covariance = apparent @ state.covariance @ apparent.T
        if pixel_sigma(view, covariance) > _WIDEST_ALIGNMENT * self._optics.pinhole.height:
            return "the pose is too uncertain to align from"
        expected = error.scale @ state.mean[MAP_ERROR]
        match = self._find_on_map(view, frame, pose.moved(expected), covariance)
        if match is None:
            return _OUTSIDE

        self._match, self._latest = match.correlation, (view, match, frame)
        self.contradicted = view.coverage > 0.5 and self._optics.resolves(view.geometry.clearance)
        slow, flaws = self._period > _SLOW_CAMERA, error.of(match, view)
        if not match.convincing(self._settings.min_match):
            return "the frame does not match the map here"
        loyal = not self.yields_to(match.correlation, frame.stamp)
        if reference.uses == 2 or slow or not self.streak or frame.stamp - self._audited_at > _AUDIT_PERIOD:
            self._audited_at, rival = frame.stamp, _CLEARLY_BETTER if loyal else AMBIGUOUS
            if not correlate(view.whitened, match.warped).unique(_SIGNIFICANT, rival):
                return "the frame matches the map in more than one place"
        if not self._admit(reference, match, covariance + flaws, may_yield=not loyal):
            return "the match disagrees with the prediction"
        self.contradicted = False

        error.observe(flaws, match, view)
        jacobian = _measurement.map_jacobian(match.flow.jacobian, camera, terrain, error.scale)
        rescaled = expected - error.scale @ state.mean[MAP_ERROR]
        innovation = match.fit.innovation.ravel() + rescaled @ match.flow.jacobian[:6].reshape(6, -1)
        self._pending.append(self._weigh(reference, match, jacobian, innovation))
        reference.note(view, match, frame, learn_at=1 if slow else 2)
        covered = self._period * math.hypot(*state.mean[VELOCITY]) / view.geometry.clearance
        self._proof += 0.2 if match.correlation > _GOOD_MATCH else covered
        # After a large correction, the views were cast from the wrong place.
        self._stale |= not self.streak and pixel_sigma(view, np.outer(match.fit.offset, match.fit.offset)) > 1.5
        return ""

    def _find_on_map(self, view: View, frame: Frame, predicted: Pose, covariance: Array) -> Match | None:
        """Align from the prediction. Unless that has been going well, also look further, for a clearly better match."""
        placement = view.as_map(self.terrain.heights(self.state))
        attempt = (view, placement, frame.image, predicted, covariance, self.terrain.variance(self.state))
        match = align(*attempt)
        if match is None or (self.streak and (self._map.uses or self._proof >= 1)):
            return match
        wider = align(*attempt, doubt=5.0)
        if wider is None or wider.correlation < 1.15 * match.correlation:
            return match
        agrees = surprise(wider, covariance + self._map_error.of(wider, view)) <= _GATE
        return wider if agrees or self.yields_to(wider.correlation, frame.stamp) else match

    def _admit(self, reference: _Reference, match: Match, covariance: Array, may_yield: bool) -> bool:
        """Gate a match. If matches keep being elsewhere, it is the prediction that gives way."""
        reference.overruled = reference.overruled + 1 if surprise(match, covariance) > _GATE else 0
        if not reference.overruled:
            return True
        if not may_yield or (reference.overruled < _PATIENCE and self._period < _SLOW_CAMERA):
            return False
        # Leave room for the offset that was seen, and for the velocity that would have caused it.
        shift, turn = (float(np.linalg.norm(part)) for part in np.split(match.fit.offset, 2))
        self.state.loosen(np.repeat([shift, turn, min(shift, 2.0)], 3), with_keyframe=reference is self._map)
        return True

    def _weigh(self, reference: _Reference, match: Match, jacobian: Array, innovation: Array) -> Rows:
        since_last = max(self.state.time - reference.matched_at - self.state.mean[TIME_OFFSET], self._period)
        return _measurement.whiten(
            match, jacobian, innovation, since_last if self._settings.correlated_noise else math.inf
        )

    def _outgrown(self, frame: Frame, pose: Pose) -> bool:
        if self._stale or self._geometry is None or frame.stamp - self._renewed_at > 5.0:
            return True
        origin, clearance = self._geometry.pose, self._geometry.clearance
        turned = angle_between(pose.rotation, origin.rotation) > 0.2
        return turned or math.dist(pose.position, origin.position) > 0.1 * clearance

    def _renew(self, frame: Frame) -> None:
        """Make this frame the keyframe. The map is rendered from the same pose, so that the two share their blocks."""
        pose = self.state.camera(frame.stamp)[0]
        self._stale, self._renewed_at, self._reached = False, frame.stamp, 0.0
        self._geometry = self._keyframe.view = self._map.view = None
        if pose.position[2] - self.terrain.ground(pose.position) > LOWEST and pose.rotation[2, 2] < -0.4:
            self._geometry = self.terrain.move(self.state, pose)
            if self._settings.use_keyframes:
                self.state.clone(frame.stamp)
                self._keyframe.renew(self._geometry, frame.image)

    def _hold_if_still(self, frame: Frame) -> None:
        """On the ground, where the least motion would change the image, one that stays the same means no velocity."""
        first, second = (self._resting or frame).image.level(0), frame.image.level(0)
        if self._resting is None or np.nansum((first - second) ** 2) > 0.05 * np.nansum((first + second) ** 2):
            self._resting = frame
        elif frame.stamp - self._resting.stamp >= _STILL:
            jacobian = np.eye(3, len(self.state.mean), VELOCITY.start) / 0.05
            self._pending.append(np.column_stack([jacobian, -jacobian @ self.state.mean]))
            self._keyframe.matched_at = frame.stamp


def _overlay(view: View, match: Match, frame: Frame) -> Array:
    """The normalized frame in the view's pixels."""
    return warp(view, match.placement, match.pose, view.image.level(0), frame.image.level(0), 0)[1]
