"""Pictures cannot show how large the world is. This keeps the filter from learning that from its own noise."""

from __future__ import annotations

import math

import numpy as np

from .._types import Array
from ._state import ATTITUDE, POSITION, VELOCITY, State
from .motion import Acceleration

_SMOOTHING = 0.7  # seconds over which an acceleration counts as sustained
_SIGNIFICANT = 4.0  # sigmas of one axis, which the length of an acceleration must exceed


class ScaleGuard:
    """Each method takes `stretch`, (states,): the share by which each state enlarges the world."""

    def __init__(self, state: State, lever_arm: Array) -> None:
        """`lever_arm` is the camera's place in the IMU's frame; (3,)."""
        self._state, self._lever_arm = state, lever_arm
        self._arm_in_map = state.rotation(ATTITUDE) @ lever_arm
        self._sustained = np.zeros(3)  # the smoothed acceleration
        self._sustained_variance = 0.0

    def after_correction(self, step: Array, stretch: Array) -> None:
        """A length that has been corrected answers to a stretch differently, which would pass for evidence."""
        lever, lengths = np.zeros_like(step), self._state.lengths
        lever[lengths] = step[lengths]
        self._shear(lever, stretch)

    def after_prediction(self, acceleration: Acceleration, stretch: Array) -> None:
        """Only an acceleration shows the scale.

        One that is merely the IMU's error does not move the picture, and so would count for a larger world, frame
        after frame. So the part of it that may be error is made to stretch with the rest.
        """
        seconds, value, displacement, noise, error = acceleration
        sudden, gain = value - self._sustained, -math.expm1(-seconds / _SMOOTHING)
        real = _beyond_noise(self._sustained, self._sustained_variance + error)
        real += _beyond_noise(sudden, self._sustained_variance + noise + error)
        self._sustained = self._sustained + gain * sudden
        self._sustained_variance = (1 - gain) ** 2 * self._sustained_variance + gain**2 * noise
        lever = np.zeros_like(stretch)
        lever[VELOCITY] = seconds * (value - real)
        lever[POSITION] = displacement - seconds**2 / 2 * real
        self._shear(lever, stretch)

    def _shear(self, lever: Array, stretch: Array) -> None:
        """The camera's swing about the IMU is too small, beside the attitude's noise, to serve as a yardstick."""
        before, self._arm_in_map = self._arm_in_map, self._state.rotation(ATTITUDE) @ self._lever_arm
        lever[POSITION] += self._arm_in_map - before
        self._state.shear(lever, stretch)


def _beyond_noise(vector: Array, variance: float) -> Array:
    return vector * max(1 - _SIGNIFICANT**2 * variance / (vector @ vector + 1e-20), 0.0)
