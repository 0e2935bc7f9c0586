"""The se3 model: a tracker, and the search that replaces it when the map no longer backs it."""

from __future__ import annotations

import math
from collections import deque
from concurrent.futures import Executor, Future

import numpy as np

from .._stopwatch import Stopwatch
from .._types import Array
from ..alignment import Match, Pyramid
from ..estimator import ATTITUDE, POSITION, VELOCITY, Estimator, Frame, Motion, Rig, Settings, Start, tagged_attitude
from ..geometry import Pose, facing_as, levelled
from ..maps import ReferenceMap
from ..search import PAUSE, Belief, SearchPlan, found_covariance, ground_normal, same_place
from ..sensors import TIME, Camera, FrameTags, ImuNoise, vertical
from ._acceptance import locate
from ._status import Health, Verdict
from ._thresholds import CONFIRMING_FRAMES, CONFIRMING_TIME, SETTLING_TIME
from ._tracker import Tracker

_LONGEST_SEARCH = 300  # frames; they are kept, to catch up on
_GROUND_DOUBT = 0.08  # of the height above it; about as much as an alignment can start from
_PARALLAX_TIME = 1.0  # seconds
_OTHER_TILT = 0.12  # radians; the correlator and the alignment bridge less
_UNKNOWN_BODY = (0.2, 0.2, 0.5)  # radians, under a gimbal: from the mean thrust, and from the camera's heading


class Se3Model:
    """See `Model`. With an `executor` the search runs there; without one, inside `update`."""

    def __init__(
        self,
        camera: Camera,
        noise: ImuNoise,
        reference: ReferenceMap,
        settings: Settings,
        executor: Executor | None,
        watch: Stopwatch,
    ) -> None:
        self._settings, self._executor = settings, executor
        self._rig = Rig(camera, noise, reference, settings, watch, settings.working_pixels)
        self._optics = self._rig.optics
        self._plan = SearchPlan(self._optics, settings.min_height, settings.max_height)
        self._tracker: Tracker | None = None
        self._candidate: Tracker | None = None
        self._finding: Future[Match | None] | None = None
        self._recent: deque[tuple[float, Pyramid]] = deque()  # the last second of a search
        self._since_search: list[Frame] = []
        self._found_at, self._jumps, self._verdict = math.inf, 0, Verdict.NO_FRAME

    @property
    def health(self) -> Health:
        if self._tracker is None:
            return Health(time_offset=self._rig.camera.time_offset, verdict=self._verdict)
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
        self._plan.rest(time)

    def hint(self, x: float, y: float, radius: float) -> None:
        self._plan.hint(x, y, radius)

    def advance(self, imu: Array, time: float) -> None:
        if self._tracker:
            self._tracker.estimator.advance(imu, time)

    def motion(self) -> Motion | None:
        return self._tracker.motion() if self._tracker else None

    def preview(self) -> tuple[Array, Array] | None:
        return self._tracker.preview() if self._tracker else None

    def update(self, imu: Array, stamp: float, image: Array, tags: FrameTags) -> None:
        with self._optics.watch("prepare frame"):
            frame = Frame(self._rig, stamp, image, tags)
        if self._tracker:
            self._tracker.update(imu, frame)
            if self._tracker.record.confirmed_at == stamp:
                self._call_off_search(stamp)
                return
        with self._optics.watch("search"):
            self._recover(imu, frame)

    def _call_off_search(self, time: float) -> None:
        self._finding, self._candidate, self._since_search = None, None, []
        self._plan.satisfied(time)

    def _recover(self, imu: Array, frame: Frame) -> None:
        """Search; follow a find with a second tracker; adopt that once it has kept matching."""
        exposure = self._tracker.exposure if self._tracker else None
        image = exposure.image if exposure else frame.image
        blank = image.is_blank(self._settings.min_contrast)
        self._verdict = Verdict.BLANK if blank else Verdict.SEARCHING
        self._recent.append((frame.stamp, image))
        while frame.stamp - self._recent[0][0] > _PARALLAX_TIME:
            self._recent.popleft()
        knows_vertical = not self._settings.use_imu or imu[-1, TIME] - imu[0, TIME] > PAUSE
        if self._candidate:
            self._candidate.update(imu, frame)
        elif self._finding:
            self._since_search.append(frame)
        elif frame.stamp >= self._plan.next_time and not blank and knows_vertical:
            self._begin_search(imu, frame, image)

        if self._finding and (self._finding.done() or len(self._since_search) > _LONGEST_SEARCH):
            finding, frames = self._finding, self._since_search
            self._finding, self._since_search = None, []  # first, since the search may have raised
            self._plan.rest(frame.stamp)
            if finding.done() and (match := finding.result()):
                self._found_at = frames[0].stamp
                self._candidate = self._follow(imu, match.pose, self._found_at)
                for waiting in frames:
                    self._candidate.update(imu, waiting)
        if self._candidate:
            self._judge(self._candidate, frame.stamp)

    def _begin_search(self, imu: Array, frame: Frame, image: Pyramid) -> None:
        self._plan.expect(frame.tags.height)
        chunks = self._plan.next_chunks(_belief(self._tracker) if self._tracker else None)
        if self.estimator and chunks and chunks[0].yaw_reach < math.pi:
            attitudes = [self.estimator.camera.mount.map_R_camera()[0]]
        else:
            attitudes = self._attitudes(imu, frame)
        task = (self._rig, image, attitudes, chunks)
        self._since_search = [frame]
        if self._executor:
            self._finding = self._executor.submit(locate, *task)
        else:
            self._plan.rest(frame.stamp)
            match, self._finding = locate(*task), Future()
            self._finding.set_result(match)

    def _attitudes(self, imu: Array, frame: Frame) -> list[Array]:
        """The tilts that the camera may have, as map_R_camera with any heading. Any one source can be wrong."""
        if self._settings.senses_tilt:
            sources = [self._levelled_body(imu, frame.stamp) @ self._rig.imu_T_camera.rotation]
        else:
            sources = [tagged_attitude(frame.tags), self._rig.level_camera()]
        normal = ground_normal([image for _, image in self._recent], self._optics.pinhole)
        attitudes: list[Array] = []
        for attitude in (*sources, None if normal is None else levelled(normal)):
            if attitude is not None and all(attitude[2] @ other[2] < math.cos(_OTHER_TILT) for other in attitudes):
                attitudes.append(attitude)
        return attitudes

    def _levelled_body(self, imu: Array, stamp: float) -> Array:
        return levelled(vertical(imu, stamp + self.health.time_offset))

    def _judge(self, candidate: Tracker, time: float) -> None:
        sigma, age = math.sqrt(np.trace(candidate.motion().kinematics().covariance[:2, :2])), time - self._found_at
        settled = sigma <= candidate.health().leniency * self._settings.tracking_sigma or age >= SETTLING_TIME
        if candidate.record.streak >= CONFIRMING_FRAMES and age >= CONFIRMING_TIME and settled:
            self._candidate = None
            if self._may_replace(candidate, time):
                self._jumps = self.health.jumps + (self._tracker is not None) - candidate.health().jumps
                self._tracker = candidate
                self._call_off_search(time)
        elif (
            not candidate.record.streak and time - max(self._found_at, candidate.record.confirmed_at) > CONFIRMING_TIME
        ):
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
            z, variance = old.estimator.state.mean[2], old.estimator.state.covariance[2, 2]
            if variance < self._settings.relief**2:
                ground = estimator.terrain.ground_error
                state.mean[ground], state.covariance[ground, ground] = z - state.mean[2], (0.1 * height) ** 2
                state.redraw(slice(2, 3), math.sqrt(variance), z)
        return Tracker(estimator)


def _belief(tracker: Tracker) -> Belief:
    estimator, record = tracker.estimator, tracker.record
    sigmas = np.sqrt(estimator.state.covariance.diagonal()[np.r_[POSITION, estimator.camera.mount.attitude]])
    # A tracker that has merely left the map gives no cause to look further than its covariance.
    lost = 3 * math.hypot(*sigmas[:2]) > estimator.settings.lost_sigma
    doubted = record.contradicted or not record.ever_confirmed or lost
    return Belief(estimator.state.mean[POSITION], estimator.height(), sigmas, doubted)
