"""The se3 model: a tracker, and the search that replaces it when the map no longer backs it."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future

import numpy as np

from .._types import Array
from ..maps import ReferenceMap
from ..sensors import Camera, ImuNoise
from ..sensors._imu import TIME, vertical
from ..sensors._pinhole import Rectifier
from ..sensors._rotation import Pose, levelled
from ._alignment import Match
from ._backend import load_backend
from ._contrast import Pyramid
from ._estimate import Health, Start
from ._inertial import POSITION, VELOCITY, InertialMotion
from ._search import Chunk, Region, Search, found_covariance
from ._settings import Settings
from ._state import CALIBRATION, TIME_OFFSET, State
from ._stopwatch import Stopwatch
from ._tracker import Frame, Tracker
from ._view import Optics

_BATCH = 80  # chunks searched with one frame
_PAUSE = 0.5  # seconds between searches; it grows with each fruitless round
_LONGEST_PAUSE = 5.0
_HINT_SPREAD = 5.0  # m/s at which a hint's radius grows
_CONFIRMATION = (3, 0.5)  # frames, and seconds, over which a find has to keep matching
_SETTLING = 3.0  # seconds
_CLIPPED = (1.0, 254.0)


class Se3Model:
    """See `Model`. With an `executor` the search runs there; without one, inside `update`."""

    def __init__(
        self, camera: Camera, noise: ImuNoise, reference: ReferenceMap, settings: Settings, executor: Executor | None, watch: Stopwatch
    ) -> None:
        assert camera.imu_T_camera is not None
        self._camera, self._noise, self._settings, self._executor = camera, noise, settings, executor
        self._imu_T_camera = Pose.from_matrix(camera.imu_T_camera)
        self._optics = Optics(camera, settings.working_pixels, reference, load_backend(settings.backend), watch)
        self._rectify = Rectifier(camera, self._optics.pinhole)
        self._search = Search(self._optics, settings)
        self._tracker: Tracker | None = None
        self._jumps = 0
        self._reason = Health().reason
        self._hint: Region | None = None
        self._hint_time = math.nan
        self._call_off_search(-math.inf)

    @property
    def health(self) -> Health:
        if self._tracker is None:
            return Health(time_offset=self._camera.time_offset, jumps=self._jumps, reason=self._reason)
        health = self._tracker.health()
        return health._replace(jumps=health.jumps + self._jumps)

    def start(self, start: Start, imu: Array, time: float) -> None:
        self._optics.map.require_near(start.position[0], start.position[1], "the starting pose")
        self._tracker = Tracker(self._state(time, start), self._optics, self._settings, proof=1.0)
        self._call_off_search(time)

    def hint(self, x: float, y: float, radius: float) -> None:
        hint = Region(x, y, radius, self._settings.min_height, self._settings.max_height)
        if self._hint is None or math.dist(hint[:2], self._hint[:2]) > radius:
            self._everywhere = iter(())
        self._hint, self._hint_time = hint, math.nan

    def advance(self, imu: Array, time: float) -> None:
        if self._tracker:
            self._tracker.state.advance(imu, time)

    def motion(self) -> InertialMotion | None:
        return self._tracker.motion() if self._tracker else None

    def preview(self) -> tuple[Array, Array] | None:
        return self._tracker.preview() if self._tracker else None

    def update(self, imu: Array, stamp: float, image: Array) -> None:
        with self._optics.watch("prepare frame"):
            frame = self._prepare(stamp, image)
        tracker = self._tracker
        if tracker:
            tracker.update(imu, frame)
            if tracker.confirmed_at == stamp:
                self._call_off_search(stamp)
                return
        self._reason = "the frame is blank" if frame.blank else "searching the map"
        with self._optics.watch("search"):
            self._recover(imu, frame)

    def _prepare(self, stamp: float, image: Array) -> Frame:
        grey = self._rectify(image)
        grey[(grey < _CLIPPED[0]) | (grey > _CLIPPED[1])] = np.nan
        pyramid = Pyramid(grey)
        return Frame(stamp, pyramid, pyramid.textured(self._settings.min_contrast) < 0.1)

    def _call_off_search(self, time: float) -> None:
        self._finding: Future[Match | None] | None = None
        self._since_search: deque[Frame] = deque()
        self._candidate: Tracker | None = None
        self._everywhere: Iterator[Chunk] = iter(())
        self._attempts = self._rounds = 0
        self._next_search, self._found_at = time + _PAUSE, math.inf

    def _recover(self, imu: Array, frame: Frame) -> None:
        """Search; follow a find with a second tracker; adopt that once it has kept matching."""
        if self._candidate:
            self._candidate.update(imu, frame)
        elif self._finding:
            self._since_search.append(frame)
        elif frame.stamp >= self._next_search and not frame.blank and frame.stamp - imu[0, TIME] > _PAUSE:
            self._begin_search(imu, frame)

        if self._finding and (self._finding.done() or len(self._since_search) > 300):
            match = self._finding.result() if self._finding.done() else None
            if match:
                self._found_at = self._since_search[0].stamp
                self._candidate = self._follow(match.pose, self._found_at)
                for waiting in self._since_search:
                    self._candidate.update(imu, waiting)
            self._finding, self._since_search = None, deque()
            self._next_search = frame.stamp + min(_PAUSE * 1.3**min(self._rounds, 20), _LONGEST_PAUSE)

        if candidate := self._candidate:
            if self._confirmed(candidate, frame.stamp - self._found_at):
                if self._may_replace(candidate, frame.stamp):
                    self._jumps = self.health.jumps + (self._tracker is not None) - candidate.health().jumps
                    self._tracker = candidate
                    self._call_off_search(frame.stamp)
                self._candidate = None
            elif not candidate.streak and frame.stamp - max(self._found_at, candidate.confirmed_at) > _PAUSE:
                self._candidate = None

    def _confirmed(self, candidate: Tracker, age: float) -> bool:
        """A find has to keep matching. It also gets a little time to tell its tilt from its position."""
        sigma = math.sqrt(np.trace(candidate.motion().covariance[:2, :2]))
        settled = sigma <= self._settings.tracking_sigma or age >= _SETTLING
        return candidate.streak >= _CONFIRMATION[0] and age >= _CONFIRMATION[1] and settled

    def _may_replace(self, candidate: Tracker, time: float) -> bool:
        """A poor match close to a pose that the map lately backed is that same place, seen through the map's flaws."""
        tracker = self._tracker
        if tracker is None or tracker.yields_to(candidate.health().match, time):
            return True
        ours, theirs = tracker.state.mean[POSITION], candidate.state.mean[POSITION]
        allowed = 0.2 * (ours[2] - tracker.terrain.ground(ours))
        return math.dist(ours, theirs) > allowed or math.sqrt(np.trace(tracker.state.covariance[:2, :2])) > allowed / 4

    def _begin_search(self, imu: Array, frame: Frame) -> None:
        chunks = self._next_chunks(frame.stamp)
        if self._tracker and chunks and chunks[0].yaw_reach < math.pi:
            map_R_imu = self._tracker.state.map_R_imu
        else:
            map_R_imu = levelled(vertical(imu, frame.stamp + self.health.time_offset))
        task = (frame.image, map_R_imu @ self._imu_T_camera.rotation, chunks)
        self._since_search = deque([frame])
        if self._executor:
            self._finding = self._executor.submit(self._search.locate, *task)
        else:
            self._finding = Future()
            self._finding.set_result(self._search.locate(*task))

    def _next_chunks(self, time: float) -> list[Chunk]:
        """Take turns between where the covariance allows, a wide ring around that, and everywhere."""
        tracker, settings = self._tracker, self._settings
        turn, self._attempts = self._attempts % 3, self._attempts + 1
        if tracker:
            x, y, z = tracker.state.mean[POSITION]
            sigma = np.sqrt(tracker.state.covariance.diagonal()[:6])
            height, radius = z - tracker.terrain.ground(tracker.state.mean[POSITION]), 3 * math.hypot(*sigma[:2])
            low, high = (float(np.clip(height + side * 3 * sigma[2], settings.min_height, settings.max_height)) for side in (-1, 1))
            # A tracker that has merely left the map gives no cause to look further than its covariance.
            doubted = tracker.contradicted or math.isinf(tracker.confirmed_at) or radius > settings.lost_sigma
            if turn == 0 or not doubted:
                region = Region(x, y, radius, low / 1.1, high * 1.1, min(3 * sigma[5] + 0.1, math.pi))
                return list(itertools.islice(self._search.chunks(region), _BATCH))
            if turn == 1:
                region = Region(x, y, radius + 3 * high, low / 1.35, high * 1.35)
                return list(itertools.islice(self._search.chunks(region), _BATCH))
        chunks = list(itertools.islice(self._everywhere, _BATCH))
        if not chunks:
            self._rounds += 1
            self._everywhere = self._search.chunks(self._widest_region(time))
            chunks = list(itertools.islice(self._everywhere, _BATCH))
        return chunks

    def _widest_region(self, time: float) -> Region:
        if self._hint:
            self._hint_time = time if math.isnan(self._hint_time) else self._hint_time
            return self._hint._replace(radius=self._hint.radius + _HINT_SPREAD * (time - self._hint_time))
        bounds = self._optics.map.bounds
        x, y = self._tracker.state.mean[:2] if self._tracker else ((bounds.west + bounds.east) / 2, (bounds.south + bounds.north) / 2)
        return Region(x, y, math.inf, self._settings.min_height, self._settings.max_height)

    def _follow(self, map_T_camera: Pose, stamp: float) -> Tracker:
        """A tracker from a found pose. It keeps the calibration of one that the map once backed."""
        map_T_imu = map_T_camera @ self._imu_T_camera.inverse()
        state = self._state(stamp, Start(*map_T_imu))
        height = map_T_camera.position[2] - self._optics.map.ground(*map_T_camera.position[:2])
        state.covariance[:6, :6] = found_covariance(height, tilt=0.06, heading=0.05)
        state.covariance[2, 2] += (0.1 * height) ** 2  # the search took the ground's height for granted
        state.covariance[VELOCITY, VELOCITY] = np.diag([10.0, 10.0, 3.0]) ** 2
        if self._tracker and math.isfinite(self._tracker.confirmed_at):
            old = self._tracker.state
            state.mean[CALIBRATION] = old.mean[CALIBRATION]
            state.covariance[CALIBRATION, CALIBRATION] = 4 * old.covariance[CALIBRATION, CALIBRATION]
        state.time += state.mean[TIME_OFFSET]
        return Tracker(state, self._optics, self._settings)

    def _state(self, time: float, start: Start) -> State:
        blocks, integrate = len(self._optics.block_rays), self._optics.backend.integrate
        state = State(time, start, self._imu_T_camera, blocks, self._noise, self._settings, integrate)
        state.mean[TIME_OFFSET] = self._camera.time_offset
        return state
