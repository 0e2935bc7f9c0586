"""Where to search, as RViz or a receiver has it. A hint only narrows the search, so a bad one cannot move a pose."""

from __future__ import annotations

import logging
import math

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node

from .._errors import IdekfError
from ..files import Setup, hint_radius
from ..localizer import Localizer
from ..sensors import Fix
from ._common import best_effort
from ._diagnostics import Diagnostics

_log = logging.getLogger(__name__)


class Hints:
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

    def take_fix(self, fix: Fix) -> None:
        if (origin := self._setup.map.origin) and (not self._localizer or self._localizer.trusts_gnss):
            self._take(*origin.to_map(fix.latitude, fix.longitude, 0.0)[:2], fix.horizontal_sigma)

    def _on_pose(self, message: PoseWithCovarianceStamped) -> None:
        position = message.pose.pose.position
        if hint := self._take(position.x, position.y, math.sqrt(abs(message.pose.covariance[0]))):
            _log.info("2D pose estimate at x %.0f, y %.0f: a search will look within %.0f m of it", *hint)

    def _take(self, x: float, y: float, sigma: float) -> tuple[float, float, float] | None:
        try:
            self._setup.map.require_near(x, y, "the position hint")
        except IdekfError as error:
            self._diagnostics.say(logging.WARNING, str(error))
            return None
        self._latest = x, y, hint_radius(sigma, self._setup.inputs)
        if self._localizer:
            self._localizer.hint(*self._latest)
        return self._latest
