"""What the sensors with readings of their own have in common: a pace, a gate, and being dropped for failing it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from ...sensors import NAMES
from .._platform import Platform
from .._state import Rows

_GATE = 4.0  # sigmas
_PATIENCE = 3.0  # seconds by which refusals may outlast good readings
_FIRST_BAN, _LONGEST_BAN = 10.0, 120.0  # seconds


class Sensor(ABC):
    """It is made from a `Platform`, to whose state it may add blocks, and is asked whenever that has advanced."""

    kind: ClassVar[type]
    period: ClassVar[float] = 0.25
    """Seconds between uses; errors change more slowly, so more would say nothing new."""

    def __init__(self, platform: Platform) -> None:
        self._platform, self._state, self._readings = platform, platform.state, platform.rig.readings
        self._asked_at = self._banned_until = -math.inf
        self._refused_for, self._ban = 0.0, _FIRST_BAN

    @property
    def fault(self) -> str:
        """Why it is not used; empty if it is."""
        banned = self._state.time < self._banned_until
        return f"the {NAMES[self.kind]} disagrees with the camera and the IMU, so it is not used" if banned else ""

    def measure(self) -> Rows | None:
        """What it knows at the state's time, if that is new and passes the gate."""
        time = self._state.time
        if time < max(self._asked_at + self.period, self._banned_until):
            return None
        seconds, self._asked_at = min(time - self._asked_at, _LONGEST_BAN), time
        if (rows := self._rows(seconds)) is None:
            return None
        refused = self._state.surprise(rows) > _GATE**2
        self._refused_for = max(self._refused_for + (self.period if refused else -self.period), 0.0)
        if self._refused_for > _PATIENCE:
            self._banned_until, self._ban = time + self._ban, min(2 * self._ban, _LONGEST_BAN)
            self._refused_for = _PATIENCE / 2
            self._forget()
        return None if refused else rows

    @abstractmethod
    def _rows(self, seconds: float) -> Rows | None:
        """Let its own states move on by `seconds`, and give its latest readings as a measurement."""

    def _forget(self) -> None:  # noqa: B027
        """Give up what has been learned of its errors, since they may have stepped."""
