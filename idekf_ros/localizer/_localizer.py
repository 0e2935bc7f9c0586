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
from ..estimator import Atlas, Calibration, Estimator, Kinematics, Motion, Rig, Settings, Start, atlas_map
from ..geometry import angle_between
from ..integrity import GnssStatus, Health, MaplessModel, PhotoModel, Se3Model, Status, Witness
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
    Pinhole,
    Reading,
    Readings,
    fix_if_valid,
)
from ._estimate import Estimate, carry_view
from ._inputs import in_map, to_grey
from ._model import Model
from ._queue import FILTER_LAG, FORWARD_JUMP, FrameQueue, Waiting

_LEAP = 0.25  # seconds between samples that may be a wrong stamp
_BACKWARD_JUMP = 0.5  # seconds; a smaller step back is a swapped sample
_PHOTO_PERIOD = 0.4  # seconds between frames from which, with no IMU, one no longer predicts the next
_CALIBRATION_PERIOD = 0.5  # seconds
_NO_TAGS = FrameTags()
_SENSOR_LIMIT = 5000.0  # rad/s and m/s^2
_MOVING = 1.0  # m/s
_TURNED = 0.2  # radians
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
        self._mounted = camera.imu_T_camera is not None
        if not self._mounted:
            if settings.use_imu:
                raise IdekfError("the camera's mounting is unknown; give imu_T_camera")
            camera = replace(camera, imu_T_camera=np.eye(4))
        self._camera, self._noise, self._executor = camera, imu_noise or ImuNoise(), executor
        self._given_start, self._watch = start, Stopwatch()
        self._map = reference_map or ReferenceMap.empty()
        if settings.model == "planar" and not self._map.has_image:
            raise IdekfError("the planar model needs a map")
        self._lock = threading.Lock()
        self._hint: tuple[float, float, float] | None = None
        self._estimates: list[Estimate] = []  # kept here, so that a bad frame loses none made before it
        self._suspect = math.nan  # the stamp of the sample just dropped
        self._resets, self._health = -1, Health()
        self.counts: Counter[str] = Counter()
        """How many samples and frames were used, and how many were dropped for each cause."""
        self._imu, self._time_offset = ImuHistory(), camera.time_offset
        self._head: Motion | None = None  # the filter's state, carried on to the latest sample
        self._calibration: Calibration | None = None
        self._calibrated_at = -math.inf
        self._stamps: deque[float] = deque(maxlen=3)  # of the latest frames to come, be they used or dropped
        self._latest_hint: tuple[float, float, float] | None = None
        self._model_time: float = -math.inf
        self._readings, self._posed = Readings(), False
        self._witness = Witness(self._readings, settings)
        self._restart(start)

    @property
    def reason(self) -> str:
        """Why the map does not back the latest frame; empty if it does."""
        return self._health.reason

    @property
    def faults(self) -> list[str]:
        """What is now wrong with the barometer, the compass, the rangefinder or GNSS."""
        spoofed = [_DISAGREES] * (self._witness.status == GnssStatus.DISAGREES)
        return [*self._readings.faults(self._now), *self._health.faults, *spoofed]

    @property
    def calibration(self) -> Calibration | None:
        """The camera as the flight has refined it; None until the map has backed a pose of the se3 model."""
        return self._calibration

    @property
    def trusts_gnss(self) -> bool:
        """False while the spoofing alarm stands, even after a reset. Fixes should then not be given as hints."""
        return not self._readings.gnss_refused and self._witness.status != GnssStatus.DISAGREES

    @property
    def origin(self) -> Origin | None:
        """Of the map frame, if that is georeferenced. With no map and no start, the first fix gives one."""
        return self._map.origin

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

    def add_imu(self, sample: ImuSample) -> Estimate | None:
        """Predict up to a sample. Returns None if there is no pose yet or the sample was dropped."""
        row = sample.row()
        with self._lock:
            if not self._settings.use_imu or not self._admit(row):
                return None
            self._imu.append(row)
            self.counts["imu_used"] += 1
            if self._settings.use_heading:
                self._store(Heading(sample.time, (0.0,) * 4 if sample.orientation is None else (*sample.orientation,)))
            if self._head is None:
                self._try_start(sample.time)
            if self._head is None:
                return None
            self._head = self._head.advanced(self._imu.rows[-2:], sample.time)
            return self._estimate(self._head, sample.time)

    def add_frame(self, stamp: float, image: Array | Callable[[], Array], tags: FrameTags = _NO_TAGS) -> None:
        """Queue a grey or BGR image, or a function that decodes one if it is needed. The image is not copied."""
        with self._lock:
            if not self._settings.use_imu:
                self._follow_frame_clock(stamp)
            self._frames.add(Waiting(stamp, image, tags, self._imu_time if len(self._imu.rows) else stamp))

    def add_reading(self, reading: Reading) -> None:
        """Take a barometer's, a rangefinder's or a GNSS receiver's, stamped by the IMU's clock or else the frames'.

        A fix is compared with the map and may be fused. To narrow the search with it, call `hint` too.
        """
        with self._lock:
            if not isinstance(reading, Fix):
                self._store(reading)
            elif self._settings.gnss_use != "off" and fix_if_valid(*reading):
                if not (self._map.has_image or self._map.origin or self._given_start or self.has_pose):
                    self._map.origin = Origin.at(*reading[1:4])
                if fix := in_map(reading, self._map.origin):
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
                        self._report(motion and motion.advanced(imu, time), model.estimator, time)
            if backlog:
                break
        estimates, self._estimates = self._estimates, []
        return estimates

    def hint(self, x: float, y: float, radius: float) -> None:
        """Narrow the search to within `radius` metres of a point of the map frame."""
        self._map.require_near(x, y, "the position hint")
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
    def _imu_time(self) -> float:
        return float(self._imu.rows[-1, TIME]) if len(self._imu.rows) else -math.inf

    @property
    def _now(self) -> float:
        return self._imu_time if self._settings.use_imu else self._stamps[-1] if self._stamps else -math.inf

    def _store(self, reading: Any) -> None:
        self._readings.add(reading, self._now, self._moving)

    def _restart(self, start: Start | Callable[[float], Start | None] | None) -> None:
        self._resets += 1 + self._health.jumps + self._witness.jumps
        self._start, self._busy, self._posed = start, False, self._posed or self.has_pose
        self._model: Model = self._make_model()
        self._health, self._witness, self._moving = self._model.health, Witness(self._readings, self._settings), False
        self._head, self._frames = None, FrameQueue(self._settings.update_rate, self.counts)
        self._model_time = -math.inf
        self._last_used: tuple[Motion, Estimate] | None = None  # of the latest frame that went through the filter
        self._stamps.clear()

    def _make_model(self, photos: bool = False) -> Model:
        if self._settings.model == "planar":
            return PlanarModel(self._camera, self._noise, self._map, self._settings)
        if photos:
            return PhotoModel(self._camera, self._map, self._settings, self._watch)
        pixels = self._settings.working_pixels
        rig = Rig(self._camera, self._noise, self._map, self._settings, self._watch, pixels, self._readings)
        if self._map.has_image:
            return Se3Model(rig, self._executor)
        return MaplessModel(rig, self._executor, self._start is not None, is_restart=self._posed)

    def _start_over(self) -> None:
        """After the clock has jumped. A fixed starting state held for the start alone; a function can be asked."""
        self.counts["clock_jumps"] += 1
        self._imu, self._readings = ImuHistory(), Readings()
        self._restart(self._given_start if callable(self._given_start) else None)

    def _admit(self, row: tuple[float, ...]) -> bool:
        """Drop a broken sample. A leap of its stamp is believed only once the next sample bears it out."""
        if not (math.isfinite(row[TIME]) and math.hypot(*row[1:7]) < _SENSOR_LIMIT):
            self.counts["imu_invalid"] += 1
            return False
        step, suspect, self._suspect = row[TIME] - self._imu_time, self._suspect, math.nan
        if 0 < step < _LEAP or not len(self._imu.rows):
            return True
        if -_BACKWARD_JUMP < step <= 0 or not 0 < row[TIME] - suspect < _LEAP:
            self._suspect = row[TIME]
            self.counts["imu_out_of_order"] += 1
            return False
        if not 0 < step < FORWARD_JUMP:
            self._start_over()
        return True

    def _follow_frame_clock(self, stamp: float) -> None:
        """With no IMU the frames are the clock. A step back is believed only once the next frame bears it out."""
        suspect, self._suspect = self._suspect, math.nan
        if stamp < self._frames.last_stamp - _BACKWARD_JUMP:
            if suspect < stamp:
                self._start_over()
            else:
                self._suspect = stamp
        self._stamps.append(stamp)

    def _try_start(self, time: float) -> None:
        start = self._start(time) if callable(self._start) else self._start
        if start and not self._busy:
            self._start = None
            self._model.start(start, self._imu.rows, time)
            self._adopt(time)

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
        if self._last_used is None or frame.stamp > self._health.next_frame_by:
            return False
        (motion, last), time = self._last_used, frame.stamp + self._time_offset
        self._estimates.append(estimate := self._estimate(motion.advanced(self._imu.rows, time), time))
        carry_view(last, estimate)
        self.counts["frames_skipped"] += 1
        return True

    def _suit_model(self, frame: Waiting) -> None:
        """With no IMU, frames that come far apart are located one by one. A single gap does not count."""
        photos = frame.tags.photo or (len(self._stamps) > 1 and bool(np.diff(self._stamps).min() > _PHOTO_PERIOD))
        if frame.tags.photo and not self._map.has_image:
            raise IdekfError("with no IMU, photos need a map; set map_file (--map)")
        if self._map.has_image and photos != isinstance(self._model, PhotoModel):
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
            model.update(imu, frame.stamp, to_grey(frame.image() if callable(frame.image) else frame.image), frame.tags)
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
        self._frames.needed_by = self._health.next_frame_by
        self._head = motion and motion.advanced(self._imu.rows, self._imu_time)
        if self._head and not math.isfinite(sum(part.sum() for part in self._head.kinematics())):
            self.counts["numerical_failures"] += 1
            self._restart(None)
            return None
        if motion and self._head and self._readings.heard:
            self._witness.judge(time, motion.advanced(self._imu.rows, time).kinematics(), self._health)
            after = self._head.kinematics()
            self._moving = math.hypot(*after.velocity) > _MOVING
            if before and not isinstance(self._model, PhotoModel):
                self._hand_over(time, before.kinematics(), after, self._health.jumps - jumps, seconds)
        return motion

    def _hand_over(self, time: float, before: Kinematics, after: Kinematics, jumps: int, seconds: float) -> None:
        """A step of the position that glides is no reset. One of the heading stays one."""
        if not self._settings.use_imu:  # nothing has carried it on
            before = before._replace(position=before.position + seconds * before.velocity)
        if self._witness.glides(time, before, after):
            turned = self._settings.use_imu and angle_between(before.map_R_imu, after.map_R_imu) > _TURNED
            self._resets -= jumps - bool(jumps and turned)

    def _report(self, motion: Motion | None, estimator: Estimator | None, time: float) -> None:
        """Make a frame's estimate. The calibration is copied now and then, as other threads may not read the filter."""
        self._estimates.append(estimate := self._estimate(motion, time))
        self._last_used = (motion, estimate) if motion else None
        if motion and estimator:
            estimate.centre, estimate.map_R_camera = estimator.centre(), estimator.camera.mount.map_R_camera()[0]
            if estimate.status == Status.TRACKING and not 0 <= time - self._calibrated_at < _CALIBRATION_PERIOD:
                self._calibration, self._calibrated_at = estimator.calibration(), time
                if not self._mounted:
                    self._calibration = self._calibration._replace(
                        camera=replace(self._calibration.camera, imu_T_camera=None)
                    )

    def _estimate(self, motion: Motion | None, time: float) -> Estimate:
        health, settings = self._health, self._settings
        if motion is None:
            return Estimate.unknown(time, self._resets + health.jumps)
        kinematics = self._witness.blend(time, motion.kinematics())
        sigma = math.sqrt(abs(kinematics.covariance[0, 0] + kinematics.covariance[1, 1]))
        status = health.status(time, sigma, settings.tracking_sigma, settings.lost_sigma)
        resets, gnss = self._resets + health.jumps + self._witness.jumps, self._witness.status
        return Estimate(time, status, *kinematics, resets, health.match, health.time_offset, gnss=gnss)


def kept_keyframes(localizer: Localizer, at_least: int = 1) -> tuple[Atlas, Pinhole] | None:
    """A copy of those that a flight has kept where it had no map, if there are so many. Call it as `preview`."""
    estimator = localizer._model.estimator
    if estimator is None or len(estimator.map.revisit.atlas.sheets) < at_least:
        return None
    return estimator.atlas(), estimator.optics.pinhole


def seen_map(localizer: Localizer) -> ReferenceMap | None:
    """The same as a rough picture."""
    kept = kept_keyframes(localizer)
    return kept and atlas_map(kept[0], range(len(kept[0].sheets)), kept[1], localizer.origin)
