"""Cameras, IMU samples and images as plain values."""

from ._camera import Camera
from ._imu import ImuNoise, ImuSample

__all__ = ["Camera", "ImuNoise", "ImuSample"]
