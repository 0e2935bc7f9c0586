"""Photos seconds apart, with no IMU. Each begins a hypothesis of its own, and only the calibration carries over."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...estimator import (
    POSITION,
    Estimator,
    Prior,
    Rejection,
    Rig,
    Start,
    WorkingFrame,
    independent_ground,
    start_covariance,
    tagged_attitude,
)
from ...geometry import Pose, facing_as, skew
from ...maps import Bounds
from ...search import (
    FeatureMatcher,
    Features,
    Hint,
    Region,
    Relocalizer,
    around_height,
    confirm,
    found_covariance,
    guess_pose,
)
from .._bank import Bank
from .._score import CONFIRMED
from .._status import REASONS
from ._base import Initializer

_FINER = 4  # times the working pixels, where the map has that much detail; a photo has time for it
_LINKED = 2  # earlier photos that a new one is compared with
_FASTEST = 30.0  # m/s
_OTHER_TILT = 0.12  # radians; the search bridges less
_LINK_ERROR = 0.15  # of the distance between two photos; what they share may be treetops, taken for the ground


class _Posed(NamedTuple):
    """A photo with a pose."""

    estimator: Estimator
    features: Features
    """In the map frame."""


class Photos(Initializer):
    """Cheap guesses come first, and each counts only if the whole image then matches the map."""

    def __init__(self, rig: Rig) -> None:
        self._rig, self._map, self._settings = rig, rig.optics.map, rig.settings
        pixels = _FINER * rig.settings.working_pixels
        self._fine_rig = Rig(rig.camera, rig.noise, self._map, rig.settings, rig.optics.watch, pixels)
        self._matcher = FeatureMatcher(rig.camera, self._map)
        self._relocalizer = Relocalizer(rig, None)
        self._earlier: deque[_Posed] = deque(maxlen=_LINKED)
        self._last: tuple[float, Pose] | None = None  # the latest camera pose that is known, and when

    def on_start(self, bank: Bank, start: Start, imu: Array, time: float) -> None:
        self._last = time, Pose(start.position, start.map_R_imu) @ self._rig.imu_T_camera

    def on_time(self, bank: Bank, imu: Array, time: float) -> None:
        """Between photos nothing is known."""
        bank.clear()

    def on_frame(self, bank: Bank, imu: Array, frame: WorkingFrame, hint: Hint | None) -> None:
        assert frame.original
        if frame.image.is_blank(self._settings.min_contrast):
            self.cause = REASONS[Rejection.BLANK]
            return
        self.cause = "the photo was not found on the map"
        self._relocalizer.schedule.follow(hint)
        features, fine_frame = (
            self._matcher.describe(frame.original.image),
            WorkingFrame(self._fine_rig, frame.original),
        )
        link = self._link(features)
        for guess in self._guesses(frame, features, link and link[0], hint):
            rig, sharpest = self._sharpest(guess, frame, fine_frame)
            pose = found.match.pose if (found := confirm(rig, sharpest.image, guess)) else None
            if pose and self._fuse(bank, imu, pose, *self._sharpest(pose, frame, fine_frame)):
                self._relocalizer.schedule.satisfied(frame.time)
                break
        else:
            bank.clear()
            if link:
                bank.restart([self._linked_prior(*link, frame.time)], imu).take_tags(imu, frame)
        if bank.leader:
            self._remember(bank.leader.estimator, frame.time, features)

    def _link(self, features: Features) -> tuple[Pose, Estimator] | None:
        """The pose that an earlier photo gives this one, and that photo's filter."""
        for earlier in reversed(self._earlier):
            if pose := guess_pose(features, earlier.features):
                return pose, earlier.estimator
        return None

    def _guesses(
        self, frame: WorkingFrame, features: Features, linked: Pose | None, hint: Hint | None
    ) -> Iterator[Pose]:
        """From the cheapest to the dearest: an earlier photo, the map's features, and the correlator."""
        if linked:
            yield linked
        regions = self._regions(frame, linked, hint)
        for region in regions:
            area = Bounds.around(region.x, region.y, region.radius + region.highest)
            if guess := guess_pose(features, self._matcher.of_map(area, region.lowest)):
                yield guess
        tagged, level = tagged_attitude(frame.tags), self._rig.level_camera()
        attitude = linked.rotation if linked else level if tagged is None else tagged
        other = facing_as(level, attitude)  # A tag may be wrong, and the tilt from another photo an illusion.
        for rotation in [attitude, other] if attitude[2] @ other[2] < math.cos(_OTHER_TILT) else [attitude]:
            if guess := self._relocalizer.locate_photo(frame, rotation, regions):
                yield guess

    def _regions(self, frame: WorkingFrame, linked: Pose | None, hint: Hint | None) -> list[Region]:
        """Where the photo may be, the narrowest first. The last is the whole map, unless another photo rules it out."""
        settings, tagged = self._settings, frame.tags.height
        heights = settings.min_height, settings.max_height
        if linked:
            height = self._height(linked)
            return [Region(linked.position[0], linked.position[1], height / 2, *around_height(height), yaw_reach=0.2)]
        regions = []
        if self._last:
            (then, pose), height = self._last, self._height(self._last[1])
            radius = height / 2 + _FASTEST * abs(frame.time - then)
            regions.append(Region(pose.position[0], pose.position[1], radius, *around_height(height)))
        if hint:
            regions.append(Region(*hint, *(around_height(tagged) if tagged and tagged > heights[0] else heights)))
        regions.sort(key=lambda region: region.radius)
        return [*regions, Region(*self._map.bounds.centre, math.inf, *heights)]

    def _sharpest(self, pose: Pose, frame: WorkingFrame, fine_frame: WorkingFrame) -> tuple[Rig, WorkingFrame]:
        fine = self._height(pose) / self._fine_rig.optics.pinhole.focal > 0.7 * self._map.resolution
        return (self._fine_rig, fine_frame) if fine else (self._rig, frame)

    def _height(self, pose: Pose) -> float:
        return max(float(pose.position[2] - self._map.ground(*pose.position[:2])), self._rig.optics.lowest)

    def _fuse(self, bank: Bank, imu: Array, pose: Pose, rig: Rig, frame: WorkingFrame) -> bool:
        """Begin a hypothesis at a pose where the photo matches. The second pass is linearized where the first ended."""
        height = self._height(pose)
        for _ in range(2):
            guiding = found_covariance(pose.rotation, height, 0.03, 0.01, pinned=0.003)
            unknown = np.pad(found_covariance(pose.rotation, height, 0.2, 0.2, pinned=0.1), (0, 3))
            prior = self._prior(frame.time, pose, guiding)._replace(unknown=unknown, log_odds=CONFIRMED)
            leader = bank.restart([prior], imu, [frame], rig)
            if not leader.matches_map:
                return False
            pose = leader.estimator.camera.pose(frame.time)[0]
        return True

    def _linked_prior(self, pose: Pose, earlier: Estimator, time: float) -> Prior:
        """At the pose that an earlier photo gives. Its errors are that photo's, and grow with every link."""
        baseline, height = pose.position - earlier.state.mean[POSITION], self._height(pose)
        lever = np.eye(6)
        lever[:3, 3:] = -skew(baseline)
        # Relief in a small overlap passes for a change of tilt.
        tilted = math.dist(pose.rotation[2], earlier.camera.mount.map_R_camera()[0][2])
        covariance = lever @ earlier.state.covariance[:6, :6] @ lever.T
        covariance += found_covariance(pose.rotation, height, 0.04 + tilted / 2, 0.02)
        covariance[:3, :3] += _LINK_ERROR**2 * np.outer(baseline, baseline)
        return self._prior(time, pose, covariance)

    def _prior(self, time: float, map_T_camera: Pose, covariance: Array) -> Prior:
        """`covariance` is that of the camera's pose; (6, 6)."""
        motion = start_covariance(self._settings)
        motion[:6, :6] = covariance
        return Prior(
            time,
            Start(*(map_T_camera @ self._rig.imu_T_camera.inverse())),
            independent_ground(motion, self._settings.ground_height_sigma),
            of_camera=True,
            calibration=self._earlier[-1].estimator.state.lasting() if self._earlier else None,
        )

    def _remember(self, estimator: Estimator, time: float, features: Features) -> None:
        state, pose = estimator.state, estimator.camera.pose(time)[0]
        velocity = np.zeros(3)
        if self._earlier:  # The mean since the last photo is all that photos tell of the velocity.
            before = self._earlier[-1].estimator.state
            velocity = (state.mean[POSITION] - before.mean[POSITION]) / (state.time - before.time)
        estimator.assume_velocity(velocity, _FASTEST / 3)
        self._last = time, pose
        ground = pose.position[2] - self._height(pose)
        self._earlier.append(_Posed(estimator, self._matcher.on_ground(features, pose, ground)))
