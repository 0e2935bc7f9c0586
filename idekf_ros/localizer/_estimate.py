"""What goes into the localizer besides measurements, and what comes out."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from .._types import Array


class Status(str, Enum):
    """What backs an estimate."""

    INITIALIZING = "initializing"
    """There is no pose yet."""
    TRACKING = "tracking"
    """The map backs this pose."""
    ODOMETRY = "odometry"
    """Keyframes alone: good velocity, drifting position."""
    INERTIAL = "inertial"
    """The IMU alone."""
    LOST = "lost"
    """Too uncertain to use, or from a starting pose that the map contradicts."""

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True)
class Start:
    """The IMU's starting state in the map frame: metres (3,), a rotation (3, 3), and m/s (3,)."""

    position: Array
    map_R_imu: Array
    velocity: Array = field(default_factory=lambda: np.zeros(3))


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

    @classmethod
    def unknown(cls, time: float, resets: int) -> Estimate:
        vector, rotation, covariance = (np.full(shape, np.nan) for shape in (3, (3, 3), (9, 9)))
        return cls(time, Status.INITIALIZING, vector, rotation, vector, vector, covariance, resets)


class Health(NamedTuple):
    """Until when each kind of measurement vouches for the pose, and what the latest one showed."""

    map_until: float = -math.inf
    keyframe_until: float = -math.inf
    match: float = 0.0
    time_offset: float = 0.0
    jumps: int = 0
    reason: str = "no frame has been used yet"
    """Why the latest frame did not match the map; empty if it did."""
    refuted: bool = False
    """The map has contradicted the starting pose, and has never borne it out."""

    def status(self, time: float, sigma: float, tracking_sigma: float, lost_sigma: float) -> Status:
        """The status at `time` of a pose with this horizontal sigma."""
        if self.refuted or not sigma <= lost_sigma:
            return Status.LOST
        if time <= self.map_until and sigma <= tracking_sigma:
            return Status.TRACKING
        return Status.ODOMETRY if time <= max(self.keyframe_until, self.map_until) else Status.INERTIAL
