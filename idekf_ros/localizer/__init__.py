"""The timeline: IMU samples and frames in, poses out. It imports no ROS and opens no files."""

from ..estimator import Calibration, Settings, Start
from ..integrity import GnssStatus, Status
from ._estimate import Estimate
from ._kept import kept_keyframes, seen_map
from ._localizer import Localizer
from ._queue import RecentFrames

__all__ = ["Calibration", "Estimate", "GnssStatus", "Localizer", "Settings", "Start", "Status"]
