"""The estimator: IMU samples and frames in, poses out. It imports no ROS and opens no files."""

from ._estimate import Estimate, Start, Status
from ._localizer import Localizer
from ._settings import Settings

__all__ = ["Estimate", "Localizer", "Settings", "Start", "Status"]
