"""What the estimator asks of a motion model."""

from __future__ import annotations

from typing import Protocol

from ..._types import Array
from .._kinematics import Motion, Start
from .._settings import Settings
from .._state import ATTITUDE, POSITION, VELOCITY, State


class MotionModel(Protocol):
    """It adds its blocks to an empty state, beginning with `add_body`."""

    def advance(self, imu: Array, time: float) -> None:
        """Predict up to `time`, unless the state is already past it."""

    def turn_rate(self) -> Array:
        """The body's, in rad/s about the map's axes; (3,)."""

    def snapshot(self, shift: Array, spread: Array) -> Motion:
        """A copy to carry on, with `shift`, (states,), added to its mean and `spread`, (9, 9), to its covariance."""


def add_body(state: State, start: Start, settings: Settings) -> None:
    """The blocks POSITION, ATTITUDE and VELOCITY."""
    state.add("position", [settings.start_position_sigma] * 3, start.position)
    state.add_rotation("attitude", [settings.start_tilt_sigma] * 2 + [settings.start_yaw_sigma], start.map_R_imu)
    state.add("velocity", [settings.start_velocity_sigma] * 3, start.velocity)
    state.turns_with(POSITION, ATTITUDE)
    state.turns_with(VELOCITY, ATTITUDE)
