"""Motion that nothing measures: constant velocity and turn rate, up to white noise on their rates of change."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...geometry import exp
from .._kinematics import Kinematics, Start
from .._state import ATTITUDE, POSITION, VELOCITY, State
from ._model import add_body

_ACCELERATION_NOISE = np.array([1.5, 1.5, 0.7])  # m/s^2/sqrt(Hz)
_TURN_NOISE = np.array([0.7, 0.7, 0.7])  # rad/s^2/sqrt(Hz)
_TURN_TIME = 1.0  # seconds over which a turn dies away, so that a blind camera does not spin on


class SmoothRotation:
    """An attitude block, and a turn rate about the map's axes that it adds."""

    def __init__(self, state: State, attitude: slice, name: str) -> None:
        self._state, self.attitude = state, attitude
        self.rate = state.add(name, _TURN_NOISE * math.sqrt(_TURN_TIME / 2))
        self._both = np.r_[attitude, self.rate]

    def turn_rate(self) -> Array:
        return self._state.mean[self.rate].copy()

    def turn_rate_variance(self) -> float:
        return float(self._state.covariance.diagonal()[self.rate].max())

    def advance(self, seconds: float) -> None:
        if seconds <= 0:
            return
        state, (transition, noise) = self._state, _turning(seconds)
        turn, state.mean[self.rate] = np.split(transition[:, 3:] @ state.mean[self.rate], 2)
        state.set_rotation(self.attitude, exp(turn) @ state.rotation(self.attitude))
        state.diffuse(self._both, transition, noise)


class SmoothModel:
    """See `MotionModel`."""

    def __init__(self, state: State, start: Start) -> None:
        add_body(state, start)
        self._state, self._rotation = state, SmoothRotation(state, ATTITUDE, "turn rate")
        self._both = np.r_[POSITION, VELOCITY]
        self.turn_rate = self._rotation.turn_rate
        self.turn_rate_variance = self._rotation.turn_rate_variance

    def advance(self, imu: Array, time: float) -> None:
        state, seconds = self._state, time - self._state.time
        if seconds > 0:
            state.mean[POSITION] += seconds * state.mean[VELOCITY]
            state.diffuse(self._both, *_integrating(seconds, _ACCELERATION_NOISE))
            self._rotation.advance(seconds)
            state.time = time

    def snapshot(self, shift: Array, spread: Array) -> SmoothMotion:
        state = self._state
        mean, rotation = state.mean + shift, exp(shift[ATTITUDE]) @ state.rotation(ATTITUDE)
        covariance = state.covariance[:9, :9] + spread
        return SmoothMotion(
            Kinematics(mean[POSITION], rotation, mean[VELOCITY], self.turn_rate() @ rotation, covariance)
        )


class SmoothMotion(NamedTuple):
    """See `Motion`. With no samples to carry it on, it is only ever asked for its own time."""

    now: Kinematics

    def advanced(self, imu: Array, time: float) -> SmoothMotion:
        return self

    def kinematics(self) -> Kinematics:
        return self.now


def _integrating(seconds: float, density: Array) -> tuple[Array, Array]:
    """The transition and the noise, both (6, 6), of three values and their rates."""
    noise = np.array([[seconds**3 / 3, seconds**2 / 2], [seconds**2 / 2, seconds]])
    return np.eye(6) + seconds * np.eye(6, k=3), np.kron(noise, np.diag(density**2))


def _turning(seconds: float) -> tuple[Array, Array]:
    """The same with rates that die away."""
    tau, kept = _TURN_TIME, math.exp(-seconds / _TURN_TIME)
    angle = tau**2 * (seconds - 2 * tau * (1 - kept) + tau * (1 - kept**2) / 2)
    cross = tau**2 * (1 - kept) ** 2 / 2
    noise = np.array([[max(angle, 0.0), cross], [cross, tau * (1 - kept**2) / 2]])
    return np.kron([[1.0, tau * (1 - kept)], [0.0, kept]], np.eye(3)), np.kron(noise, np.diag(_TURN_NOISE**2))
