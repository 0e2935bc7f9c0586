"""Talking to an autopilot directly. It needs pymavlink, and no ROS."""

from ._link import MavlinkLink
