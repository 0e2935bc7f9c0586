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

from .._k import K
from .._types import Array
from ._state import State

_PEAK = 0.08  # its width, as a share of the wide prior's
_ODDS = K("ODDS", 3.0)  # of the peak, before any measurement


class Nominal(NamedTuple):
    """Some states that are likely to be at these values together."""

    block: slice
    values: Array
    sigmas: Array
    """Of the wide prior."""
    peak: float = _PEAK


def towards_nominal(state: State, groups: Sequence[Nominal]) -> tuple[Array, Array]:
    """What to add to the mean, (states,), and to the covariance of the first nine states, (9, 9)."""
    shift, spread = np.zeros(len(state.mean)), np.zeros((9, 9))
    groups = [group for group in groups if group.sigmas.size and group.sigmas.all()]
    if not groups:
        return shift, spread
    members = np.r_[tuple(group.block for group in groups)]
    columns, end = state.covariance[:, members], 0
    for block, values, sigmas, peak in groups:
        own, end = slice(end, end + len(sigmas)), end + len(sigmas)
        inverse = np.linalg.inv(columns[block, own] + np.diag((peak * sigmas) ** 2))
        miss = values - state.mean[block] - shift[block]
        # The Bayes factor of a nested prior is the posterior's density at its peak over the wide prior's.
        factor = math.sqrt(abs(np.linalg.det(inverse))) * sigmas.prod() * math.exp(-abs(miss @ inverse @ miss) / 2)
        probability, gain = _ODDS * factor / (1 + _ODDS * factor), columns[:, own] @ inverse
        whole = gain @ miss
        shift += probability * whole
        spread += probability * (1 - probability) * np.outer(whole[:9], whole[:9])
        columns = columns - probability * gain @ columns[block]
    return shift, spread
