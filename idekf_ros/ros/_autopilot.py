"""What goes to an autopilot, and when."""

from __future__ import annotations

from typing import Any

from nav_msgs.msg import Odometry
from rclpy.node import Node

from ..files import NodeSettings
from ..localizer import Estimate, Status
from ._body import BodyState
from ._mavlink import MavlinkSender
from ._outputs import Pace, odometry_message


class Autopilot:
    def __init__(self, node: Node, settings: NodeSettings) -> None:
        self._pace, self._message, self._vouched = Pace(settings.autopilot_rate), Odometry(), False
        self._resets = 0
        self._mavlink = MavlinkSender(settings) if settings.autopilot == "mavlink" else None
        self._mavros = (
            node.create_publisher(Odometry, "mavros/odometry/out", 10) if settings.autopilot == "mavros" else None
        )

    def offer(self, stamp: Any, estimate: Estimate, state: BodyState) -> None:
        """Send a pose if it is fit to fly on. A starting pose is not, until a frame has borne out its motion."""
        carried_on = self._vouched and estimate.status == Status.INERTIAL and estimate.resets == self._resets
        self._vouched, self._resets = (
            carried_on or estimate.status in (Status.TRACKING, Status.ODOMETRY),
            estimate.resets,
        )
        if not self._vouched or not self._pace.due(estimate.time):
            return
        if self._mavlink:
            self._mavlink.send(estimate, state)
        if self._mavros:
            # MAVROS converts by looking up map_ned and base_link_frd, which it publishes under just these names.
            self._mavros.publish(odometry_message(state, stamp, "map", "base_link", self._message))

    def close(self) -> None:
        if self._mavlink:
            self._mavlink.close()
