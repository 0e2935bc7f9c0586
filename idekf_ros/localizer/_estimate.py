"""What comes out of the localizer."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..estimator import AidStatus
from ..tracking import GnssStatus, Status


@dataclass(slots=True)
class Estimate:
    """The IMU's state in the map frame. While the status is `initializing`, the arrays hold NaN."""

    time: float
    """Seconds, on the IMU's clock."""
    status: Status
    position: Array
    """Metres; (3,)."""
    map_R_imu: Array
    """(3, 3)."""
    velocity: Array
    """m/s along the map's axes; (3,)."""
    angular_velocity: Array
    """rad/s along the IMU's axes, less the bias; (3,)."""
    covariance: Array
    """Of position, rotation about the map's axes, and velocity; (9, 9)."""
    resets: int = 0
    """How often the pose has jumped."""
    match: float = 0.0
    """The latest frame's correlation with the map, up to 1."""
    time_offset: float = 0.0
    """Seconds to add to a frame's stamp to get the IMU's time of the exposure."""
    centre: Array | None = None
    """The ground at the middle of the picture, in metres; (3,). Only the estimates of frames have it (se3)."""
    gnss: GnssStatus = GnssStatus.NONE
    map_R_camera: Array | None = None
    """Of the camera's optical axes, on a gimbal too; (3, 3). It comes with `centre`."""
    frame_id: int | None = None
    """What `add_frame` returned for the frame, if this is a frame's estimate."""
    innovations: tuple[AidStatus, ...] = ()
    """What became of each measurement since the frame before. Only the estimates of frames have them."""
    protection_horizontal: float = math.nan
    """Metres that the horizontal error stays within, for all but one pose in 100,000. The planar model has none."""
    protection_vertical: float = math.nan
    """The same for the error of z."""

    @classmethod
    def unknown(cls, time: float, resets: int) -> Estimate:
        vector, rotation, covariance = (np.full(shape, np.nan) for shape in (3, (3, 3), (9, 9)))
        return cls(time, Status.INITIALIZING, vector, rotation, vector, vector, covariance, resets)
