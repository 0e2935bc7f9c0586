"""Readers for calibrations, maps and settings."""

from ._calibration import read_camera, read_imu
from ._config import read_settings
from ._mapfile import open_map

__all__ = ["open_map", "read_camera", "read_imu", "read_settings"]
