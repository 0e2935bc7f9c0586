"""A pose from GNSS and the IMU, until the map is found.

The height above the ground is not known yet, so the camera is of no use. Nor is the heading known without a compass,
and an EKF cannot start from any. So several filters start from different ones, and the first accelerations pick one.
"""

from __future__ import annotations

import math

import numpy as np

from .._types import Array
from ..estimator import ATTITUDE, COMPASS_SIGMA, POSITION, VELOCITY, Estimator, Motion, Rig, Start, heading_rotation
from ..geometry import about_z, levelled, yaw_of
from ..sensors import Heading, MapFix, is_at_rest, vertical
from ._status import Health
from ._thresholds import GNSS_VALIDITY
from ._tracker import sensor_health

_HEADINGS = 6
_TILT = 0.2  # radians
_VELOCITY = (15.0, 15.0, 3.0)  # m/s
_GEOID = 110.0  # m; no height datum lies further from the ellipsoid
_RESTING_SPEED = 1.0  # m/s
_OVERTAKEN, _REFUTED = 6.0, 30.0  # of misfit, which is twice a log likelihood
_SAME_HEADING = 0.15  # radians


class GnssStart:
    def __init__(self, rig: Rig, imu: Array, fix: MapFix, time: float) -> None:
        use_imu, heading = rig.settings.use_imu, rig.readings.latest(Heading, time, 0.5)
        level = levelled(vertical(imu, time) if use_imu else rig.up)
        rotations = [about_z(math.tau * k / _HEADINGS) @ level for k in range(_HEADINGS if use_imu else 1)]
        z, z_sigma = _first_height(rig, fix, use_imu and is_at_rest(imu, time))
        yaw_sigma = COMPASS_SIGMA if heading else math.pi / _HEADINGS if use_imu else math.pi / math.sqrt(3)
        self._filters = []
        for rotation in [heading_rotation(heading)] if heading else rotations:
            estimator = Estimator(rig, time, Start(np.append(fix.position[:2], z), rotation))
            estimator.witnessed_at, covariance = -math.inf, estimator.state.covariance
            covariance[POSITION, POSITION] = np.diag([10 * fix.sigmas[0] + _VELOCITY[0]] * 2 + [z_sigma]) ** 2
            covariance[ATTITUDE, ATTITUDE] = np.diag([_TILT, _TILT, yaw_sigma]) ** 2
            covariance[VELOCITY, VELOCITY] = np.diag(_VELOCITY) ** 2
            self._filters.append(estimator)
        self._jumps = 0

    @property
    def estimator(self) -> Estimator:
        """The likeliest, short of flitting between equals."""
        return self._filters[0]

    def advance(self, imu: Array, time: float) -> None:
        for estimator in self._filters:
            estimator.advance(imu, time)
        best = min(self._filters, key=lambda each: each.gnss.misfit)
        if self.estimator.gnss.misfit > best.gnss.misfit + _OVERTAKEN:
            self._filters.sort(key=lambda each: each.gnss.misfit)
            self._jumps += 1
        self._filters[1:] = [
            other
            for other in self._filters[1:]
            if other.gnss.misfit < best.gnss.misfit + _REFUTED and abs(self._turn_to(other)) > _SAME_HEADING
        ]

    def health(self) -> Health:
        return sensor_health(self.estimator)._replace(time_offset=self.estimator.camera.time_offset, jumps=self._jumps)

    def motion(self) -> Motion:
        misfits = np.array([each.gnss.misfit for each in self._filters])
        weights, spread = np.exp((misfits.min() - misfits) / 2), np.zeros((9, 9))
        for weight, other in zip(weights / weights.sum(), self._filters, strict=True):
            apart = other.state.mean[:9] - self.estimator.state.mean[:9]
            apart[5] = self._turn_to(other)
            spread += weight * np.outer(apart, apart)
        return self.estimator.motion.snapshot(np.zeros_like(self.estimator.state.mean), spread)

    def _turn_to(self, other: Estimator) -> float:
        return yaw_of(other.state.rotation(ATTITUDE) @ self.estimator.state.rotation(ATTITUDE).T)


def first_fix(rig: Rig, time: float) -> MapFix | None:
    """One to start from, unless the map has contradicted the receiver."""
    return None if rig.readings.gnss_refused else rig.readings.latest(MapFix, time, GNSS_VALIDITY / 2)


def _first_height(rig: Rig, fix: MapFix, is_steady: bool) -> tuple[float, float]:
    """z and its sigma. The receiver's datum is not the map's, so a drone at rest is better put on the ground."""
    reference, highest = rig.optics.map, rig.settings.max_height
    if not reference.has_image:  # then the receiver's datum is the frame's
        return float(np.nan_to_num(fix.position[2])), float(fix.sigmas[2])
    ground = reference.ground(*fix.position[:2])
    above = fix.position[2] - ground
    earliest = rig.readings.between(MapFix, fix.time - 2.0, fix.time)[0]
    at_rest = is_steady and math.dist(earliest.position[:2], fix.position[:2]) <= _RESTING_SPEED * (
        fix.time - earliest.time
    )
    if reference.has_surface and above > -_GEOID:
        return ground if at_rest and above < _GEOID else ground + max(above, 0.0), _GEOID / 2
    return ground + (above if 0 < above < highest and not at_rest else 0.0), highest / 2
