"""From the filter's state to what is published: the status, the blend with GNSS, the resets and the calibration."""

from __future__ import annotations

import math
from dataclasses import replace

from .._types import Array
from ..estimator import Calibration, Estimator, Kinematics, Motion, Settings
from ..geometry import angle_between
from ..integrity import Health, Status, Witness
from ..sensors import Readings
from ._estimate import Estimate, carry_view
from ._inspector import Inspector

_CALIBRATION_PERIOD = 0.5  # seconds
_TURNED = 0.2  # radians


class Reporter:
    """Call it under the localizer's lock. `mounted` is whether the user's calibration has a mounting."""

    def __init__(self, settings: Settings, inspector: Inspector, readings: Readings, mounted: bool) -> None:
        self._settings, self._inspector, self._mounted = settings, inspector, mounted
        self.witness = Witness(readings, settings)
        self.calibration: Calibration | None = None
        self.last_tracked: Array | None = None
        """The position at the latest frame that was `tracking`; (3,)."""
        self._resets, self._calibrated_at = -1, -math.inf
        self._estimates: list[Estimate] = []  # kept here, so that a bad frame loses none made before it
        self._last_used: tuple[Motion, Estimate] | None = None  # of the latest frame that went through the filter

    def restart(self, ended: Health, readings: Readings) -> None:
        """For each new filter, the first too. The count of resets goes on from that of the one that has `ended`."""
        self._resets += 1 + ended.jumps + self.witness.jumps
        self.witness, self._last_used = Witness(readings, self._settings), None

    def estimate(self, motion: Motion | None, time: float, health: Health) -> Estimate:
        if motion is None:
            return Estimate.unknown(time, self._resets + health.jumps)
        kinematics = self.witness.blend(time, motion.kinematics())
        sigma = math.sqrt(abs(kinematics.covariance[0, 0] + kinematics.covariance[1, 1]))
        status = health.status(time, sigma, self._settings.tracking_sigma, self._settings.lost_sigma)
        if self._inspector.objection:
            status = Status.LOST
        elif status is Status.TRACKING and self._inspector.doubt(health.relief):
            status = Status.ODOMETRY
        resets, gnss = self._resets + health.jumps + self.witness.jumps, self.witness.status
        return Estimate(time, status, *kinematics, resets, health.match, health.time_offset, gnss=gnss)

    def add_used(self, motion: Motion | None, time: float, health: Health, estimator: Estimator | None) -> Estimate:
        """Keep the estimate of a frame that went through the filter."""
        self._estimates.append(estimate := self.estimate(motion, time, health))
        self._last_used = (motion, estimate) if motion else None
        if motion and estimator:
            estimate.centre, estimate.map_R_camera = estimator.centre(), estimator.camera.mount.map_R_camera()[0]
        if estimate.status is Status.TRACKING:
            self.last_tracked = estimate.position
            if estimator and not 0 <= time - self._calibrated_at < _CALIBRATION_PERIOD:
                self._copy_calibration(estimator, time)
        return estimate

    def add_skipped(self, imu: Array, time: float, health: Health) -> bool:
        """Keep that of a frame that did not, carried on from the last that did. Returns False if there is none."""
        if self._last_used is None:
            return False
        motion, last = self._last_used
        self._estimates.append(estimate := self.estimate(motion.advanced(imu, time), time, health))
        carry_view(last, estimate)
        return True

    def take(self) -> list[Estimate]:
        """Those of the frames since the last call."""
        estimates, self._estimates = self._estimates, []
        return estimates

    def hand_over(self, time: float, before: Kinematics, after: Kinematics, jumps: int, seconds: float) -> None:
        """A step of the position that glides is no reset. One of the heading stays one."""
        if not self._settings.use_imu:  # nothing has carried it on
            before = before._replace(position=before.position + seconds * before.velocity)
        if self.witness.glides(time, before, after):
            turned = self._settings.use_imu and angle_between(before.map_R_imu, after.map_R_imu) > _TURNED
            self._resets -= jumps - bool(jumps and turned)

    def _copy_calibration(self, estimator: Estimator, time: float) -> None:
        """Other threads may not read the filter."""
        found = estimator.calibration()
        self.calibration = found if self._mounted else found._replace(camera=replace(found.camera, imu_T_camera=None))
        self._calibrated_at = time
