"""Rotations and poses."""

from ._pose import Pose
from ._rotation import about_z, angle_between, exp, facing_as, levelled, quaternion, skew, yaw_of
