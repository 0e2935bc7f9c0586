"""Plain values from anything shaped like a ROS message, be it live or from a bag."""

from __future__ import annotations

from typing import Any

from ._imu import ImuSample


def stamp_of(message: Any) -> float:
    """The header's stamp in seconds."""
    stamp = message.header.stamp
    return float(stamp.sec + stamp.nanosec * 1e-9)


def imu_sample(message: Any) -> ImuSample:
    """A `sensor_msgs/Imu`."""
    w, a, q = message.angular_velocity, message.linear_acceleration, message.orientation
    # A driver without an orientation should mark it with -1, but many leave the default identity.
    absent = message.orientation_covariance[0] == -1 or q.x == q.y == q.z == 0
    return ImuSample(stamp_of(message), (w.x, w.y, w.z), (a.x, a.y, a.z), None if absent else (q.x, q.y, q.z, q.w))
