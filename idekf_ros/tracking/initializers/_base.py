"""What the tracker asks of an initializer."""

from __future__ import annotations

from ..._types import Array
from ...estimator import Start, WorkingFrame
from ...search import Hint
from .._bank import Bank

UNKNOWN_TILT = 0.2
"""Radians by which the mean specific force may miss the vertical."""
UNKNOWN_VELOCITY = (15.0, 15.0, 3.0)
"""The sigmas of a drone's velocity before anything has shown it, in m/s."""


class Initializer:
    """It hands priors to the bank. Each overrides the moments that it needs."""

    cause = ""
    """Why there is no pose from the camera yet, for people."""

    def on_start(self, bank: Bank, start: Start, imu: Array, time: float) -> None:
        """A starting state has been given."""

    def on_time(self, bank: Bank, imu: Array, time: float) -> None:
        """The bank is about to be predicted up to `time`."""

    def on_frame(self, bank: Bank, imu: Array, frame: WorkingFrame, hint: Hint | None) -> None:
        """The bank has used a frame."""
