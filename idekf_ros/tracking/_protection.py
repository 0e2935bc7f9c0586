"""Protection levels: radii that the error of a position stays within, but for a stated risk."""

from __future__ import annotations

import math
from typing import NamedTuple

from scipy.special import stdtrit

from .._types import Array

RISK = 1e-5
"""The probability that one pose's error exceeds its level; horizontally, and again vertically."""
_TAIL = 10.0  # the degrees of freedom of a Student distribution that bounds the errors of random flights, in sigmas


class Protection(NamedTuple):
    """In metres."""

    horizontal: float = 0.0
    vertical: float = 0.0

    @classmethod
    def of(cls, covariance: Array, factors: tuple[float, float]) -> Protection:
        """So many sigmas of a covariance whose first three states are x, y and z; horizontally, along its long axis."""
        (xx, xy), (_, yy) = covariance[:2, :2].tolist()
        longest = (xx + yy) / 2 + math.hypot((xx - yy) / 2, xy)
        return cls(factors[0] * math.sqrt(abs(longest)), factors[1] * math.sqrt(abs(covariance[2, 2])))

    def beside(self, offset: Array) -> Protection:
        """The same region, as seen from this far away; (3,)."""
        return Protection(self.horizontal + math.hypot(offset[0], offset[1]), self.vertical + abs(float(offset[2])))

    def covering(self, other: Protection) -> Protection:
        return Protection(max(self.horizontal, other.horizontal), max(self.vertical, other.vertical))


def sigmas_at(risk: float) -> tuple[float, float]:
    """How many sigmas a heavy-tailed error exceeds with this probability, in two dimensions and in one."""
    return math.sqrt(_TAIL * (risk ** (-2 / _TAIL) - 1)), -float(stdtrit(_TAIL, risk / 2))


SIGMAS = sigmas_at(RISK)


def protection_against(offset: Array, covariance: Array, probability: float) -> Protection:
    """What covers a rival hypothesis that lies this far off, (3,). The less probable it is, the less of it need be."""
    if probability <= RISK:
        return Protection()
    return Protection.of(covariance, sigmas_at(RISK / probability)).beside(offset)
