"""Rotations and poses."""

from ._pose import Pose
from ._rotation import about_z, angle_between, exp, levelled, quaternion, skew, yaw_of
