"""On the ground, where the least motion would change the image, one that stays the same means no velocity."""

from __future__ import annotations

import numpy as np

from .._camera import Exposure
from .._platform import Platform
from .._rig import Frame
from .._state import VELOCITY, Rows

_DURATION = 0.5  # seconds
_CHANGE = 0.05  # the power of two frames' difference over that of their sum
_SIGMA = 0.05  # m/s


class Still:
    """See `Aid`."""

    def __init__(self, platform: Platform) -> None:
        self._platform = platform
        self._first: Frame | None = None

    def measure(self, exposure: Exposure) -> Rows | None:
        platform, frame = self._platform, exposure.frame
        if platform.terrain.geometry:
            return None
        first, second = (self._first or frame).image.level(0), frame.image.level(0)
        if self._first is None or np.nansum((first - second) ** 2) > _CHANGE * np.nansum((first + second) ** 2):
            self._first = frame
        if frame.stamp - self._first.stamp < _DURATION:
            return None
        platform.velocity_measured_at = frame.stamp
        return np.column_stack([platform.state.select(VELOCITY), -platform.state.mean[VELOCITY]]) / _SIGMA
