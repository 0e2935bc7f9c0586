"""The se3 model with no map: one tracker, and the keyframes that it keeps."""

from __future__ import annotations

import logging
import math
from concurrent.futures import Executor

import numpy as np

from .._types import Array
from ..alignment import LOWEST
from ..estimator import (
    ATTITUDE,
    COMPASS_SIGMA,
    POSITION,
    VELOCITY,
    Estimator,
    Frame,
    Motion,
    Rig,
    Start,
    heading_rotation,
)
from ..geometry import levelled
from ..sensors import TIME, FrameTags, Heading, RangeSample, is_at_rest, vertical
from ._finder import FIRST_VERTICAL, Finder
from ._homing import Homing
from ._ranging import Ranging, ScaleWatch
from ._status import Health, Verdict
from ._thresholds import GNSS_VALIDITY
from ._tracker import Tracker
from ._unmapped import GnssStart, first_fix

_GROUND_DOUBT = 0.2  # of the height above a stated ground
_GNSS_PATIENCE = 1.1  # seconds that a start waits for a fix, unless that is to be fused
_TILT = 0.2  # radians
_VELOCITY = (12.0, 12.0, 2.0)  # m/s
_PAD = 0.3  # metres from the body down to the ground
_OUT_OF_SIGHT = -1e3  # likewise: overhead, so that no view is made until it has been ranged
_PLACED = 0.02  # radians
_MAPLESS = {Verdict.OUTSIDE: Verdict.NEW_GROUND, Verdict.MISMATCH: Verdict.CHANGED_GROUND}
_log = logging.getLogger(__name__)


class MaplessModel:
    """See `Model`. If it `awaits_start`, it makes no frame of its own meanwhile."""

    def __init__(self, rig: Rig, executor: Executor | None, awaits_start: bool, is_restart: bool) -> None:
        self._rig, self._awaits_start, self._homing = rig, awaits_start, Homing(rig, executor)
        self._finder: Finder | None = Finder(rig, None)  # for its strip, until the ground has been ranged
        self._ranging, self._is_restart = Ranging(), is_restart
        self._watch: ScaleWatch | None = None
        self._tracker: Tracker | None = None
        self._by_gnss: GnssStart | None = None
        self._first_time, self._jumps, self._on_pad = math.inf, 0, False
        self._is_placed_by_gnss = False

    @property
    def health(self) -> Health:
        source = self._tracker or self._by_gnss
        health = source.health() if source else Health(time_offset=self._rig.camera.time_offset)
        verdict = _MAPLESS.get(health.verdict, health.verdict) if self._tracker else Verdict.UNPLACED
        return health._replace(verdict=verdict, jumps=health.jumps + self._jumps)

    @property
    def estimator(self) -> Estimator | None:
        return self._tracker.estimator if self._tracker else None

    def start(self, start: Start, imu: Array, time: float) -> None:
        estimator, settings = Estimator(self._rig, time, start), self._rig.settings
        if settings.ground_height_sigma:
            estimator.terrain.doubt_ground(_GROUND_DOUBT * estimator.height())
        if not settings.use_heading and settings.gnss_use != "fuse":  # it defines the frame
            estimator.state.covariance[[0, 1, 2, 5], [0, 1, 2, 5]] = 0.0
        self._tracker = self._track(estimator)
        self._on_pad, self._finder = True, None if estimator.height() > LOWEST else self._finder

    def hint(self, x: float, y: float, radius: float) -> None:
        """There is no map to search."""

    def advance(self, imu: Array, time: float) -> None:
        if not (self._tracker or self._by_gnss or self._awaits_start):
            self._begin(imu, time)
        if source := self.estimator or self._by_gnss:
            source.advance(imu, time)

    def motion(self) -> Motion | None:
        source = self._tracker or self._by_gnss
        return source.motion() if source else None

    def update(self, imu: Array, stamp: float, image: Array, tags: FrameTags) -> None:
        with self._rig.optics.watch("prepare frame"):
            frame = Frame(self._rig, stamp, image, tags)
        if not self._tracker:
            self.advance(imu, stamp + self._rig.camera.time_offset)
        if self._tracker:
            self._tracker.update(imu, frame)
            if self._watch:
                self._watch_scale(imu, frame, self._watch, self._tracker)
            self._release_gnss(self._tracker.estimator)
        with self._rig.optics.watch("search"):
            if self._finder:
                self._range(imu, frame, self._finder)
            elif self._tracker and self._rig.settings.use_revisits:
                self._homing.update(imu, frame, self._tracker)

    def preview(self) -> tuple[Array, Array] | None:
        return self._tracker.preview() if self._tracker else None

    def _begin(self, imu: Array, time: float) -> None:
        """From GNSS if there is any; else the first pose, levelled, is the frame."""
        rig, use, self._first_time = self._rig, self._rig.settings.gnss_use, min(self._first_time, time)
        if rig.settings.use_imu and time - imu[0, TIME] < FIRST_VERTICAL:
            return
        if fix := first_fix(rig, time):
            self._by_gnss, self._is_placed_by_gnss = GnssStart(rig, imu, fix, time - 1e-3), True
            return
        if use == "fuse" or (use == "hint" and time < self._first_time + _GNSS_PATIENCE):
            return
        heading, reference = rig.readings.latest(Heading, time, 0.5), rig.optics.map
        if self._is_restart and reference.origin:
            _log.warning("starting again with no map and no GNSS, so the pose is no longer georeferenced")
            reference.origin = None
        if heading or not reference.origin:  # a frame with a place on the Earth needs north too
            self._begin_here(imu, time, heading)

    def _begin_here(self, imu: Array, time: float, heading: Heading | None) -> None:
        rig, use_imu = self._rig, self._rig.settings.use_imu
        map_R_imu = heading_rotation(heading) if heading else levelled(vertical(imu, time) if use_imu else rig.up)
        estimator = Estimator(rig, time, Start(np.zeros(3), map_R_imu))
        covariance = estimator.state.covariance
        covariance[POSITION, POSITION], covariance[VELOCITY, VELOCITY] = 0.0, np.diag(_VELOCITY) ** 2
        covariance[ATTITUDE, ATTITUDE] = np.diag([_TILT, _TILT, COMPASS_SIGMA * bool(heading)]) ** 2
        self._on_pad = use_imu and is_at_rest(imu, time)
        self._tracker, below = self._track(estimator), rig.readings.latest(RangeSample, time, 0.5)
        stated = 0.0 if self._is_restart else estimator.height()  # ground_height holds for the first start alone
        if (drop := below.distance if below else stated) > LOWEST:
            estimator.terrain.put_ground(np.zeros(3), drop, _GROUND_DOUBT * drop)
            self._finder = None
        else:
            estimator.terrain.put_ground(np.zeros(3), _PAD if self._on_pad or below else _OUT_OF_SIGHT, _PAD)

    def _range(self, imu: Array, frame: Frame, finder: Finder) -> None:
        estimator = self._by_gnss.estimator if self._by_gnss else self.estimator
        finder.see(imu, frame, frame.image.is_blank(self._rig.settings.min_contrast), None)
        if estimator is None:
            return
        by_gnss = estimator.state.time < estimator.gnss.used_at + GNSS_VALIDITY
        if self._on_pad and estimator.terrain.geometry:  # it has climbed from there
            self._finder = None
        elif launch := self._ranging.launch(estimator, finder.strip, frame, by_gnss):
            self._watch = ScaleWatch(launch, frame.stamp)
            self._launch(imu, self._watch)
            self._finder = self._by_gnss = None

    def _launch(self, imu: Array, watch: ScaleWatch) -> None:
        self._jumps, estimator = self.health.jumps + 1, watch.launch.estimator(self._rig)
        self._tracker = self._track(estimator)
        estimator.gnss.fused |= self._is_placed_by_gnss
        estimator.witnessed_at, self._tracker.stretch = -math.inf, watch.stretch(estimator)
        for frame in watch.frames:
            self._tracker.update(imu, frame)

    def _watch_scale(self, imu: Array, frame: Frame, watch: ScaleWatch, tracker: Tracker) -> None:
        if watch.wants_relaunch(tracker.estimator, frame):
            self._launch(imu, watch)
        tracker.stretch, self._watch = watch.stretch(tracker.estimator), None if watch.is_done else watch

    def _track(self, estimator: Estimator) -> Tracker:
        estimator.gnss.fused = self._rig.settings.gnss_use == "fuse"
        return Tracker(estimator, validated=True)

    def _release_gnss(self, estimator: Estimator) -> None:
        """As a mere hint it has served once it has placed the frame, heading and all."""
        if self._rig.settings.gnss_use == "hint" and estimator.state.covariance[5, 5] < _PLACED**2:
            estimator.gnss.fused = False
