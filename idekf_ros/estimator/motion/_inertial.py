"""Motion that an IMU measures."""

from __future__ import annotations

from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...geometry import exp
from ...sensors import GYRO, ImuNoise, between
from .._kinematics import Kinematics, Start
from .._settings import Settings
from .._state import ATTITUDE, POSITION, VELOCITY, State
from ._model import add_body
from ._strapdown import Integrator, load_integrator

_GYRO_BIAS, _BLOCKS = slice(9, 12), slice(0, 15)  # as `integrate` has them
_RATE_WINDOW = 0.04  # seconds either way; one gyro sample is too noisy to tell how the view is turning


class InertialModel:
    """See `MotionModel`."""

    def __init__(self, state: State, start: Start, noise: ImuNoise, settings: Settings) -> None:
        add_body(state, start)
        state.add("gyro bias", [settings.gyro_bias_sigma] * 3, lasting=True)
        state.add("accelerometer bias", [settings.accel_bias_sigma] * 3, lasting=True)
        self._state, self._backend = state, settings.backend
        self._constants = np.array([*astuple(noise), settings.gravity])
        self._gyro = np.zeros(3)

    @property
    def _integrate(self) -> Integrator:
        return load_integrator(self._backend)

    def advance(self, imu: Array, time: float) -> None:
        state = self._state
        if time > state.time:
            before = state.mean[_BLOCKS], state.rotation(ATTITUDE), state.covariance[_BLOCKS, _BLOCKS].copy()
            state.mean[_BLOCKS], map_R_imu, covariance, transition = self._integrate(
                between(imu, state.time, time), state.time, time, *before, self._constants
            )
            state.set_rotation(ATTITUDE, map_R_imu)
            state.propagate(_BLOCKS, transition, covariance)
            state.time = time
        recent = between(imu, state.time - _RATE_WINDOW, state.time + _RATE_WINDOW)[:, GYRO]
        self._gyro = recent.sum(axis=0) / len(recent)

    def turn_rate(self) -> Array:
        return self._state.rotation(ATTITUDE) @ (self._gyro - self._state.mean[_GYRO_BIAS])

    def turn_rate_variance(self) -> float:
        white = self._constants[1] ** 2 / (2 * _RATE_WINDOW)
        return float(white + self._state.covariance.diagonal()[_GYRO_BIAS].max())

    def snapshot(self, shift: Array, spread: Array) -> InertialMotion:
        state = self._state
        mean, covariance = state.mean[_BLOCKS] + shift[_BLOCKS], state.covariance[_BLOCKS, _BLOCKS].copy()
        covariance[:9, :9] += spread
        map_R_imu = exp(shift[ATTITUDE]) @ state.rotation(ATTITUDE)
        return InertialMotion(state.time, mean, map_R_imu, covariance, self._gyro, self._constants, self._integrate)


class InertialMotion(NamedTuple):
    """See `Motion`."""

    time: float
    mean: Array
    map_R_imu: Array
    covariance: Array
    gyro: Array
    constants: Array
    integrate: Integrator

    def advanced(self, imu: Array, time: float) -> InertialMotion:
        imu = between(imu, min(self.time, time), time)
        gyro = imu[-1, GYRO]
        if time < self.time:  # only ever by a camera's time offset, so one step back will do
            mean, back = self.mean.copy(), time - self.time
            mean[POSITION] += back * mean[VELOCITY]
            rotation = self.map_R_imu @ exp(back * (gyro - mean[_GYRO_BIAS]))
            return self._replace(time=time, mean=mean, map_R_imu=rotation, gyro=gyro)
        mean, rotation, covariance, _ = self.integrate(
            imu, self.time, time, self.mean, self.map_R_imu, self.covariance, self.constants
        )
        return InertialMotion(time, mean, rotation, covariance, gyro, self.constants, self.integrate)

    def kinematics(self) -> Kinematics:
        mean = self.mean
        return Kinematics(
            mean[POSITION], self.map_R_imu, mean[VELOCITY], self.gyro - mean[_GYRO_BIAS], self.covariance[:9, :9]
        )
