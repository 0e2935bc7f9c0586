"""Watching the inputs for mistakes, and putting right those that the data decide."""

from __future__ import annotations

import logging

import numpy as np

from .._types import Array
from ..estimator import Relief
from ..integrity import Status
from ..maps import ReferenceMap
from ..sensors import Camera, Clocks, ImuHistory, ImuNoise, ImuSample, noise_shown
from ._audit import Audit
from ._estimate import Estimate
from ._heights import HeightUnit
from ._orientation import NOTICE, OrientationFrame
from ._outset import Outset

_MOST_NOTICES = 20
_NOISE_SAMPLES = 30
_NOISIER = (
    "the IMU scatters far more than its file says, so its noise is raised; "
    "a VINS file that holds densities needs Kalibr's names for them"
)
_UNSURE = "the motion has yet to bear out the calibration, or the elevation raster"
_ON_TRIAL = "trying whether the elevation raster is in feet"
_log = logging.getLogger(__name__)


class Inspector:
    """`camera`, `noise` and `map` are those to use. With no `imu`, only the map is watched."""

    def __init__(
        self, camera: Camera, camera_fixed: bool, noise: ImuNoise, reference: ReferenceMap, imu: ImuHistory | None
    ) -> None:
        self.camera, self._camera_fixed, self._is_mended = camera, camera_fixed, False
        self.noise, self._noise_is_judged = noise, False
        self.clocks, self._heights = Clocks(), HeightUnit(reference)
        self._orientation = OrientationFrame(np.asarray(camera.imu_T_camera)[:3, :3])
        self.outset: Outset | None = None
        self.notices: list[str] = []
        self.watch(imu)

    def watch(self, imu: ImuHistory | None) -> None:
        """Begin anew, with these samples."""
        self._imu, self._audit = imu, imu and Audit(self.camera, self._camera_fixed, imu)

    @property
    def map(self) -> ReferenceMap:
        return self._heights.map

    @property
    def faults(self) -> list[str]:
        """Those that it cannot put right."""
        return list(filter(None, [self._audit.check.clock_fault(), *self._audit.faults])) if self._audit else []

    @property
    def objection(self) -> str:
        """Why no pose is to be believed, however well it matches."""
        return _ON_TRIAL if self._heights.is_on_trial else self._audit.objection if self._audit else ""

    @property
    def wants_every_frame(self) -> bool:
        return bool(self._audit and self._audit.wants_every_frame)

    def doubt(self, relief: Relief) -> str:
        """Why a pose is not to be called tracking just yet."""
        return _UNSURE if self._heights.doubts(relief) or (self._audit and self._audit.diagnosis.doubted) else ""

    def sample(self, sample: ImuSample) -> ImuSample:
        """As it should have come."""
        sample = self._orientation.in_enu(ImuSample(self.clocks.sample_time(sample.time), *sample[1:]))
        if self._orientation.is_ned:
            self._notify(NOTICE)
        return sample

    def see_stamp(self, stamp: float) -> bool:
        """Of a frame as it arrives. Returns whether it has shown that one clock has stepped."""
        self._notify(step := self.clocks.see_frame(stamp, self.camera.time_offset))
        if self._audit:
            self._audit.check.add_stamp(self.clocks.frame_stamp(stamp))
        return bool(step)

    def see_frame(self, stamp: float, image: Array, backed: bool) -> None:
        """`backed` is whether the map backs the pose. It may be called without the localizer's lock."""
        if audit := self._audit:
            audit.see(stamp, image, backed)

    def review(self, estimate: Estimate, relief: Relief, imu: Array) -> bool:
        """After a frame. Returns whether one of the three has changed, so that the filter must start again."""
        found, reference = self._audit and self._audit.diagnosis, self.map
        if found and found.camera and not self._is_mended:
            self._notify(f"{found.fault}. This flight carries on with that corrected")
            self.camera, self._is_mended = found.camera, True
            self.watch(self._imu)
            return True
        if not self._noise_is_judged and len(imu) >= _NOISE_SAMPLES:
            stated, self.noise, self._noise_is_judged = self.noise, noise_shown(self.noise, imu[-1000:]), True
            if self.noise != stated:
                self._notify(_NOISIER)
                return True
        self._notify(self._heights.judge(relief, estimate.time))
        if self.outset and estimate.status == Status.TRACKING and reference.has_surface:
            self._notify(text := self.outset.height_fault(estimate, imu))
            self.outset = self.outset if self.outset.is_recent(estimate.time) and not text else None
        return self.map is not reference

    def _notify(self, text: str) -> None:
        if text and text not in self.notices and len(self.notices) < _MOST_NOTICES:
            self.notices.append(text)
            _log.warning("%s", text)
