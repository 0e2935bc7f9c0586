"""What the sensors with readings of their own have in common: a pace, a gate, and being dropped for failing it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from ...sensors import NAMES
from .._fusion import Measurement
from .._platform import Platform

_PATIENCE = 3.0  # seconds by which refusals may outlast good readings
_FIRST_BAN, _LONGEST_BAN = 10.0, 120.0  # seconds


class Sensor(ABC):
    """It is made from a `Platform`, to whose state it may add blocks, and is asked whenever that has advanced."""

    kind: ClassVar[type]
    period: ClassVar[float] = 0.25
    """Seconds between uses; errors change more slowly, so more would say nothing new."""

    def __init__(self, platform: Platform) -> None:
        self._platform, self._state = platform, platform.state
        self._asked_at = self._banned_until = -math.inf
        self._refused_for = 0.0
        self._ban = _FIRST_BAN

    @property
    def fault(self) -> str:
        """Why it is not used; empty if it is."""
        banned = self._state.time < self._banned_until
        return f"the {NAMES[self.kind]} disagrees with the camera and the IMU, so it is not used" if banned else ""

    def measure(self) -> None:
        """Offer what it has read up to the state's time, if that is new."""
        time = self._state.time
        if time < max(self._asked_at + self.period, self._banned_until):
            return
        seconds = min(time - self._asked_at, _LONGEST_BAN)
        self._asked_at = time
        if (measurement := self._read(seconds)) is None:
            return
        fused = self._platform.fusion.offer(measurement)
        self._refused_for = max(self._refused_for + (-self.period if fused else self.period), 0.0)
        if self._refused_for > _PATIENCE:
            self._banned_until = time + self._ban
            self._ban = min(2 * self._ban, _LONGEST_BAN)
            self._refused_for = _PATIENCE / 2
            self._forget()

    @abstractmethod
    def _read(self, seconds: float) -> Measurement | None:
        """Let its own states move on by `seconds`, and give its latest readings as a measurement."""

    def _forget(self) -> None:  # noqa: B027
        """Give up what has been learned of its errors, since they may have stepped."""
