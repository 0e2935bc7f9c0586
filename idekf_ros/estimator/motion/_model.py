"""What the estimator asks of a motion model."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..._types import Array
from .._kinematics import Motion, Start
from .._state import ATTITUDE, POSITION, VELOCITY, State


class MotionModel(Protocol):
    """It adds its blocks to an empty state, beginning with `add_body`."""

    def advance(self, imu: Array, time: float) -> None:
        """Predict up to `time`, unless the state is already past it."""

    def turn_rate(self) -> Array:
        """The body's, in rad/s about the map's axes; (3,)."""

    def turn_rate_variance(self) -> float:
        """Of `turn_rate`, about each axis."""

    def snapshot(self, shift: Array, spread: Array) -> Motion:
        """A copy to carry on, with `shift`, (states,), added to its mean and `spread`, (9, 9), to its covariance."""


def add_body(state: State, start: Start) -> None:
    """The blocks POSITION, ATTITUDE and VELOCITY. A prior gives their covariance."""
    state.add("position", np.zeros(3), start.position)
    state.add_rotation("attitude", [0.0] * 3, start.map_R_imu)
    state.add("velocity", np.zeros(3), start.velocity)
    state.turns_with(POSITION, ATTITUDE)
    state.turns_with(VELOCITY, ATTITUDE)
