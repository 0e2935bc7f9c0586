"""A frame's tags as measurements. Each has an unknown offset, and gives way if the pictures contradict it."""

from __future__ import annotations

import math

import numpy as np

from .._camera import Exposure
from .._platform import Platform
from .._rig import tagged_attitude
from .._state import POSITION, Rows

_PERIOD = 0.5  # seconds between uses; both drift slowly, so more say nothing new
_GATE = 4.0  # sigmas
_HEIGHT_NOISE = 0.4  # m
_HEIGHT_DRIFT = 0.15  # m/sqrt(s)
_UNKNOWN_LEVEL = 100.0  # m
_TILT_NOISE = 0.01  # rad
_USUAL_TILT = 0.15  # rad; of a photo from a fixed wing
_TILT_BIAS = 0.02  # rad; between the gimbal's idea of down and the optical axis


class HeightTag:
    """See `Aid`. The level that heights count from is unknown, so they tell only how z changes."""

    def __init__(self, platform: Platform) -> None:
        self._state = platform.state
        self._level = platform.state.add("height tag level", [0.0], lasting=True)
        self._used_at = -math.inf

    def measure(self, exposure: Exposure) -> Rows | None:
        state, at, (stamp, height) = self._state, self._level.start, (exposure.frame.stamp, exposure.frame.tags.height)
        if height is None or stamp - self._used_at < _PERIOD:
            return None
        started = state.covariance[at, at] > 0
        state.covariance[at, at] += _HEIGHT_DRIFT**2 * min(stamp - self._used_at, 10.0)
        self._used_at, jacobian = stamp, state.select(POSITION)[2:] - state.select(self._level)
        rows = np.column_stack([jacobian, height - jacobian @ state.mean]) / _HEIGHT_NOISE
        if not started or state.surprise(rows) > _GATE**2:
            state.redraw(self._level, _UNKNOWN_LEVEL, state.mean[2] - height)
            rows[0, -1] = 0.0
        return rows


class TiltTag:
    """See `Aid`. The gimbal's heading is left out: it is a compass's at best, and often half a turn wrong."""

    def __init__(self, platform: Platform) -> None:
        self._platform = platform
        self._bias = platform.state.add("tilt tag bias", [_TILT_BIAS] * 2, lasting=True)
        self._used_at = -math.inf

    def measure(self, exposure: Exposure) -> Rows | None:
        state, frame, tagged = self._platform.state, exposure.frame, tagged_attitude(exposure.frame.tags)
        if (tagged is None and not frame.tags.photo) or frame.stamp - self._used_at < _PERIOD:
            return None
        self._used_at = frame.stamp
        vertical, jacobian = self._platform.camera.vertical(frame.stamp)
        if tagged is not None:
            innovation = tagged[2, :2] - vertical - state.mean[self._bias]
            rows = np.column_stack([jacobian + state.select(self._bias), innovation]) / _TILT_NOISE
            if state.surprise(rows) <= _GATE**2:
                return rows
        if not frame.tags.photo:
            return None
        # One picture tells its tilt poorly from the slope of roofs and treetops, and most are taken about level.
        rows = np.column_stack([jacobian, self._platform.rig.level_camera()[2, :2] - vertical]) / _USUAL_TILT
        return rows if state.surprise(rows) <= _GATE**2 else None
