"""The timeline: IMU samples and frames in, poses out. It imports no ROS and opens no files."""

from ..estimator import Calibration, Settings, Start
from ..integrity import GnssStatus, Status
from ._estimate import Estimate
from ._localizer import Localizer, kept_keyframes, seen_map
from ._queue import RecentFrames

__all__ = ["Calibration", "Estimate", "GnssStatus", "Localizer", "Settings", "Start", "Status"]
