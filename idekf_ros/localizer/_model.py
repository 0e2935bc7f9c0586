"""What the localizer asks of a drone model."""

from __future__ import annotations

from typing import Protocol

from .._types import Array
from ..estimator import AidStatus, Estimator, Motion, Start
from ..search import Hint
from ..sensors import TimedFrame
from ..tracking import Health


class Model(Protocol):
    """A filter. One thread at a time may use it."""

    @property
    def health(self) -> Health: ...

    @property
    def estimator(self) -> Estimator | None:
        """The se3 filter behind `motion`, if there is one."""

    def start(self, start: Start, imu: Array, time: float) -> None:
        """Begin from a known state."""

    def advance(self, imu: Array, time: float) -> None:
        """Predict up to `time`, unless the filter is already past it."""

    def update(self, imu: Array, frame: TimedFrame, hint: Hint | None) -> None:
        """Predict up to a frame's exposure and correct with it. `hint` says roughly where the drone is."""

    def motion(self) -> Motion | None:
        """The present state, or None before there is one."""

    def take_statuses(self) -> list[AidStatus]:
        """What became of each measurement since the last call."""

    def preview(self) -> tuple[Array, Array] | None:
        """The latest frame and the map's prediction of it, contrast-normalized, NaN where there is no data."""
