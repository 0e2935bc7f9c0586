"""Which poses an autopilot may fly on, and the MAVLink link to it. None of this needs ROS."""

from ._body import BodyState, SmoothOdometry, body_state
from ._fitness import USABLE, Fitness
