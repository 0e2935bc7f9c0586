"""A prior with a sharp peak: most calibrations are either good to a hair, or only a datasheet's.

The filter runs on the wide prior alone, which is safe. By itself that would let noise move the terms of a good
calibration, and the pose with them. So what is published is moved towards what it would be with each term at its
nominal value, by the posterior probability of the peak. The covariance stays the wide prior's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array
from ._state import State

_PEAK = 0.04  # its width, as a share of the wide prior's
_ODDS = 15.0  # of the peak, before any measurement


class Nominal(NamedTuple):
    """Some states that are likely to be at these values together."""

    indices: Array
    values: Array
    sigmas: Array
    """Of the wide prior."""
    peak: float
    odds: float

    @classmethod
    def of(
        cls, indices: Array, values: Array, sigmas: Array, peak: float = _PEAK, odds: float = _ODDS
    ) -> list[Nominal]:
        """The group of those that are not held fixed, if there are any."""
        free = sigmas > 0
        return [cls(indices[free], values[free], sigmas[free], peak, odds)] if free.any() else []


def towards_nominal(state: State, groups: Sequence[Nominal]) -> tuple[Array, Array]:
    """What to add to the mean, (states,), and to the covariance of the first nine states, (9, 9)."""
    shift, spread = np.zeros(len(state.mean)), np.zeros((9, 9))
    columns, end = state.covariance[:, [index for group in groups for index in group.indices]], 0
    for indices, values, sigmas, peak, odds in groups:
        own, end = slice(end, end + len(sigmas)), end + len(sigmas)
        inverse = np.linalg.inv(columns[indices, own] + np.diag((peak * sigmas) ** 2))
        miss = values - state.mean[indices] - shift[indices]
        # The Bayes factor of a nested prior is the posterior's density at its peak over the wide prior's.
        factor = math.sqrt(abs(np.linalg.det(inverse))) * sigmas.prod() * math.exp(-abs(miss @ inverse @ miss) / 2)
        probability, gain = odds * factor / (1 + odds * factor), columns[:, own] @ inverse
        whole = gain @ miss
        shift += probability * whole
        spread += probability * (1 - probability) * np.outer(whole[:9], whole[:9])
        columns = columns - probability * gain @ columns[indices]
    return shift, spread
