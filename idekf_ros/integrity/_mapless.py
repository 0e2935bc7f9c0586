"""The se3 model with no map: one tracker, and the keyframes that it keeps."""

from __future__ import annotations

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
from ..sensors import TIME, FrameTags, Heading, MapFix, RangeSample, vertical
from ._finder import FIRST_VERTICAL, Finder
from ._homing import Homing
from ._ranging import Ranging
from ._status import Health, Verdict
from ._thresholds import GNSS_VALIDITY
from ._tracker import Tracker
from ._unmapped import GnssStart, is_at_rest

_GROUND_DOUBT = 0.2  # of the height above a stated ground
_GNSS_PATIENCE = 1.1  # seconds that a start waits for a fix, unless that is to be fused
_TILT = 0.2  # radians
_VELOCITY = (12.0, 12.0, 2.0)  # m/s
_PAD = 0.3  # metres from the body down to the ground
_OUT_OF_SIGHT = -1e3  # likewise: overhead, so that no view is made until it has been ranged
_MAPLESS = {Verdict.OUTSIDE: Verdict.NEW_GROUND, Verdict.MISMATCH: Verdict.CHANGED_GROUND}


class MaplessModel:
    """See `Model`. If it `awaits_start`, it makes no frame of its own meanwhile."""

    def __init__(self, rig: Rig, executor: Executor | None, awaits_start: bool) -> None:
        self._rig, self._awaits_start, self._homing = rig, awaits_start, Homing(rig, executor)
        self._finder: Finder | None = Finder(rig, None)  # for its strip, until the ground has been ranged
        self._ranging = Ranging()
        self._tracker: Tracker | None = None
        self._by_gnss: GnssStart | None = None
        self._first_time, self._jumps, self._on_pad = math.inf, 0, False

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
        self._track(estimator)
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

    def preview(self) -> tuple[Array, Array] | None:
        return self._tracker.preview() if self._tracker else None

    def update(self, imu: Array, stamp: float, image: Array, tags: FrameTags) -> None:
        with self._rig.optics.watch("prepare frame"):
            frame = Frame(self._rig, stamp, image, tags)
        if not self._tracker:
            self.advance(imu, stamp + self._rig.camera.time_offset)
        if self._tracker:
            self._tracker.update(imu, frame)
        with self._rig.optics.watch("search"):
            if self._finder:
                self._range(imu, frame, self._finder)
            elif self._tracker and self._rig.settings.use_revisits:
                self._homing.update(imu, frame, self._tracker)

    def _begin(self, imu: Array, time: float) -> None:
        """From GNSS if there is any; else the first pose, levelled, is the frame."""
        rig, settings, self._first_time = self._rig, self._rig.settings, min(self._first_time, time)
        if settings.use_imu and time - imu[0, TIME] < FIRST_VERTICAL:
            return
        if fix := rig.readings.latest(MapFix, time, GNSS_VALIDITY / 2):
            self._by_gnss = GnssStart(rig, imu, fix, time - 1e-3)
            return
        heading, use = rig.readings.latest(Heading, time, 0.5), settings.gnss_use
        if rig.optics.map.origin and not heading and use != "off":
            return  # a frame with a place on the Earth needs north too
        if use == "off" or (use == "hint" and time > self._first_time + _GNSS_PATIENCE):
            level = levelled(vertical(imu, time) if settings.use_imu else rig.up)
            estimator = Estimator(rig, time, Start(np.zeros(3), heading_rotation(heading) if heading else level))
            covariance = estimator.state.covariance
            covariance[POSITION, POSITION], covariance[VELOCITY, VELOCITY] = 0.0, np.diag(_VELOCITY) ** 2
            covariance[ATTITUDE, ATTITUDE] = np.diag([_TILT, _TILT, COMPASS_SIGMA * bool(heading)]) ** 2
            self._on_pad = settings.use_imu and is_at_rest(imu, time)
            self._track(estimator)
            below = rig.readings.latest(RangeSample, time, 0.5)
            drop = below.distance if below else estimator.height()  # as ground_height has it
            if drop > LOWEST:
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
        elif self._ranging.settles(estimator, finder.strip, frame, by_gnss):
            self._jumps = self.health.jumps + 1
            self._track(estimator)
            self._finder = self._by_gnss = None

    def _track(self, estimator: Estimator) -> None:
        estimator.gnss.fused = self._rig.settings.gnss_use == "fuse"
        estimator.state.take_corrections()
        self._tracker = Tracker(estimator, validated=True)
