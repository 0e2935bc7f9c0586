"""What the estimator asks of a measurement that needs no alignment."""

from __future__ import annotations

from typing import Protocol

from .._camera import Exposure


class Aid(Protocol):
    """It is made from a `Platform`, to whose state it may add blocks."""

    def measure(self, exposure: Exposure) -> None:
        """Offer the platform's `fusion` what it knows at the time of a frame, if anything."""
