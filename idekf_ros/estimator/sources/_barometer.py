"""Air pressure tells how z changes."""

from __future__ import annotations

import math

import numpy as np

from ...sensors import BaroSample
from .._fusion import AidSource, Measurement
from .._platform import Platform
from .._state import POSITION, VELOCITY
from ._sensor import Sensor

_NOISE = 0.3  # m; gusts and the rotors' wash do not average out
_WANDER = 0.12  # m/sqrt(s)
_BY_AIRFLOW = 0.025  # 1/sqrt(s); the wander for each metre of dynamic pressure, since no port is quite out of the wind
_BY_MISFIT = 0.5  # 1/sqrt(s); the same for each metre by which the readings scatter beyond `_NOISE`
_MOST_MISFIT, _MISFIT_TIME = 2.0, 5.0  # m, and seconds over which it is learned; a larger one is a fault
_DRIFT, _DRIFT_TIME = 0.01, 600.0  # m/s with the weather and as the sensor warms, and the seconds for which that lasts
_SCALE = 0.04  # of a climb; air that is 12 K off the standard's
_UNKNOWN = 100.0  # m


class Barometer(Sensor):
    """Its states are the offset of its height from z, the rate at which that drifts, and an error of scale."""

    kind = BaroSample

    def __init__(self, platform: Platform) -> None:
        super().__init__(platform)
        self._errors = self._state.add("barometer", [0.0, _DRIFT, _SCALE], lasting=True)
        self._offset, self._height = slice(self._errors.start, self._errors.start + 1), math.nan
        self._misfit = 0.0  # square metres

    def linearize(self, time: float, height: float) -> Measurement:
        """For a pressure height in metres, read at `time`."""
        state = self._state
        jacobian = state.select(POSITION)[2:] + (time - state.time) * state.select(VELOCITY)[2:]
        jacobian += state.select(self._offset)
        noise = math.sqrt(_NOISE**2 + max(self._misfit, 0.0))
        return Measurement(AidSource.BAROMETER, height - jacobian @ state.mean, jacobian, 1 / noise)

    def _read(self, seconds: float) -> Measurement | None:
        state, readings = self._state, self._platform.rig.readings
        if not (samples := readings.between(BaroSample, state.time - 1.5 * self.period, state.time)):
            return None
        time, height = np.median([(sample.time, sample.height) for sample in samples], axis=0)
        if not state.covariance[self._offset, self._offset].any():
            state.redraw(self._offset, _UNKNOWN, state.mean[self._offset][0] + self.linearize(time, height).residual[0])
        else:
            kept = math.exp(-seconds / _DRIFT_TIME)
            climb = np.nan_to_num(state.mean[2] - self._height)
            transition = np.array([[1.0, seconds, climb], [0.0, kept, 0.0], [0.0, 0.0, 1.0]])
            state.mean[self._errors] = transition @ state.mean[self._errors]
            self._learn(self.linearize(time, height), seconds)
            airflow = state.mean[VELOCITY] @ state.mean[VELOCITY] / (2 * self._platform.settings.gravity)
            wander = _WANDER**2 + (_BY_AIRFLOW * airflow) ** 2 + _BY_MISFIT**2 * max(self._misfit, 0.0)
            noise = np.diag([wander * seconds, _DRIFT**2 * (1 - kept**2), 0.0])
            state.diffuse(np.r_[self._errors], transition, noise)
        self._height = state.mean[2]
        return self.linearize(time, height)

    def _learn(self, measurement: Measurement, seconds: float) -> None:
        """The rotors' wash moves some barometers by metres in a manoeuvre, and others hardly at all."""
        explained = np.vdot(measurement.jacobian @ self._state.covariance, measurement.jacobian) + _NOISE**2
        misfit = min(float(measurement.residual[0] ** 2 - explained), _MOST_MISFIT**2)
        self._misfit += min(seconds / _MISFIT_TIME, 1.0) * (misfit - self._misfit)

    def _forget(self) -> None:
        self._state.redraw(self._offset, 0.0)
