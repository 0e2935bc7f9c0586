"""An IMU's own orientation, which ROS has in east-north-up and many drivers in north-east-down."""

from __future__ import annotations

import math

from .._types import Array
from ..sensors import UP, ImuSample

NOTICE = "the IMU's orientation is in north-east-down (NED), so it is converted"
_VOTES = 200  # samples; a loop in the air must not change the verdict


class OrientationFrame:
    """In NED, the orientation has the camera looking up while the accelerometer has it looking down."""

    def __init__(self, imu_R_camera: Array) -> None:
        self._axis, self._votes = imu_R_camera[:, 2].tolist(), 0

    @property
    def is_ned(self) -> bool:
        return self._votes > 0

    def in_enu(self, sample: ImuSample) -> ImuSample:
        if sample.orientation is None:
            return sample
        if abs(self._votes) < _VOTES:
            up, force = (
                sum(a * b for a, b in zip(self._axis, v, strict=True)) for v in (sample.row()[UP], sample.accel)
            )
            self._votes += 1 if up > 0 > force else -1 if math.isfinite(up) else 0
        if not self.is_ned:
            return sample
        x, y, z, w = (part * math.sqrt(0.5) for part in sample.orientation)
        return sample._replace(orientation=(w + z, w - z, y - x, -x - y))
