"""`reset_counter`, raised so that the autopilot cannot miss it."""

from __future__ import annotations

import math
import secrets

_BURST = 0.3  # seconds
_LONGEST = 10.0  # seconds; by then an autopilot has given up its own position anyway


class ResetCounter:
    """ArduPilot marks only the first pose after a change, and of poses that come in a bunch it keeps the last.

    So after a jump every message has a new count, for a moment longer than the link takes to echo. Times are stamps.
    """

    def __init__(self) -> None:
        self.value = secrets.randbelow(256)  # unlike that of the process before
        self._since = self._until = -math.inf
        self._awaited: int | None = None

    def jump(self, time: float, ping: int | None) -> None:
        """`ping` numbers the one that follows this pose, if the autopilot answers pings."""
        self._since, self._until, self._awaited = time, time + _BURST, ping

    def echo(self, ping: int, time: float) -> None:
        """All that was sent before this ping has arrived."""
        if self._awaited is not None and ping >= self._awaited:
            self._until, self._awaited = time + _BURST, None

    def count(self, time: float) -> int:
        """For the message of this time."""
        self.value += self._since <= time < (self._until if self._awaited is None else self._since + _LONGEST)
        return self.value
