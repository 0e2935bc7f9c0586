"""Photos seconds apart, with no IMU: each is found afresh, and only the calibration carries over."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._stopwatch import Stopwatch
from .._types import Array
from ..alignment import LOWEST, Match
from ..estimator import POSITION, VELOCITY, Estimator, Exposure, Frame, Motion, Rig, Settings, Start, tagged_attitude
from ..estimator.measurements import Prediction
from ..geometry import Pose, facing_as, skew
from ..maps import Bounds, ReferenceMap
from ..search import (
    Chunk,
    FeatureMatcher,
    Features,
    Guess,
    Region,
    SearchPlan,
    around_height,
    found_covariance,
    guess_pose,
    lay_flat,
)
from ..sensors import Camera, FrameTags, ImuNoise
from ._acceptance import Evidence, confirm
from ._status import Health, Verdict
from ._thresholds import FEATURE_SUPPORT, GOOD_MATCH, PHOTO_HEIGHT, UNVALIDATED_DOUBT

_FINER = 4  # times the working pixels, where the map has that much detail; a photo has time for it
_LINKED = 2  # earlier photos that a new one is compared with
_FASTEST = 30.0  # m/s
_NEARBY_BATCHES, _DISTANT_BATCHES = 6, 8  # the most of the correlator's work on one photo
_OTHER_TILT = 0.12  # radians; the search bridges less
_LINK_ERROR = 0.15  # of the distance between two photos; what they share may be treetops, taken for the ground


class _Posed(NamedTuple):
    """A photo with a pose."""

    estimator: Estimator
    features: Features
    """In the map frame."""


class PhotoModel:
    """See `Model`. Cheap guesses come first, and each counts only if the whole image then matches the map."""

    def __init__(self, camera: Camera, reference: ReferenceMap, settings: Settings, watch: Stopwatch) -> None:
        self._settings, self._map = settings, reference
        self._rig, self._fine_rig = (
            Rig(camera, ImuNoise(), reference, settings, watch, factor * settings.working_pixels)
            for factor in (1, _FINER)
        )
        self._matcher = FeatureMatcher(camera, reference)
        self._plan = SearchPlan(self._rig.optics.pinhole, reference, settings.min_height, settings.max_height)
        self._earlier: deque[_Posed] = deque(maxlen=_LINKED)
        self._last: tuple[float, Pose] | None = None  # the latest camera pose that is known, and when
        self._hint: tuple[float, float, float] | None = None
        self._overlay: tuple[Prediction, Match] | None = None
        self.estimator: Estimator | None = None
        self.health = Health(time_offset=camera.time_offset)

    def start(self, start: Start, imu: Array, time: float) -> None:
        self._map.require_near(start.position[0], start.position[1], "the starting pose")
        self._last = time, Pose(start.position, start.map_R_imu) @ self._rig.imu_T_camera

    def hint(self, x: float, y: float, radius: float) -> None:
        self._hint = x, y, radius

    def advance(self, imu: Array, time: float) -> None:
        """Between photos nothing is known."""
        self.estimator = None

    def motion(self) -> Motion | None:
        if self.estimator is None:
            return None
        poor = max(1 - self.health.match / GOOD_MATCH, 0.0)
        return self.estimator.published(UNVALIDATED_DOUBT * poor)

    def preview(self) -> tuple[Array, Array] | None:
        return self._overlay[0].pair(self._overlay[1]) if self._overlay else None

    def update(self, imu: Array, stamp: float, image: Array, tags: FrameTags) -> None:
        tags = tags._replace(photo=True)
        self.estimator, frame = None, Frame(self._rig, stamp, image, tags)
        self.health = Health(time_offset=self.health.time_offset, verdict=Verdict.BLANK)
        if frame.image.is_blank(self._settings.min_contrast):
            return
        self.health = self.health._replace(verdict=Verdict.NOT_FOUND)
        features, fine_frame = self._matcher.describe(image), Frame(self._fine_rig, stamp, image, tags)
        link = self._link(features)
        for pose in self._matches(frame, fine_frame, features, link and link[0]):
            if self._fix(pose, *self._sharpest(pose, frame, fine_frame)):
                break
        else:
            if link is None:
                return
            self._carry_on(*link, frame)
        assert self.estimator
        self._remember(self.estimator, stamp, features)

    def _link(self, features: Features) -> tuple[Pose, Estimator] | None:
        """The pose that an earlier photo gives this one, and that photo's filter."""
        for earlier in reversed(self._earlier):
            if pose := _supported(guess_pose(features, earlier.features)):
                return pose, earlier.estimator
        return None

    def _matches(self, frame: Frame, fine_frame: Frame, features: Features, linked: Pose | None) -> Iterator[Pose]:
        """Poses at which the photo matches the map, from the cheapest way of finding one to the dearest."""

        def confirmed(guess: Pose | None) -> Iterator[Pose]:
            if guess:
                rig, sharpest = self._sharpest(guess, frame, fine_frame)
                if match := confirm(rig, sharpest.image, guess):
                    yield match.pose

        yield from confirmed(linked)
        regions = self._regions(frame, linked)
        for region in regions:
            area = Bounds.around(region.x, region.y, region.radius + region.highest)
            yield from confirmed(_supported(guess_pose(features, self._matcher.of_map(area, region.lowest))))
        for guess in self._searched(frame, regions, linked):
            yield from confirmed(guess)

    def _regions(self, frame: Frame, linked: Pose | None) -> list[Region]:
        """Where the photo may be, the narrowest first. The last is the whole map, unless another photo rules it out."""
        settings, tagged = self._settings, frame.tags.height
        heights = settings.min_height, settings.max_height
        if linked:
            height = self._height(linked)
            return [Region(linked.position[0], linked.position[1], height / 2, *around_height(height), yaw_reach=0.2)]
        regions = []
        if self._last:
            (then, pose), height = self._last, self._height(self._last[1])
            radius = height / 2 + _FASTEST * abs(frame.stamp - then)
            regions.append(Region(pose.position[0], pose.position[1], radius, *around_height(height)))
        if self._hint:
            usable = tagged and tagged > settings.min_height
            regions.append(Region(*self._hint, *(around_height(tagged) if tagged and usable else heights)))
        return [
            *sorted(regions, key=lambda region: region.radius),
            Region(*self._map.bounds.centre, math.inf, *heights),
        ]

    def _searched(self, frame: Frame, regions: list[Region], linked: Pose | None) -> Iterator[Pose]:
        """By the correlator, with the photo laid flat by each attitude that it may have."""
        tagged, level = tagged_attitude(frame.tags), self._rig.level_camera()
        attitude = linked.rotation if linked else level if tagged is None else tagged
        other = facing_as(level, attitude)  # a tag may be wrong, and the tilt from another photo an illusion
        for rotation in [attitude, other][: 1 + (attitude[2] @ other[2] < math.cos(_OTHER_TILT))]:
            mosaic, evidence = (
                lay_flat(frame.reduced.sample(), rotation, self._rig.optics.pinhole),
                Evidence(self._rig.optics.pinhole, self._map),
            )
            for chunks in self._batches(mosaic.lead, regions, frame.tags.height):
                if pose := evidence.sight(mosaic, chunks, hint=self._hint):
                    yield pose
                    break

    def _batches(self, lead: float, regions: list[Region], height: float | None) -> Iterator[list[Chunk]]:
        for region in regions:
            if math.isfinite(region.radius):
                yield from itertools.islice(self._plan.sweep(region, lead), _NEARBY_BATCHES)
            else:  # a large map is worked through over several photos
                yield from (self._plan.next_chunks(lead, None, height) for _ in range(_DISTANT_BATCHES))

    def _sharpest(self, pose: Pose, frame: Frame, fine_frame: Frame) -> tuple[Rig, Frame]:
        fine = self._height(pose) / self._fine_rig.optics.pinhole.focal > 0.7 * self._map.resolution
        return (self._fine_rig, fine_frame) if fine else (self._rig, frame)

    def _height(self, pose: Pose) -> float:
        return max(float(pose.position[2] - self._map.ground(*pose.position[:2])), LOWEST)

    def _placed(self, rig: Rig, frame: Frame, pose: Pose, covariance: Array) -> tuple[Estimator, Exposure]:
        estimator = Estimator(rig, frame.stamp + rig.camera.time_offset, Start(np.zeros(3), np.eye(3)))
        estimator.place(pose, covariance)
        if self._earlier:
            estimator.state.inherit(self._earlier[-1].estimator.state)
        exposure = estimator.predict(np.zeros(0), frame)
        estimator.renew_views(exposure)
        return estimator, exposure

    def _fix(self, pose: Pose, rig: Rig, frame: Frame) -> bool:
        """Weigh a match in the filter. The second pass is linearized where the first ended."""
        height = self._height(pose)
        for _ in range(2):
            estimator, exposure = self._placed(
                rig, frame, pose, found_covariance(pose.rotation, height, 0.03, 0.01, pinned=0.003)
            )
            if estimator.terrain.geometry is None:
                return False
            prediction = estimator.map.predict(exposure, estimator.terrain.geometry)
            match = prediction.align()
            if match is None or not match.convincing(self._settings.min_match):
                return False
            # The pose came from this same picture, so it must not count as a prior.
            estimator.place(pose, found_covariance(pose.rotation, height, 0.2, 0.2, pinned=0.1))
            error_covariance = estimator.map.error.of(match, prediction.view)
            estimator.add(estimator.map.accept(prediction, match, error_covariance, learn_at=0))
            estimator.correct()
            estimator.apply_aids(exposure)
            pose = estimator.camera.pose(frame.stamp)[0]
        assert match
        self.estimator, self._overlay = estimator, (prediction, match)
        self.health = self.health._replace(
            map_until=estimator.state.time,
            match=match.correlation,
            verdict=Verdict.ACCEPTED,
            leniency=max(height / PHOTO_HEIGHT, 1.0),
        )
        self._hint = None
        self._plan.satisfied(frame.stamp)
        return True

    def _carry_on(self, pose: Pose, earlier: Estimator, frame: Frame) -> None:
        """Take the pose that an earlier photo gives. Its errors are that photo's, and grow with every link."""
        baseline, height = pose.position - earlier.state.mean[POSITION], self._height(pose)
        lever = np.eye(6)
        lever[:3, 3:] = -skew(baseline)
        # Relief in a small overlap passes for a change of tilt.
        tilted = math.dist(pose.rotation[2], earlier.camera.mount.map_R_camera()[0][2])
        covariance = lever @ earlier.state.covariance[:6, :6] @ lever.T
        covariance += found_covariance(pose.rotation, height, 0.04 + tilted / 2, 0.02)
        covariance[:3, :3] += _LINK_ERROR**2 * np.outer(baseline, baseline)
        self.estimator, exposure = self._placed(self._rig, frame, pose, covariance)
        self.estimator.apply_aids(exposure)
        self.health = self.health._replace(keyframe_until=self.estimator.state.time)

    def _remember(self, estimator: Estimator, stamp: float, features: Features) -> None:
        state, pose = estimator.state, estimator.camera.pose(stamp)[0]
        if self._earlier:  # the mean since then is all that photos tell of the velocity
            before = self._earlier[-1].estimator.state
            state.mean[VELOCITY] = (state.mean[POSITION] - before.mean[POSITION]) / (state.time - before.time)
        state.covariance[VELOCITY, VELOCITY] = (_FASTEST / 3) ** 2 * np.eye(3)
        self._last = stamp, pose
        self._earlier.append(
            _Posed(estimator, self._matcher.on_ground(features, pose, pose.position[2] - self._height(pose)))
        )


def _supported(guess: Guess | None) -> Pose | None:
    return guess.map_T_camera if guess and guess.support >= FEATURE_SUPPORT else None
