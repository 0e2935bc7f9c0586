"""RViz's 2D Pose Estimate, as a hint for the search."""

from __future__ import annotations

import logging
import math

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node

from .._errors import IdekfError
from ..files import Setup
from ..localizer import Localizer, hint_radius
from ._common import best_effort
from ._diagnostics import Diagnostics

_log = logging.getLogger(__name__)


class PoseHints:
    def __init__(self, node: Node, setup: Setup, diagnostics: Diagnostics) -> None:
        self._setup, self._diagnostics = setup, diagnostics
        self._localizer: Localizer | None = None
        self._latest: tuple[float, float, float] | None = None
        node.create_subscription(PoseWithCovarianceStamped, "initialpose", self._on_pose, best_effort(1))

    def give_to(self, localizer: Localizer) -> None:
        """The latest hint, and all that follow."""
        self._localizer = localizer
        if self._latest:
            localizer.hint(*self._latest)

    def _on_pose(self, message: PoseWithCovarianceStamped) -> None:
        position, sigma = message.pose.pose.position, math.sqrt(abs(message.pose.covariance[0]))
        try:
            self._setup.map.require_near(position.x, position.y, "the position hint")
        except IdekfError as error:
            self._diagnostics.say(logging.WARNING, str(error))
            return
        self._latest = position.x, position.y, hint_radius(sigma, self._setup.inputs.initial_radius)
        _log.info("2D pose estimate at x %.0f, y %.0f: a search will look within %.0f m of it", *self._latest)
        if self._localizer:
            self._localizer.hint(*self._latest)
