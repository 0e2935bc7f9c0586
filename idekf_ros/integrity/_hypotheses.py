"""The se3 model: a tracker, and the search that replaces it when the map no longer backs it."""

from __future__ import annotations

import math
from concurrent.futures import Executor

import numpy as np

from .._types import Array
from ..estimator import ATTITUDE, POSITION, VELOCITY, Estimator, Frame, Motion, Rig, Start
from ..geometry import Pose, facing_as, levelled
from ..search import found_covariance, same_place
from ..sensors import TIME, FrameTags, vertical
from ._finder import FIRST_VERTICAL, Find, Finder
from ._homing import Homing
from ._status import Health, Verdict
from ._thresholds import (
    CONFIRMING_FRAMES,
    CONFIRMING_SIGHTINGS,
    CONFIRMING_TIME,
    SETTLING_TIME,
    SIGHTING_VALIDITY,
)
from ._tracker import Tracker
from ._unmapped import GnssStart, first_fix

_GROUND_DOUBT = 0.08  # of the height above it; about as much as an alignment can start from
_UNKNOWN_BODY = (0.2, 0.2, 0.5)  # radians, under a gimbal: from the mean thrust, and from the camera's heading


class Se3Model:
    """See `Model`. With an `executor` the search runs there; without one, inside `update`."""

    def __init__(self, rig: Rig, executor: Executor | None) -> None:
        self._rig, self._settings, self._optics, self._executor = rig, rig.settings, rig.optics, executor
        self._finder, self._homing = Finder(rig, executor), Homing(rig, executor)
        self._tracker: Tracker | None = None
        self._candidate: Tracker | None = None
        self._by_gnss: GnssStart | None = None
        self._found_at, self._jumps, self._verdict = math.inf, 0, Verdict.NO_FRAME

    @property
    def health(self) -> Health:
        if self._tracker is None:
            health = self._by_gnss.health() if self._by_gnss else Health(time_offset=self._rig.camera.time_offset)
            return health._replace(verdict=self._verdict)
        health = self._tracker.health()
        return health._replace(jumps=health.jumps + self._jumps)

    @property
    def estimator(self) -> Estimator | None:
        return self._tracker.estimator if self._tracker else None

    def start(self, start: Start, imu: Array, time: float) -> None:
        self._optics.map.require_near(start.position[0], start.position[1], "the starting pose")
        self._tracker = Tracker(estimator := Estimator(self._rig, time, start), validated=True)
        if self._settings.ground_height_sigma:  # z is known, so the stated ground need not be trusted to give it
            estimator.terrain.doubt_ground(_GROUND_DOUBT * estimator.height())
        self._finder.plan.rest(time)

    def hint(self, x: float, y: float, radius: float) -> None:
        self._finder.plan.hint(x, y, radius)

    def advance(self, imu: Array, time: float) -> None:
        if self._tracker:
            self._tracker.estimator.advance(imu, time)
            return
        knows_vertical = not self._settings.use_imu or time - imu[0, TIME] > FIRST_VERTICAL
        if self._settings.gnss_use == "fuse" and not self._by_gnss and knows_vertical:
            fix = first_fix(self._rig, time)
            self._by_gnss = fix and GnssStart(self._rig, imu, fix, time - 1e-3)
        if self._by_gnss:
            self._by_gnss.advance(imu, time)

    def motion(self) -> Motion | None:
        source = self._tracker or self._by_gnss
        return source.motion() if source else None

    def preview(self) -> tuple[Array, Array] | None:
        return self._tracker.preview() if self._tracker else None

    def update(self, imu: Array, stamp: float, image: Array, tags: FrameTags) -> None:
        with self._optics.watch("prepare frame"):
            frame = Frame(self._rig, stamp, image, tags)
        if self._tracker:
            self._tracker.update(imu, frame)
            if self._tracker.record.mapped_at == stamp:
                self._call_off_search(stamp)
                return
        else:
            self.advance(imu, stamp + self._rig.camera.time_offset)
        with self._optics.watch("search"):
            self._recover(imu, frame)
            if self._tracker and self._settings.use_revisits:
                self._homing.update(imu, frame, self._tracker)

    def _call_off_search(self, time: float) -> None:
        self._candidate = None
        self._finder.call_off(time)

    def _recover(self, imu: Array, frame: Frame) -> None:
        """Search; follow a find with a second tracker; adopt that once it has kept matching."""
        exposure = self._tracker.exposure if self._tracker else None
        image = exposure.image if exposure else frame.image
        blank = image.is_blank(self._settings.min_contrast)
        self._verdict = Verdict.BLANK if blank else Verdict.SEARCHING
        self._finder.see(imu, frame, blank, self._tracker)
        if self._candidate:
            self._candidate.update(imu, frame)
        matching = self._candidate and self._candidate.record.streak
        if not matching and (find := self._finder.update(frame, image, self._candidate or self._tracker)):
            self._take(imu, find)
        if self._candidate:
            self._judge(self._candidate, frame.stamp)

    def _take(self, imu: Array, find: Find) -> None:
        """A find bears out the hypothesis that it was looked for from, or else starts a new one."""
        stamp, held = find.frames[0].stamp, self._candidate or self._tracker
        clear = find.matched and held is self._tracker  # it would have matched by itself, were it there
        if (
            held
            and find.believed
            and find.sighted
            and not clear
            and held.take_sighting(stamp, find.believed, find.sighted)
        ):
            return
        if find.sighted:
            self._found_at, self._candidate = stamp, self._follow(imu, find.matched or find.sighted, stamp)
            self._candidate.record.sighted_at = stamp
            for waiting in find.frames:
                self._candidate.update(imu, waiting)
        elif self._candidate and stamp - _backed_at(self._candidate) > SIGHTING_VALIDITY:
            self._candidate = None

    def _levelled_body(self, imu: Array, stamp: float) -> Array:
        return levelled(vertical(imu, stamp + self.health.time_offset))

    def _judge(self, candidate: Tracker, time: float) -> None:
        record, age = candidate.record, time - self._found_at
        sigma = math.sqrt(np.trace(candidate.motion().kinematics().covariance[:2, :2]))
        settled = sigma <= candidate.health().leniency * self._settings.tracking_sigma or age >= SETTLING_TIME
        matches = record.streak >= CONFIRMING_FRAMES and age >= CONFIRMING_TIME
        if settled and (matches or (record.sightings >= CONFIRMING_SIGHTINGS and time <= candidate.health().map_until)):
            self._candidate = None
            if self._may_replace(candidate, time):
                self._jumps = self.health.jumps + bool(self._tracker or self._by_gnss) - candidate.health().jumps
                if self._tracker and self._tracker.record.ever_confirmed:  # else its keyframes may lie anywhere
                    candidate.estimator.map.revisit.take_over(self._tracker.estimator.map.revisit)
                self._tracker, self._by_gnss, self._homing = candidate, None, Homing(self._rig, self._executor)
        elif time - _backed_at(candidate) > 4 * SIGHTING_VALIDITY:  # blind, so that no search can refute it
            self._candidate = None

    def _may_replace(self, candidate: Tracker, time: float) -> bool:
        """A poor match close to a pose that the map lately backed is that same place, seen through the map's flaws."""
        tracker = self._tracker
        if tracker is None or tracker.record.yields_to(candidate.health().match, time):
            return True
        states = tracker.estimator.state, candidate.estimator.state
        ours, theirs = (Pose(state.mean[POSITION], state.rotation(ATTITUDE)) for state in states)
        height = tracker.estimator.height()
        sure = math.sqrt(np.trace(states[0].covariance[:2, :2])) < 0.05 * height
        return not (sure and same_place(theirs, ours, ours.position[2] - height))

    def _follow(self, imu: Array, map_T_camera: Pose, stamp: float) -> Tracker:
        """A tracker from a found pose. It keeps the calibration of one that the map once backed."""
        old, start = self._tracker, Start(*(map_T_camera @ self._rig.imu_T_camera.inverse()))
        if self._rig.has_gimbal:
            start = Start(start.position, facing_as(self._levelled_body(imu, stamp), start.map_R_imu))
        estimator = Estimator(self._rig, stamp, start)
        state = estimator.state
        if old and old.record.ever_confirmed:
            state.inherit(old.estimator.state, inflation=4.0)
        state.time += estimator.camera.time_offset
        state.covariance[ATTITUDE, ATTITUDE] = np.diag(_UNKNOWN_BODY) ** 2
        height = map_T_camera.position[2] - self._optics.map.ground(*map_T_camera.position[:2])
        estimator.place(map_T_camera, found_covariance(map_T_camera.rotation, height, tilt=0.06, heading=0.05))
        state.covariance[2, 2] += (0.1 * height) ** 2  # the search took the ground's height for granted
        state.covariance[VELOCITY, VELOCITY] = np.diag([15.0, 15.0, 3.0]) ** 2
        if old and not self._optics.map.has_surface:
            # Without a surface model the map shows only the height above the ground, so z stays the tracker's.
            z, variance = old.motion().kinematics().position[2], old.estimator.state.covariance[2, 2]
            if variance < self._settings.relief**2:
                estimator.terrain.raise_ground(z - state.mean[2])
                estimator.terrain.doubt_ground(0.1 * height)
                state.redraw(slice(2, 3), math.sqrt(variance), z)
        return Tracker(estimator)


def _backed_at(tracker: Tracker) -> float:
    return max(tracker.record.confirmed_at, tracker.record.sighted_at)
