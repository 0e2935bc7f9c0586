"""Strapdown integration with its error covariance."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..alignment import load_backend
from ..geometry import exp, skew
from ..sensors import GYRO, between
from ._model import Kinematics

POSITION, ATTITUDE, VELOCITY, GYRO_BIAS, ACCEL_BIAS = (slice(k, k + 3) for k in range(0, 15, 3))
"""The error state. The mean has the same layout, with the attitude's place unused and the rotation kept apart."""

_LONGEST_STEP = 0.02  # seconds
_USUAL_GAP = 0.015  # seconds between samples across which interpolation adds no error to speak of


def integrate(
    imu: Array, start: float, end: float, mean: Array, map_R_imu: Array, covariance: Array, constants: Array
) -> tuple[Array, Array, Array, Array]:
    """Carry a state from `start` to `end` through IMU rows.

    `constants` holds the four densities of `ImuNoise`, then gravity. Returns the mean (15,), the rotation, the
    covariance (15, 15) and the transition matrix (15, 15). Numba compiles this same function.
    """
    mean, transition = mean.copy(), np.eye(15)
    time, k = start, 0
    while time < end:
        while k + 1 < len(imu) and imu[k + 1, 0] <= time:
            k += 1
        stop = min(end, time + _LONGEST_STEP)
        if k + 1 < len(imu) and imu[k, 0] <= time:
            stop, gap = min(stop, imu[k + 1, 0]), imu[k + 1, 0] - imu[k, 0]
            reading = imu[k, 1:7] + ((time - imu[k, 0]) + (stop - time) / 2) / gap * (imu[k + 1, 1:7] - imu[k, 1:7])
        else:
            reading, gap = imu[k, 1:7].copy(), 2 * abs(stop - imu[k, 0])
        dt = stop - time
        half_turn = exp((reading[:3] - mean[9:12]) * (dt / 2))
        midway = map_R_imu @ half_turn
        map_R_imu = midway @ half_turn
        force = midway @ (reading[3:] - mean[12:15])

        step = np.eye(15)
        step[3:6, 9:12] = -dt * midway
        step[6:9, 3:6] = -dt * skew(force)
        step[6:9, 12:15] = -dt * midway
        step[0:3, 3:15] = dt / 2 * step[6:9, 3:15]
        # What happened between samples far apart is unknown, up to how hard a drone can manoeuvre.
        unseen = max(gap - _USUAL_GAP, 0.0)
        accel_noise = constants[0] ** 2 + min(10.0 * unseen, 2.0) ** 2 * gap
        gyro_noise = constants[1] ** 2 + min(2.0 * unseen, 0.5) ** 2 * gap
        for axis in range(3):
            step[axis, 6 + axis] = dt
        covariance = step @ covariance @ step.T
        transition = step @ transition
        force[2] -= constants[4]
        for axis in range(3):
            mean[axis] += dt * (mean[6 + axis] + dt / 2 * force[axis])
            mean[6 + axis] += dt * force[axis]
            covariance[axis, axis] += accel_noise * dt**3 / 3
            covariance[axis, 6 + axis] += accel_noise * dt**2 / 2
            covariance[6 + axis, axis] += accel_noise * dt**2 / 2
            covariance[6 + axis, 6 + axis] += accel_noise * dt
            covariance[3 + axis, 3 + axis] += gyro_noise * dt
            covariance[9 + axis, 9 + axis] += constants[3] ** 2 * dt
            covariance[12 + axis, 12 + axis] += constants[2] ** 2 * dt
        time = stop
    return mean, map_R_imu, covariance, transition


Integrator = Callable[[Array, float, float, Array, Array, Array, Array], tuple[Array, Array, Array, Array]]


@functools.cache
def load_integrator(backend: str) -> Integrator:
    """`integrate` as the backend of this name runs it."""
    example = np.zeros((1, 10)), 0.0, 0.01, np.zeros(15), np.eye(3), np.eye(15), np.ones(5)
    return load_backend(backend).compile(integrate, *example)


class InertialMotion(NamedTuple):
    """The `Motion` of the se3 model."""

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
            rotation = self.map_R_imu @ exp(back * (gyro - mean[GYRO_BIAS]))
            return self._replace(time=time, mean=mean, map_R_imu=rotation, gyro=gyro)
        mean, rotation, covariance, _ = self.integrate(
            imu, self.time, time, self.mean, self.map_R_imu, self.covariance, self.constants
        )
        return InertialMotion(time, mean, rotation, covariance, gyro, self.constants, self.integrate)

    def kinematics(self) -> Kinematics:
        mean = self.mean
        return Kinematics(
            mean[POSITION], self.map_R_imu, mean[VELOCITY], self.gyro - mean[GYRO_BIAS], self.covariance[:9, :9]
        )
