"""What to believe: one bank of scored hypotheses, the monitors, and the status that follows from them."""

from ._gnss_monitor import GnssMonitor
from ._protection import RISK, SIGMAS, Protection
from ._status import INCONSISTENT, REASONS, GnssStatus, Health, Status
from ._thresholds import GNSS_VALIDITY
from ._tracker import Tracker
