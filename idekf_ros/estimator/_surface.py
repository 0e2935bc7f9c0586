"""Whether the relief of a surface model is as tall as parallax shows it."""

from __future__ import annotations

import math
from enum import Enum, auto

import numpy as np

from .._types import Array

_LEAST_RELIEF = 0.25  # square metres a block; a view with less tells nothing
_HINT, _PROOF = 2.0, 30.0  # square metres a block, summed over frames
_MIDWAY = 0.7  # between the slopes for metres and for feet; the filter bends the pose to suit the model, which lifts it


class Relief(Enum):
    UNTESTED = auto()
    FITS = auto()
    SEEMS_TALL = auto()
    TOO_TALL = auto()


class ReliefCheck:
    """Regresses the heights that parallax shows on the model's."""

    def __init__(self, block_rays: Array) -> None:
        self._plane = np.column_stack([block_rays[:, :2], np.ones(len(block_rays))])
        self._sums = np.zeros((2, 2))
        self.verdict = Relief.UNTESTED

    def see(self, stated: Array, shown: Array, variances: Array) -> None:
        """Each block's height in the model and by parallax, and the variance of the latter; all (blocks,)."""
        weights = 1 / np.sqrt(variances + 1.0)[:, None]
        plane, heights = weights * self._plane, weights * np.column_stack([stated, shown])
        heights -= plane @ np.linalg.lstsq(plane, heights, rcond=None)[0]  # a slope may as well be the camera's
        if (products := heights.T @ heights / len(stated))[0, 0] < _LEAST_RELIEF:
            return
        self._sums += products
        (model, both), (_, seen) = self._sums
        slope, correlation = both / model, both / math.sqrt(model * seen + 1e-12)
        # Trees that the model lacks, or has in the wrong place, lower the slope too. But they do not flatten the view.
        if model > _HINT and slope < _MIDWAY and seen < model and correlation > 0.3:
            self.verdict = Relief.TOO_TALL if model > _PROOF else Relief.SEEMS_TALL
        else:
            fits = model > _PROOF / 3 and _MIDWAY < slope < 1 / _MIDWAY and correlation > 0.8
            self.verdict = Relief.FITS if fits else Relief.UNTESTED
