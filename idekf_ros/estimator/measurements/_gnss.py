"""GNSS, while the map has nothing to say.

While it has, the filter learns only the offset of the receiver's heights. It stays an independent witness that way,
and a spoofer has pulled nothing that would have to be undone.
"""

from __future__ import annotations

import math

import numpy as np

from ...sensors import MapFix
from .._platform import Platform
from .._state import POSITION, VELOCITY, Rows

LATENCY = 0.1
"""Seconds by which a fix may be older than its stamp."""
_PERIOD = 0.19  # seconds
_OLDEST = 1.0  # seconds
_WITNESS_TIME = 1.5  # seconds without a match after which the map is taken to be silent
_ERROR_TIME = 30.0  # seconds over which the receiver's error changes
_WHITE = 0.3  # of its sigma
_UNKNOWN_DATUM = 1000.0  # m
_GATE = 5.0  # sigmas


class Gnss:
    """Its states are the receiver's error in its own sigmas, the offset of the map from it, and that of its heights."""

    def __init__(self, platform: Platform) -> None:
        self._platform, self._state, settings = platform, platform.state, platform.settings
        # With no map, even a hint has to place the frame.
        self.fused = settings.gnss_use == "fuse" or (settings.gnss_use == "hint" and not platform.optics.map.has_image)
        self._error = self._state.add("gnss error", [1.0] * 3 * self.fused)
        self._offset = self._state.add("map offset", [settings.map_accuracy] * 2 * self.fused)
        self._datum = self._state.add("gnss datum", [0.0] * self.fused, lasting=True)
        self._asked_at = self.used_at = self.refused_at = -math.inf
        """The times of the latest fixes that did and did not pass the gate."""
        self.misfit = 0.0
        """The sum of the squared Mahalanobis distances of all that were gated."""

    def measure(self) -> Rows | None:
        state, readings = self._state, self._platform.rig.readings
        fix = readings.latest(MapFix, state.time, _OLDEST) if self.fused and not readings.gnss_refused else None
        if fix is None or fix.time < self._asked_at + _PERIOD:
            return None
        state.forget(self._error, math.exp((self._asked_at - fix.time) / _ERROR_TIME))
        self._asked_at, rows = fix.time, self._rows(fix)
        if len(rows) > 2 and (state.surprise(rows[2:]) > _GATE**2 or not state.covariance[self._datum].any()):
            state.redraw(self._datum, _UNKNOWN_DATUM, fix.position[2] - state.mean[2])
            rows = self._rows(fix)
        if state.time - self._platform.witnessed_at < _WITNESS_TIME:
            state.learn(self._datum, rows[2:])
            return None
        surprise = state.surprise(rows[:2])
        self.misfit += min(surprise, _GATE**2)
        if surprise > _GATE**2:
            self.refused_at = fix.time
            return None
        self.used_at = fix.time
        return rows

    def _rows(self, fix: MapFix) -> Rows:
        state = self._state
        jacobian = state.select(POSITION) + (fix.time - state.time) * state.select(VELOCITY)
        jacobian[:, self._error] = np.diag(fix.sigmas)
        jacobian[:2, self._offset], jacobian[2, self._datum] = np.eye(2), 1.0
        noise = np.hypot(_WHITE * fix.sigmas, LATENCY * state.mean[VELOCITY])
        rows = np.column_stack([jacobian, fix.position - jacobian @ state.mean]) / noise[:, None]
        return rows[np.isfinite(fix.position)]
