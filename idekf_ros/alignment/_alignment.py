"""Finding the match: a coarse-to-fine iterated alignment of a frame with a view."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..geometry import Pose
from ._blocks import Fit, Flow
from ._contrast import Pyramid
from ._spectrum import correlate
from ._view import Placement, View

FEWEST_BLOCKS = 8
COHERENCE = 4.0
"""Neighbouring blocks err alike, so about this many count as one."""
_OUTLIER = 1.0  # a residual of this size, in local contrasts, gets half weight
_SETTLED = 0.1  # pixels
_BLOCK_ERROR = 0.05  # pixels; what a sharp block is still off by when all goes well
_PASSES = 6
_PRIOR_SLACK = 2.0  # the match is to be found freely, and only then compared with the prediction


class Match(NamedTuple):
    """An alignment: as a linear measurement, and as the place where it ended."""

    flow: Flow
    fit: Fit
    pose: Pose
    placement: Placement
    warped: Array
    """The whitened frame in the view's pixels."""

    @property
    def correlation(self) -> float:
        return self.flow.correlation

    def free_heights(self) -> tuple[Array, Array]:
        """How much higher than predicted each block would be by itself, and the variance of that; both (blocks,)."""
        jacobian, precision = self.flow.jacobian, self.flow.precision
        residual = self.fit.innovation - (self.fit.offset @ jacobian[:6].reshape(6, -1)).reshape(2, -1)
        lever = jacobian[6] * precision / (1 + precision * _BLOCK_ERROR**2)
        variance = 1 / ((lever * jacobian[6]).sum(axis=0) + 1e-9)
        return (lever * residual).sum(axis=0) * variance, variance

    def nis(self, covariance: Array) -> float:
        """The normalized innovation squared, on six degrees of freedom, for a prediction's covariance, (6, 6)."""
        information, offset = self.fit.information / COHERENCE, self.fit.offset
        return float(offset @ np.linalg.solve(np.eye(6) + information @ covariance, information @ offset))

    def convincing(self, least: float) -> bool:
        """Chance correlates a small overlap more, so it has to show more."""
        return self.correlation >= least * max(1.0, math.sqrt(40 / self.flow.blocks))


def pixel_sigma(view: View, covariance: Array) -> float:
    """How uncertain a pose with this covariance, (6, 6), leaves the image, in pixels."""
    return math.sqrt(max(float(np.vdot(view.geometry.flow_metric, covariance)), 0.0))


def warp(view: View, placement: Placement, pose: Pose, source: Array, target: Array, level: int) -> tuple[Array, Array]:
    """One pass over the pixels: the sums per block, and `target` in the view's pixels."""
    matrix, shifts = view.projection(placement, pose, level)
    geometry = view.geometry
    return geometry.optics.backend.accumulate(source, geometry.points(level), target, matrix, shifts, _OUTLIER)


def align(
    view: View,
    placement: Placement,
    frame: Pyramid,
    predicted: Pose,
    covariance: Array,
    height_variance: Array,
    least_reach: float = 0.0,
    about: Match | None = None,
) -> Match | None:
    """Align `frame` with `view`, starting as coarsely as the prediction's `covariance`, (6, 6), asks.

    `least_reach` is the least error to allow for, in pixels. The result is linearized at the prediction, or else
    `about` an earlier match. Returns None if the two images hardly overlap.
    """
    optics = view.geometry.optics
    backend = optics.backend
    reach = max(3 * pixel_sigma(view, covariance), least_reach)
    per_pixel = max(least_reach, 0.3) / optics.pinhole.focal
    prior = _PRIOR_SLACK * covariance + per_pixel**2 * np.diag([view.geometry.clearance**2] * 3 + [0.1, 0.1, 1.0])
    offset, heights = np.zeros(6), np.zeros(len(height_variance))
    # It is taken once, and not at each iterate: a Jacobian that follows the noise would bias the filter.
    sensitivity = optics.sensitivity(
        about.placement if about else placement, (about.pose if about else predicted).position
    )
    if reach > 4:
        source = view.image.level(1)
        shift = 2 * correlate(source, warp(view, placement, predicted, source, frame.level(1), 1)[1]).shift
        mean = sensitivity[:6].mean(axis=2).T
        offset = prior @ mean.T @ np.linalg.solve(mean @ prior @ mean.T + 1e-3 * np.eye(2), shift)

    pose, placed = predicted.moved(offset), placement
    for level in range(2 if reach > 3 else 1 if reach > 1.2 else 0, -1, -1):
        source = view.image.level(level) if level else view.whitened
        target = frame.level(level) if level else frame.whitened(view.kernel)
        for _ in range(_PASSES):
            sums, warped = warp(view, placed, pose, source, target, level)
            # A coarse block has too few pixels for its correlation to mean much.
            flow = backend.measure(sums, sensitivity / 2**level, (optics.block >> level) ** 2, 0.4 if level else 1e-3)
            if flow.blocks < FEWEST_BLOCKS:
                return None
            fit = backend.fit(flow, offset, heights, prior, height_variance)
            offset, heights = fit.offset, fit.heights
            pose, placed = predicted.moved(offset), placement.raised(heights)
            if fit.step <= max(_SETTLED, fit.scatter / 4):
                break
    return Match(flow, fit, pose, placed, warped)
