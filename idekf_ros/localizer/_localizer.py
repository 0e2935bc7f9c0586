"""Ordering IMU samples and frames in time, and keeping the IMU's path apart from the image work."""

from __future__ import annotations

import logging
import math
import threading
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import IdekfError
from .._stopwatch import Stopwatch
from .._types import Array
from ..alignment import load_backend
from ..estimator import Calibration, Motion, Rig, Settings, Start
from ..integrity import GnssStatus, Health, MaplessModel, PhotoModel, Se3Model
from ..maps import Origin, ReferenceMap
from ..planar import PlanarModel
from ..sensors import (
    TIME,
    Camera,
    Fix,
    FrameTags,
    Heading,
    ImuHistory,
    ImuNoise,
    ImuSample,
    Leaps,
    Reading,
    Readings,
    Stamp,
    fix_if_valid,
)
from ._estimate import Estimate
from ._inputs import in_map, to_grey
from ._inspector import Inspector
from ._model import Model
from ._outset import Outset
from ._queue import FILTER_LAG, FrameQueue, Waiting
from ._reporter import Reporter

_PHOTO_PERIOD = 0.4  # seconds between frames from which, with no IMU, one no longer predicts the next
_NO_TAGS = FrameTags()
_SENSOR_LIMIT = 5000.0  # rad/s and m/s^2
_MOVING = 1.0  # m/s
_STRAYED = 100.0  # metres that a drone may fly while the filter starts again
_DISAGREES = "GNSS disagrees with the camera: it may be spoofed, or the map lies further off than map_accuracy"
_log = logging.getLogger(__name__)


class Localizer:
    """Estimates the IMU's pose in the map frame.

    `add_imu` and `add_frame` are quick. `update` does the image work and may run on another thread, one at a time.
    `start` is the starting state, or a function that gives it for a time if it can; without one the map is
    searched. Given an `executor`, that search runs there instead of holding up `update`.

    With None for `imu_noise`, or `use_imu` off, it works from frames alone. The pose is then the body's if the camera
    has a mounting, else the camera's own. With None for `reference_map` it makes a map of its own keyframes.
    """

    def __init__(
        self,
        camera: Camera,
        imu_noise: ImuNoise | None,
        reference_map: ReferenceMap | None,
        settings: Settings | None = None,
        start: Start | Callable[[float], Start | None] | None = None,
        *,
        executor: Executor | None = None,
    ) -> None:
        settings = settings or Settings()
        self._settings = settings = settings if imu_noise else replace(settings, use_imu=False)
        if settings.model == "planar" and not settings.senses_tilt:
            raise IdekfError("the planar model needs an IMU and a camera that is fixed to it; use the se3 model")
        if not (mounted := camera.imu_T_camera is not None):
            if settings.use_imu:
                raise IdekfError("the camera's mounting is unknown; give imu_T_camera")
            camera = replace(camera, imu_T_camera=np.eye(4))
        self._executor, self._imu, self._leaps = executor, ImuHistory(), Leaps()
        reference, imu = reference_map or ReferenceMap.empty(), self._imu if settings.use_imu else None
        self._inspector = Inspector(camera, settings.camera_fixed, imu_noise or ImuNoise(), reference, imu)
        self._given_start, self._watch = start, Stopwatch()
        if settings.model == "planar" and not self.reference_map.has_image:
            raise IdekfError("the planar model needs a map")
        self._lock = threading.Lock()
        self._hint: tuple[float, float, float] | None = None
        self.notices = self._inspector.notices
        """What it has found wrong with its inputs, and has put right."""
        self._health = Health()
        self.counts: Counter[str] = Counter()
        """How many samples and frames were used, and how many were dropped for each cause."""
        self._head: Motion | None = None  # the filter's state, carried on to the latest sample
        self._stamps: deque[float] = deque(maxlen=3)  # of the latest frames to come, be they used or dropped
        self._latest_hint: tuple[float, float, float] | None = None
        self._model_time: float = -math.inf
        self._readings, self._posed = Readings(), False
        self._reporter = Reporter(settings, self._inspector, self._readings, mounted)
        self._restart(start)

    @property
    def reason(self) -> str:
        """Why the map does not back the latest frame; empty if it does."""
        return self._inspector.objection or self._health.reason or self._inspector.doubt(self._health.relief)

    @property
    def rig_faults(self) -> list[str]:
        """What is wrong with the IMU's units, the mounting or the clocks, and cannot be put right here."""
        return self._inspector.faults

    @property
    def faults(self) -> list[str]:
        """What is now wrong with the barometer, the compass, the rangefinder or GNSS."""
        spoofed = [_DISAGREES] * (self._reporter.witness.status == GnssStatus.DISAGREES)
        return [*self._readings.faults(self._now), *self._health.faults, *spoofed]

    @property
    def calibration(self) -> Calibration | None:
        """The camera as the flight has refined it; None until the map has backed a pose of the se3 model."""
        return self._reporter.calibration

    @property
    def trusts_gnss(self) -> bool:
        """False while the spoofing alarm stands, even after a reset. Fixes should then not be given as hints."""
        return not self._readings.gnss_refused and self._reporter.witness.status != GnssStatus.DISAGREES

    @property
    def origin(self) -> Origin | None:
        """Of the map frame, if that is georeferenced. With no map and no start, the first fix gives one."""
        return self.reference_map.origin

    @property
    def reference_map(self) -> ReferenceMap:
        """The one that was given, unless its heights have shown to be in feet."""
        return self._inspector.map

    @property
    def has_pose(self) -> bool:
        return self._head is not None

    @property
    def waiting(self) -> int:
        """How many frames are queued."""
        return len(self._frames)

    def stage_times(self) -> dict[str, float]:
        """The seconds spent in each stage of the se3 model since the last call."""
        return self._watch.take()

    def add_imu(self, sample: ImuSample, *, predict: bool = True) -> Estimate | None:
        """Predict up to a sample. Returns None if there is no pose yet or the sample was dropped.

        Without `predict` it only keeps the sample, which is cheaper where the frames' estimates will do.
        """
        if not self._settings.use_imu:
            return None
        with self._lock:
            sample = self._inspector.sample(sample)
            if not self._admit(row := sample.row()):
                return None
            self._imu.append(row)
            self.counts["imu_used"] += 1
            if self._settings.use_heading:
                self._store(Heading(sample.time, (0.0,) * 4 if sample.orientation is None else (*sample.orientation,)))
            if self._head is None:
                self._try_start(sample.time)
            if self._head is None or not predict:
                return None
            self._head = self._head.advanced(self._imu.rows, sample.time)
            return self._reporter.estimate(self._head, sample.time, self._health)

    def add_frame(self, stamp: float, image: Array | Callable[[], Array], tags: FrameTags = _NO_TAGS) -> None:
        """Queue a grey or BGR image, or a function that decodes one if it is needed. The image is not copied."""
        with self._lock:
            stamp = self._time_frame(stamp)
            self._frames.add(Waiting(stamp, image, tags, self._imu_time if len(self._imu.rows) else stamp))

    def add_reading(self, reading: Reading) -> None:
        """Take a barometer's, a rangefinder's or a GNSS receiver's, stamped by the IMU's clock or else the frames'.

        A fix is compared with the map and may be fused. To narrow the search with it, call `hint` too.
        """
        with self._lock:
            reading = reading._replace(time=self._inspector.clocks.reading_time(reading.time, self._now))
            if not isinstance(reading, Fix):
                self._store(reading)
            elif self._settings.gnss_use != "off" and fix_if_valid(*reading):
                if not (
                    self.reference_map.has_image or self.reference_map.origin or self._given_start or self.has_pose
                ):
                    self.reference_map.origin = Origin.at(*reading[1:4])
                if fix := in_map(reading, self.reference_map.origin):
                    self._store(fix)

    def update(self, *, backlog: int | None = None, flush: bool = False) -> list[Estimate]:
        """Use the frames that the IMU has passed. Returns an estimate for each, at its stamp plus the camera's offset.

        With `backlog`, all but that many of the newest are dropped, and a call uses one. `flush` stops waiting for
        the IMU, as at the end of a recording. A frame that cannot be used raises `IdekfError`; the next call carries
        on without it.
        """
        while True:
            with self._lock:
                frame = self._next_frame(backlog, flush)
                if frame and frame.image is None and self._coast(frame):
                    continue
                model, imu, hint = self._model, self._imu.rows, self._hint
                idle = frame is None and self._imu_time - self._model_time > 2 * FILTER_LAG
                if frame is None and not idle:
                    break
                self._hint, self._busy = None, True
            try:
                if hint:
                    model.hint(*hint)
                time = self._use(model, imu, frame) if frame else self._catch_up(model, imu)
            finally:
                self._busy = False
            with self._lock:
                if model is self._model:
                    motion = self._adopt(time)
                    if frame:
                        motion = motion and motion.advanced(imu, time)
                        estimate = self._reporter.add_used(motion, time, self._health, model.estimator)
                        if self._inspector.review(estimate, self._health.relief, imu):
                            self._begin_again(time)
            if backlog:
                break
        return self._reporter.take()

    def hint(self, x: float, y: float, radius: float) -> None:
        """Narrow the search to within `radius` metres of a point of the map frame."""
        self.reference_map.require_near(x, y, "the position hint")
        with self._lock:
            self._hint = self._latest_hint = (x, y, radius)

    def reset(self) -> None:
        """Forget the pose and search for it again."""
        if self._settings.model == "planar":
            raise IdekfError("the planar model cannot search, so it keeps its pose; start it again with a new one")
        with self._lock:
            self._restart(None)

    def preview(self) -> tuple[Array, Array] | None:
        """The latest frame and the map's prediction of it, contrast-normalized. Call it from `update`'s thread."""
        return self._model.preview()

    @property
    def _time_offset(self) -> float:
        return self._inspector.camera.time_offset

    @property
    def _imu_time(self) -> float:
        return float(self._imu.rows[-1, TIME]) if len(self._imu.rows) else -math.inf

    @property
    def _now(self) -> float:
        return self._imu_time if self._settings.use_imu else self._stamps[-1] if self._stamps else -math.inf

    def _store(self, reading: Any) -> None:
        self._readings.add(reading, self._now, self._moving)

    def _restart(self, start: Start | Callable[[float], Start | None] | None) -> None:
        self._reporter.restart(self._health, self._readings)
        self._start, self._busy, self._posed = start, False, self._posed or self.has_pose
        self._model: Model = self._make_model()
        self._health, self._moving = self._model.health, False
        self._head, self._frames = None, FrameQueue(self._settings.update_rate, self.counts)
        self._model_time = -math.inf
        self._inspector.outset = None
        self._stamps.clear()

    def _make_model(self, photos: bool = False) -> Model:
        camera, noise, settings = self._inspector.camera, self._inspector.noise, self._settings
        if settings.model == "planar":
            return PlanarModel(camera, noise, self.reference_map, settings)
        if photos:
            return PhotoModel(camera, self.reference_map, settings, self._watch)
        rig = Rig(camera, noise, self.reference_map, settings, self._watch, settings.working_pixels, self._readings)
        if self.reference_map.has_image:
            return Se3Model(rig, self._executor)
        return MaplessModel(rig, self._executor, self._start is not None, is_restart=self._posed)

    def _start_over(self, asks_start: bool = True) -> None:
        """After the clock has jumped. A fixed starting state held for the start alone; a function can be asked."""
        self.counts["clock_jumps"] += 1
        self._imu, self._readings = ImuHistory(), Readings()
        self._restart(self._given_start if asks_start and callable(self._given_start) else None)
        self._inspector.watch(self._imu if self._settings.use_imu else None)

    def _admit(self, row: tuple[float, ...]) -> bool:
        """Drop a broken sample."""
        if not (math.isfinite(row[TIME]) and math.hypot(*row[1:7]) < _SENSOR_LIMIT):
            self.counts["imu_invalid"] += 1
            return False
        kind = self._leaps.of_sample(row[TIME], self._imu_time)
        if kind is Stamp.NEW_CLOCK:
            self._start_over()
        elif kind is Stamp.STRAY:
            self.counts["imu_out_of_order"] += 1
        return kind is not Stamp.STRAY

    def _time_frame(self, stamp: float) -> float:
        """Returns its stamp, less any step of its clock."""
        if not self._settings.use_imu:
            if self._leaps.of_frame(stamp, self._frames.last_stamp) is Stamp.NEW_CLOCK:
                self._start_over()
            self._stamps.append(stamp)
        elif self._inspector.see_stamp(stamp):
            self._start_over(asks_start=self._settings.model == "planar")
            seen = self._reporter.last_tracked
            self._hint = None if seen is None else (seen[0], seen[1], _STRAYED)
        return self._inspector.clocks.frame_stamp(stamp)

    def _try_start(self, time: float) -> None:
        start = self._start(time) if callable(self._start) else self._start
        if start and not self._busy:
            self._begin(start, time)

    def _begin(self, start: Start, time: float) -> None:
        self._start = None
        self._model.start(start, self._imu.rows, time)
        motion = self._adopt(time)
        self._inspector.outset = Outset(start, time, motion) if self._settings.use_imu else None

    def _begin_again(self, time: float) -> None:
        """With mended inputs: from the start, if the IMU can still carry that to here; else by a search."""
        outset, waiting = self._inspector.outset, self._frames
        outset = outset if outset and outset.is_recent(time) else None
        self._restart(outset and outset.start)
        self._frames, self._hint, self._reporter.calibration = waiting, self._latest_hint, None
        if outset:
            self._begin(outset.start, outset.time)

    def _next_frame(self, backlog: int | None, flush: bool) -> Waiting | None:
        if self._settings.use_imu:
            oldest = self._model_time - self._time_offset
            return self._frames.take_passed(self._imu_time, self._health.time_offset, oldest, backlog, flush)
        if frame := self._frames.take(backlog):
            self._suit_model(frame)
            if self._start and not self.has_pose:
                self._try_start(frame.stamp + self._time_offset)
        return frame

    def _coast(self, frame: Waiting) -> bool:
        """Give a surplus frame its estimate without the filter, if that has lately had a frame and needs none yet."""
        time, health = frame.stamp + self._time_offset, self._health
        if frame.stamp > health.next_frame_by or not self._reporter.add_skipped(self._imu.rows, time, health):
            return False
        self.counts["frames_skipped"] += 1
        return True

    def _suit_model(self, frame: Waiting) -> None:
        """With no IMU, frames that come far apart are located one by one. A single gap does not count."""
        photos = frame.tags.photo or (len(self._stamps) > 1 and bool(np.diff(self._stamps).min() > _PHOTO_PERIOD))
        if frame.tags.photo and not self.reference_map.has_image:
            raise IdekfError("with no IMU, photos need a map; set map_file (--map)")
        if self.reference_map.has_image and photos != isinstance(self._model, PhotoModel):
            self._model, self._hint = self._make_model(photos), self._latest_hint
            if not frame.tags.photo:
                _log.info("frames are %s", "far apart, so each is located by itself" if photos else "a stream again")
            if photos and self._head:
                self._model.start(Start(*self._head.kinematics()[:2]), self._imu.rows, self._model_time)

    def _use(self, model: Model, imu: Array, frame: Waiting) -> float:
        if frame.image is None:
            model.advance(imu, frame.stamp + self._health.time_offset)
            self.counts["frames_skipped"] += 1
            return frame.stamp + self._time_offset
        try:
            image = to_grey(frame.image() if callable(frame.image) else frame.image)
            model.update(imu, frame.stamp, image, frame.tags)
            self._inspector.see_frame(frame.stamp, image, backed=frame.stamp < self._health.map_until)
        except IdekfError:
            self.counts["frames_invalid"] += 1
            raise
        self.counts["frames_used"] += 1
        if self.counts["frames_used"] == 1:
            backend = load_backend(self._settings.backend).name if self._settings.model == "se3" else "numpy"
            _log.info("%s model, %s backend", self._settings.model, backend)
        return frame.stamp + self._time_offset

    @staticmethod
    def _catch_up(model: Model, imu: Array) -> float:
        """With no frames, move the filter on before the samples that it needs are forgotten."""
        time = float(imu[-1, TIME]) - FILTER_LAG
        model.advance(imu, time)
        return time

    def _adopt(self, time: float) -> Motion | None:
        """Replay the samples that came after the filter's state, so that predictions continue from it."""
        before, jumps, seconds = self._head, self._health.jumps, time - self._model_time
        motion, self._health, self._model_time = self._model.motion(), self._model.health, time
        self._frames.needed_by = -math.inf if self._inspector.wants_every_frame else self._health.next_frame_by
        self._head = motion and motion.advanced(self._imu.rows, self._imu_time)
        if self._head and not math.isfinite(sum(part.sum() for part in self._head.kinematics())):
            self.counts["numerical_failures"] += 1
            self._restart(None)
            return None
        if motion and self._head and self._readings.heard:
            self._reporter.witness.judge(time, motion.advanced(self._imu.rows, time).kinematics(), self._health)
            after = self._head.kinematics()
            self._moving = math.hypot(*after.velocity) > _MOVING
            if before and not isinstance(self._model, PhotoModel):
                before = before.advanced(self._imu.rows, self._imu_time) if self._settings.use_imu else before
                self._reporter.hand_over(time, before.kinematics(), after, self._health.jumps - jumps, seconds)
        return motion
