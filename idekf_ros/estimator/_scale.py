"""Pictures cannot show how large the world is. This keeps the filter from learning that from its own noise."""

from __future__ import annotations

import math

import numpy as np

from .._types import Array
from ._state import ATTITUDE, POSITION, VELOCITY, State
from .motion import Acceleration

GAIN = "accelerometer gain"
"""The name of a block of unit variance, which an `Acceleration`'s `gain_sigma` scales."""
_SMOOTHING = 0.7  # seconds over which an acceleration counts as sustained
_GAIN_TIME = 60.0  # seconds over which the gain's sigma is averaged
_SIGNIFICANT = 4.0  # sigmas of one axis, which the length of an acceleration must exceed


class ScaleGuard:
    """Each method takes `stretch`, (states,): the share by which each state enlarges the world."""

    def __init__(self, state: State, lever_arm: Array, focal: int) -> None:
        """`lever_arm` is the camera's place in the IMU's frame, (3,), and `focal` the state of its focal length."""
        self._state, self._lever_arm, self._focal = state, lever_arm, slice(focal, focal + 1)
        self._gain = state.add(GAIN, [1.0])
        self._gain_sigma = 0.0
        self._flown = 0.0  # seconds
        self._arm_in_map = state.rotation(ATTITUDE) @ lever_arm
        self._sustained = np.zeros(3)  # the smoothed acceleration
        self._sustained_variance = 0.0

    def after_correction(self, step: Array, stretch: Array) -> None:
        """A length that has been corrected answers to a stretch differently, which would pass for evidence."""
        lever, lengths = np.zeros_like(step), self._state.lengths
        lever[lengths] = step[lengths]
        self._shear(lever, stretch)

    def after_prediction(self, acceleration: Acceleration, stretch: Array | None) -> None:
        """Only an acceleration shows the scale, and no better than the accelerometer's gain is known.

        One that is merely the IMU's error does not move the picture, and so would count for a larger world, frame
        after frame. So the part of it that may be error is made to stretch with the rest. With no keyframe there is
        no `stretch`.
        """
        state, seconds = self._state, acceleration.seconds
        measured, real = np.zeros((2, len(state.mean)))
        measured[POSITION], measured[VELOCITY] = acceleration.displacement, seconds * acceleration.value
        real[VELOCITY] = seconds * self._beyond_error(acceleration)
        real[POSITION] = seconds / 2 * real[VELOCITY]
        # A sigma that followed every swell of the vibration would let the filter tell the gain from the scale.
        self._flown += seconds
        share = min(seconds / min(self._flown, _GAIN_TIME), 1.0)
        self._gain_sigma += share * (acceleration.gain_sigma - self._gain_sigma)
        state.mean += self._gain_sigma * state.mean[self._gain] * real
        state.shear(self._gain_sigma * real, state.select(self._gain)[0])
        if stretch is not None:
            self._shear(measured - real, stretch)

    def _beyond_error(self, acceleration: Acceleration) -> Array:
        """The sustained part and the sudden one, each as far as it stands out; (3,)."""
        sudden, noise = acceleration.value - self._sustained, acceleration.noise
        variance = self._sustained_variance + acceleration.error
        real = _beyond_noise(self._sustained, variance) + _beyond_noise(sudden, variance + noise)
        share = -math.expm1(-acceleration.seconds / _SMOOTHING)
        self._sustained = self._sustained + share * sudden
        self._sustained_variance = (1 - share) ** 2 * self._sustained_variance + share**2 * noise
        return real

    def _shear(self, lever: Array, stretch: Array) -> None:
        """The camera's swing about the IMU is too small, beside the attitude's noise, to serve as a yardstick."""
        before, self._arm_in_map = self._arm_in_map, self._state.rotation(ATTITUDE) @ self._lever_arm
        lever[POSITION] += self._arm_in_map - before
        self._state.shear(lever, stretch)
        # A longer lens from further up changes no frame either. That stretches only the heights.
        across, horizontal = np.zeros_like(lever), self._state.horizontal
        across[horizontal] = lever[horizontal]
        self._state.shear(across, -self._state.select(self._focal)[0])


def _beyond_noise(vector: Array, variance: float) -> Array:
    return vector * max(1 - _SIGNIFICANT**2 * variance / (vector @ vector + 1e-20), 0.0)
