"""The se3 filter: each frame is aligned with a keyframe and with the map, tested, and only then weighed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..sensors._rotation import Pose, skew
from ._alignment import Match, align, pixel_sigma, warp
from ._contrast import Pyramid
from ._estimate import Health
from ._inertial import POSITION, VELOCITY, InertialMotion
from ._map_error import MapError
from ._settings import Settings
from ._spectrum import NoiseSpectrum, correlate
from ._state import KEYFRAME, MAP_ERROR, TIME_OFFSET, State
from ._terrain import Terrain
from ._view import LOWEST, Optics, View

_SIGNIFICANT = 4.0
_KEYFRAME_MATCH = 0.3
_KEYFRAME_REPEATS = 4.0  # the keyframe's own flaws come back in every frame
_GATE = 50.0  # chi-squared on 6 degrees of freedom
_PATIENCE = 3  # good matches that the prediction may overrule in a row, before it is doubted instead
_WIDEST_ALIGNMENT = 0.06  # sigma as a share of the image's height; beyond it, only a search can be trusted
_JUMP = 1.0  # metres
_VOUCH = 1.0  # seconds for which a match backs the pose


class Frame(NamedTuple):
    stamp: float
    image: Pyramid
    blank: bool


class _Reference:
    """One of the two things that frames are aligned with."""

    def __init__(self, settings: Settings) -> None:
        self.spectrum = NoiseSpectrum(settings.correlated_noise)
        self.view: View | None = None
        self.uses = self.streak = self.overruled = 0
        self.matched_at = -math.inf

    def renew(self, view: View | None) -> None:
        self.view, self.uses = view, 0

    def learn(self, view: View, match: Match, frame: Frame) -> None:
        source = view.image.level(0)
        self.spectrum.learn(source, warp(view, match.placement, match.pose, source, frame.image.level(0), 0)[1])


class Tracker:
    """One hypothesis of where the drone is."""

    def __init__(self, state: State, optics: Optics, settings: Settings) -> None:
        self.state, self._optics, self._settings = state, optics, settings
        self.terrain = Terrain(optics, settings.relief)
        self._keyframe, self._map = _Reference(settings), _Reference(settings)
        self._map_error = MapError(settings.correlated_noise)
        self._stale, self._ambiguous = True, False
        self._view_stamp = -math.inf
        self._previous: Frame | None = None
        self._latest: tuple[View, Match, Frame] | None = None
        self._jumps, self._match, self._period = 0, 0.0, 0.0
        self.reason = Health().reason
        self.confirmed_at = -math.inf
        """When the map last agreed for several frames running."""
        self.contradicted = False
        """Whether the latest frame should have matched the map and did not."""

    @property
    def streak(self) -> int:
        return self._map.streak

    def health(self) -> Health:
        vouch = max(_VOUCH, 2 * self._period)
        offset = float(self.state.mean[TIME_OFFSET])
        return Health(self.confirmed_at + vouch, self._keyframe.matched_at + vouch / 2, self._match, offset, self._jumps, self.reason)

    def motion(self) -> InertialMotion:
        horizontal = self._settings.map_accuracy**2
        return self.state.motion(self._map_error.hidden**2 + np.array([horizontal, horizontal, 0.0]))

    def preview(self) -> tuple[Array, Array] | None:
        if self._latest is None:
            return None
        view, match, frame = self._latest
        source = view.image.level(0)
        return warp(view, match.placement, match.pose, source, frame.image.level(0), 0)[1], source

    def update(self, imu: Array, frame: Frame) -> None:
        state = self.state
        state.advance(imu, frame.stamp + state.mean[TIME_OFFSET])
        previous, self._previous = self._previous, frame
        self._period = min(frame.stamp - previous.stamp, 3.0) if previous else 0.0
        self._match, self.contradicted = 0.0, False
        before = state.mean[POSITION].copy()

        if frame.blank:
            self.reason = "the frame is blank"
        else:
            if self._keyframe.view:
                self._follow_keyframe(self._keyframe.view, frame)
            if self._outgrown(frame):
                self._renew_views(frame)
            if self._map.view:
                self.reason = self._follow_map(self._map.view, frame)
            else:
                self.reason = "the camera is too near the ground, or not looking at it"
                self._hold_if_still(previous, frame)

        self._map.streak = 0 if self.reason else self._map.streak + 1
        if self._map.streak >= 2 or (not self.reason and frame.stamp - self.confirmed_at < _VOUCH):
            self.confirmed_at = frame.stamp
        if np.linalg.norm(state.mean[POSITION] - before) > _JUMP:
            self._jumps += 1

    def _follow_keyframe(self, view: View, frame: Frame) -> None:
        state, terrain, reference = self.state, self.terrain, self._keyframe
        (pose, camera), keyframe = state.camera(frame.stamp), state.keyframe()
        baseline = pose.position - keyframe.position
        # Everything that moves the frame against the keyframe, as if it moved the camera.
        relative = camera.copy()
        relative[:, KEYFRAME] = -np.eye(6)
        relative[:3, KEYFRAME][:, 3:] = skew(baseline)
        nearer = terrain.mean_jacobian.copy()
        nearer[KEYFRAME.start + 2] = -1.0
        relative[:3] += np.outer(baseline / view.geometry.clearance, nearer)
        covariance = relative @ state.covariance @ relative.T

        placement = view.as_keyframe(keyframe, terrain.heights(state))
        attempt = (view, placement, frame.image, pose, covariance, terrain.variance(state))
        match = align(*attempt)
        if match is None or not match.convincing(2 * _KEYFRAME_MATCH):
            match = max(filter(None, (match, align(*attempt, doubt=8.0))), key=lambda m: m.correlation, default=None)
        if match is None or not match.convincing(_KEYFRAME_MATCH):
            self._stale = True
            return
        if not self._plausible(reference, match, covariance, np.zeros((6, 6))):
            return

        jacobian = match.camera.reshape(-1, 6) @ camera
        jacobian += (match.height[:, :, None] * terrain.jacobian[:, None]).reshape(jacobian.shape)
        level = -match.camera[:, :, :3]
        level[:, :, 2] -= match.height  # the keyframe's points keep their height when it moves
        arms = (placement.centres - keyframe.position)[:, None]
        jacobian[:, KEYFRAME] = np.concatenate([level, np.cross(arms, level)], axis=2).reshape(-1, 6)
        self._weigh(match, jacobian, match.innovation.ravel(), _KEYFRAME_REPEATS)

        reference.matched_at, reference.uses = frame.stamp, reference.uses + 1
        if reference.uses == 4:
            reference.learn(view, match, frame)
        self._stale |= match.correlation < 2 * _KEYFRAME_MATCH and reference.uses > 4
        self._stale |= match.blocks < 0.7 * len(view.geometry.centres)

    def _follow_map(self, view: View, frame: Frame) -> str:
        """Returns why the map was not used, or nothing."""
        state, terrain, reference, error = self.state, self.terrain, self._map, self._map_error
        error.travel(state, view.geometry.clearance)
        if view.coverage < 0.15:
            return "the camera is outside the map"
        pose, camera = state.camera(frame.stamp)
        apparent = camera.copy()
        apparent[:, MAP_ERROR] = error.scale
        apparent[2] -= terrain.mean_jacobian
        covariance = apparent @ state.covariance @ apparent.T
        if pixel_sigma(view, covariance) > _WIDEST_ALIGNMENT * self._optics.pinhole.height:
            return "the pose is too uncertain to align from"

        expected = error.scale @ state.mean[MAP_ERROR]
        match = align(
            view, view.as_map(terrain.heights(state)), frame.image, pose.moved(expected), covariance, terrain.variance(state), 0.0 if reference.streak else 5.0
        )
        if match is None:
            return "the camera is outside the map"
        self._match, self._latest, self.contradicted = match.correlation, (view, match, frame), view.coverage > 0.5
        if not match.convincing(self._settings.min_match):
            return "the frame does not match the map here"
        if reference.uses == 2 or not reference.streak or self._period > 0.2:
            self.audit = correlate(view.whitened, match.warped)
            self._ambiguous = not self.audit.unique(_SIGNIFICANT)
        if self._ambiguous:
            return "the frame matches the map in more than one place"
        if not self._plausible(reference, match, covariance, error.of(match, view)):
            return "the match disagrees with the prediction"
        self.contradicted = False

        error.observe(match, view)
        camera[:, MAP_ERROR] = error.scale
        rows = match.camera.reshape(-1, 6)
        jacobian = rows @ camera + (match.height[:, :, None] * terrain.jacobian[:, None]).reshape(len(rows), -1)
        innovation = match.innovation.ravel() + rows @ (expected - error.scale @ state.mean[MAP_ERROR])
        step = self._weigh(match, jacobian, innovation, error.repeats(frame.stamp - reference.matched_at))

        reference.matched_at, reference.uses = frame.stamp, reference.uses + 1
        if reference.uses == (1 if self._period > 0.2 else 2):
            reference.learn(view, match, frame)
        moved = camera @ step
        self._stale |= pixel_sigma(view, np.outer(moved, moved)) > 1.5  # the views were cast from the wrong place
        return ""

    def _plausible(self, reference: _Reference, match: Match, covariance: Array, error: Array) -> bool:
        """Whether a good match is where the prediction allows. If matches keep being elsewhere, the prediction yields."""
        information, offset = match.fit.information / _KEYFRAME_REPEATS, match.fit.offset
        surprise = offset @ np.linalg.solve(np.eye(6) + information @ (covariance + error), information @ offset)
        if surprise <= _GATE:
            reference.overruled = 0
            return True
        reference.overruled += 1
        if reference.overruled < _PATIENCE and self._period < 0.2:
            return False
        # Leave room for the offset that was seen, and for the velocity that would have caused it.
        room = np.repeat([np.linalg.norm(offset[:3]), np.linalg.norm(offset[3:]), min(np.linalg.norm(offset[:3]), 2.0)], 3)
        self.state.covariance[:9, :9] += np.diag(room**2)
        return True

    def _weigh(self, match: Match, jacobian: Array, innovation: Array, repeats: float) -> Array:
        scale = np.sqrt(match.fit.weights.ravel() / repeats)
        return self.state.correct(jacobian * scale[:, None], innovation * scale)

    def _outgrown(self, frame: Frame) -> bool:
        if self._stale or self._map.view is None or frame.stamp - self._view_stamp > 5.0:
            return True
        geometry, pose = self._map.view.geometry, self.state.camera(frame.stamp)[0]
        turned = np.vdot(pose.rotation, geometry.pose.rotation) < 1 + 2 * math.cos(0.2)
        return turned or bool(np.linalg.norm(pose.position - geometry.pose.position) > 0.1 * geometry.clearance)

    def _renew_views(self, frame: Frame) -> None:
        """Make this frame the keyframe, and render the map from the same pose so that the two share their blocks."""
        state, pose = self.state, self.state.camera(frame.stamp)[0]
        self._stale, self._view_stamp = False, frame.stamp
        if pose.position[2] - self.terrain.ground(pose.position) < LOWEST or pose.rotation[2, 2] > -0.4:
            self._keyframe.renew(None)
            self._map.renew(None)
            return
        geometry = self.terrain.move(state, pose)
        self._map.renew(View(geometry, Pyramid(self._optics.render(geometry)), self._map.spectrum.kernel))
        if self._settings.use_keyframes:
            state.clone(frame.stamp)
            self._keyframe.renew(View(geometry, frame.image, self._keyframe.spectrum.kernel))

    def _hold_if_still(self, previous: Frame | None, frame: Frame) -> None:
        """On the ground, where the least motion would change the image, an unchanged image means no velocity."""
        if previous is None:
            return
        first, second = (each.image.level(0)[1:-1, 1:-1] for each in (previous, frame))
        if np.nansum((first - second) ** 2) < 0.2 * np.nansum(first**2):
            jacobian = np.eye(3, len(self.state.mean), VELOCITY.start) / 0.05
            self.state.correct(jacobian, -jacobian @ self.state.mean)
            self._keyframe.matched_at = frame.stamp
