"""The unit of a pose file's stamps."""

from __future__ import annotations

import math

import numpy as np

from ..._types import Array

_TICKS = (1.0, 1e3, 1e6, 1e9)
_DATES = (9e8, 1e10)  # seconds since 1970
_USUAL_PERIOD, _LONGEST_PERIOD = 0.02, 100.0  # seconds
_FASTEST = 150.0  # m/s


def ticks_per_second(stamps: Array, positions: Array, stated: float | None) -> float:
    """Stamps since 1970 show their unit by their size, and those since a boot by their spacing. Both are sorted."""
    steps = np.diff(stamps)
    spacing = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
    for ticks in _TICKS:
        if _DATES[0] < stamps[-1] / ticks < _DATES[1] and spacing / ticks < _LONGEST_PERIOD and (spacing or not stated):
            return ticks
    if stated or spacing < 2:
        return stated or 1.0
    stride = float(np.median(np.linalg.norm(np.diff(positions, axis=0), axis=1)))
    possible = [ticks for ticks in _TICKS if stride * ticks / spacing < _FASTEST] or [1.0]
    return min(possible, key=lambda ticks: abs(math.log(spacing / ticks / _USUAL_PERIOD)))
