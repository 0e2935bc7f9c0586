"""The pose error that a map's flaws cause, which is the same in every frame over the same ground."""

from __future__ import annotations

import math

import numpy as np

from ..._types import Array
from ...alignment import Match, View
from .._state import POSITION, State

_COHERENCE = 4.0  # neighbouring blocks err alike, so about this many count as one
_HIDDEN_SHARE = 0.7  # of the blocks' scatter: a shift of the whole view, which no residual can reveal
_MOVED = 2.0  # pixels, at a correlation of zero
_LENGTH = 0.7  # the distance over which the error changes, in heights above ground
_LIFETIME = 120.0  # seconds over which it changes in a hover, as the light does


class MapError:
    """The error is `scale` times six states of unit variance. Its size comes from how much the blocks disagree."""

    def __init__(self, state: State, modelled: bool) -> None:
        self._state, self._modelled = state, modelled
        self.block = state.add("map error", np.ones(6))
        self._covariance: Array | None = None
        self._last: tuple[float, Array] | None = None
        self.scale = np.zeros((6, 6))
        self.pixel = 0.0
        """The size on the ground of a pixel of the latest match, in metres."""
        self.hidden = np.zeros(3)
        """The sigma, in metres, of an error common to all the map. It is only added to what is published."""

    def offset(self) -> Array:
        """How far the map should make the camera appear displaced; (6,)."""
        return self.scale @ self._state.mean[self.block]

    def travel(self, clearance: float) -> None:
        """Let the error change with the ground covered since the last call."""
        state, position = self._state, self._state.mean[POSITION].copy()
        if self._last:
            distance = math.dist(position, self._last[1])
            state.forget(
                self.block, math.exp(-distance / (_LENGTH * clearance) - (state.time - self._last[0]) / _LIFETIME)
            )
        self._last = state.time, position

    def of(self, match: Match, view: View) -> Array:
        """The covariance, (6, 6), of this match's error."""
        units = _units(view)
        # A direction that the image does not constrain errs by no more than a few per cent of the height.
        inverse = np.linalg.inv(match.fit.information * np.outer(units, units) / _COHERENCE + np.eye(6) / 0.03**2)
        # Where much has changed, whole roofs and shadows have moved, and the blocks that still match agree on it.
        shift = _MOVED * (1 - match.correlation) ** 2 / view.geometry.optics.pinhole.focal
        return (inverse + np.diag([shift**2] * 2 + [0.0] * 4)) * np.outer(units, units)

    def observe(self, covariance: Array, match: Match, view: View) -> None:
        """Adopt a match's error covariance, gradually: a sudden change would seem to reveal the error."""
        if not self._modelled:
            return
        units, first = _units(view), self._covariance is None
        covariance = covariance / np.outer(units, units)
        self._covariance = covariance if self._covariance is None else 0.9 * self._covariance + 0.1 * covariance
        # The symmetric root is the one that varies smoothly.
        values, vectors = np.linalg.eigh(self._covariance)
        self.scale = units[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        self.pixel = view.geometry.clearance / view.geometry.optics.pinhole.focal
        metres = _HIDDEN_SHARE * match.fit.scatter * self.pixel
        self.hidden = self.hidden + (1.0 if first else 0.05) * (metres - self.hidden)


def _units(view: View) -> Array:
    """Metres and radians that move the image alike."""
    return np.array([view.geometry.clearance] * 3 + [1.0] * 3)
