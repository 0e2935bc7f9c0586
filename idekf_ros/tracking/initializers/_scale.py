"""Scale initialization: a hypothesis starts from a first height, and again if accelerations show a better one."""

from __future__ import annotations

import math

import numpy as np

from ..._types import Array
from ...estimator import (
    VELOCITY,
    Estimator,
    Rig,
    WorkingFrame,
)
from ...search import Hint, Relocalizer
from .._bank import Bank
from ._base import Initializer
from ._initial_state import InitialState, PathComparison

_FAR_OFF, _RESTART_PERIOD, _MOST_REPLAYED = 0.2, 2.0, 300  # a logarithm of scale; seconds; frames
_TELLING_CHANGE = 3.0  # m/s


class ScaleInitializer(Initializer):
    cause = "there is no map; waiting for GNSS, use_heading or a starting pose to place the frame, or for motion"

    def __init__(self, rig: Rig) -> None:
        self._relocalizer: Relocalizer | None = Relocalizer(rig, None)  # It only builds the mosaic.
        self._paths = PathComparison()
        self._watch: _ScaleWatch | None = None

    def on_frame(self, bank: Bank, imu: Array, frame: WorkingFrame, hint: Hint | None) -> None:
        watch, leader = self._watch, bank.leader
        if self._relocalizer:
            self._relocalizer.see(imu, frame, frame.image)
            if leader is None:
                return
            if leader.estimator.terrain.geometry:  # The ground was given, or the drone has climbed from it.
                self._relocalizer = None
            elif initial := self._paths.compare(leader.estimator, self._relocalizer.mosaic, frame):
                self._relocalizer = None
                self._watch = _ScaleWatch(initial, frame.time)
                leader = bank.restart([initial.prior()], imu)
                leader.scale_error = self._watch.scale_error(leader.estimator)
        elif watch and leader:
            if watch.wants_restart(leader.estimator, frame):
                leader = bank.restart([watch.initial.prior()], imu, watch.frames)
            leader.scale_error = watch.scale_error(leader.estimator)
            self._watch = None if watch.is_done else watch


class _ScaleWatch:
    """Only a change of velocity shows the scale. Until then a filter's own idea of how well it knows it is false.

    Nor does it correct a scale that is far off, so then the first seconds are flown again from a better one.
    """

    def __init__(self, initial: InitialState, time: float) -> None:
        self.initial = initial
        self._started_at = time
        self.frames: list[WorkingFrame] = []
        """Since the initial state."""
        self._first_pace = np.zeros(3)
        self._change = 0.0

    @property
    def is_done(self) -> bool:
        return self._is_shown and len(self.frames) == _MOST_REPLAYED

    def scale_error(self, estimator: Estimator) -> Array:
        """As `Hypothesis` has it."""
        if self._is_shown or not self.initial.per_height.any():
            return np.zeros(9)
        since_start = estimator.state.mean[:9] - np.append(self.initial.start.position, np.zeros(6))
        return self.initial.height_sigma * since_start

    def wants_restart(self, estimator: Estimator, frame: WorkingFrame) -> bool:
        """After each frame. If so, `initial` has the better height."""
        initial, state = self.initial, estimator.state
        # The frames do show the velocity in heights above the ground.
        pace = state.mean[VELOCITY] / max(estimator.clearance, estimator.optics.lowest / 2)
        if not self.frames or frame.time - self.frames[0].time < _RESTART_PERIOD / 2:
            self._first_pace = pace
        if estimator.settings.use_imu:
            self._change = max(self._change, math.dist(pace, self._first_pace) * estimator.clearance)
        if len(self.frames) == _MOST_REPLAYED:
            return False
        self.frames.append(frame)
        lower = -state.mean[estimator.terrain.ground_error] / (1 - initial.per_height[0, 2])
        ratio = float(np.clip(1 + lower / initial.height, 0.5, 2.0))
        if self._is_shown and abs(math.log(ratio)) > _FAR_OFF and frame.time > self._started_at + _RESTART_PERIOD:
            self.initial = initial._replace(height=ratio * initial.height)
            self._started_at = frame.time
            return True
        return False

    @property
    def _is_shown(self) -> bool:
        return self._change > _TELLING_CHANGE
