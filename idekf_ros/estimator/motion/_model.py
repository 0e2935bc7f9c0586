"""What the estimator asks of a motion model."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ..._types import Array
from .._kinematics import Motion, Start
from .._state import ATTITUDE, POSITION, VELOCITY, State


class Acceleration(NamedTuple):
    """The mean over a step of the prediction, along the map's axes. The variances are those of one axis."""

    seconds: float
    value: Array
    displacement: Array
    """How far it has moved the body from where its velocity alone would have."""
    noise: float
    """The variance of the part of its error that is new with each step."""
    error: float
    """That of the part which lasts, from the errors of tilt and bias."""
    gain_sigma: float
    """The share by which it may be misread."""


class MotionModel(Protocol):
    """It adds its blocks to an empty state, beginning with `add_body`."""

    def advance(self, imu: Array, time: float) -> Acceleration | None:
        """Predict up to `time`, unless the state is already past it. Returns what it measured on the way."""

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
