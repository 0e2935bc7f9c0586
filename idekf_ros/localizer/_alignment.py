"""Finding the match: a coarse-to-fine iterated alignment of a frame with a view."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..sensors._rotation import Pose
from . import _blocks
from ._contrast import Pyramid
from ._spectrum import correlate
from ._view import Placement, View

FEWEST_BLOCKS = 8
_OUTLIER = 1.0  # a residual of this size, in local contrasts, gets half weight
_SETTLED = 0.1  # pixels
_PASSES = 6
_LEAST_SCATTER = 0.01  # pixels; interpolation is no more exact than this
_UNSEEN_SCATTER = 1.5  # pixels, at a correlation of zero
_PRIOR_SLACK = 2.0  # the match is to be found freely, and only then compared with the prediction


class Match(NamedTuple):
    """An alignment as a linear measurement: innovation = camera @ offset + height * heights + noise."""

    fit: _blocks.Fit
    innovation: Array
    """Pixels; (blocks, 2)."""
    camera: Array
    """(blocks, 2, 6)."""
    height: Array
    """(blocks, 2)."""
    pose: Pose
    placement: Placement
    correlation: float
    """The mean over the blocks in which the images overlap."""
    blocks: int
    """How many those are."""
    warped: Array
    """The whitened frame in the view's pixels."""

    def convincing(self, least: float) -> bool:
        """Chance correlates a small overlap more, so it has to show more."""
        return self.correlation >= least * max(1.0, math.sqrt(40 / self.blocks))


def pixel_sigma(view: View, covariance: Array) -> float:
    """How uncertain a pose with this covariance, (6, 6), leaves the image, in pixels."""
    return math.sqrt(max(float(np.vdot(view.geometry.flow_metric, covariance)), 0.0))


def warp(view: View, placement: Placement, pose: Pose, source: Array, target: Array, level: int) -> tuple[Array, Array]:
    """One pass over the pixels: the sums per block, and `target` in the view's pixels."""
    matrix, shifts = view.projection(placement, pose, level)
    geometry = view.geometry
    return geometry.optics.backend.accumulate(source, geometry.points(level), target, matrix, shifts, _OUTLIER)


def align(
    view: View, placement: Placement, frame: Pyramid, predicted: Pose, covariance: Array, height_variance: Array, doubt: float = 0.0
) -> Match | None:
    """Align `frame` with `view`, starting as coarsely as the prediction's `covariance`, (6, 6), asks.

    `doubt` is the least error to allow for, in pixels. Returns None if the two hardly overlap.
    """
    optics = view.geometry.optics
    reach = max(3 * pixel_sigma(view, covariance), doubt)
    per_pixel = max(doubt, 0.3) / optics.pinhole.focal
    prior = _PRIOR_SLACK * covariance + per_pixel**2 * np.diag([view.geometry.clearance**2] * 3 + [0.1, 0.1, 1.0])
    offset, heights = np.zeros(6), np.zeros(len(height_variance))
    # Taken at the prediction, not at each iterate: a Jacobian that depends on the noise would bias the filter.
    sensitivity = _blocks.sensitivity(placement.centres, placement.pose, predicted.position, optics.pinhole.focal)
    if reach > 4:
        source = view.image.level(1)
        shift = 2 * correlate(source, warp(view, placement, predicted, source, frame.level(1), 1)[1]).shift
        mean = sensitivity.mean(axis=0)
        offset = prior @ mean.T @ np.linalg.solve(mean @ prior @ mean.T + 1e-3 * np.eye(2), shift)

    match = None
    for level in range(2 if reach > 3 else 1 if reach > 1.2 else 0, -1, -1):
        source = view.image.level(level) if level else view.whitened
        target = frame.level(level) if level else frame.whitened(view.kernel)
        for _ in range(_PASSES):
            pose, placed = predicted.moved(offset), placement.raised(heights)
            sums, warped = warp(view, placed, pose, source, target, level)
            # A coarse block has too few pixels for its correlation to mean much.
            flow = _blocks.measure(sums, (optics.block >> level) ** 2, 0.4 if level else 1e-3)
            blocks = int(flow.overlapping.sum())
            if blocks < FEWEST_BLOCKS:
                return None
            camera = flow.directions @ sensitivity / 2**level
            height = -(camera[:, :, :3] @ placement.lifts[:, :, None])[:, :, 0]
            explained = camera @ offset + height * heights[:, None]
            innovation = flow.displacement + explained
            correlation = float(flow.correlation.sum()) / blocks
            # Blocks that are too far off to correlate show no displacement, yet tell how far off the rest may be.
            least_scatter = _LEAST_SCATTER + _UNSEEN_SCATTER * (1 - correlation) ** 2
            fit = _blocks.fit(innovation, flow.displacement, flow.precision, least_scatter, camera, height, prior, height_variance)
            offset, heights = fit.offset, fit.heights
            match = Match(fit, innovation, camera, height, predicted.moved(offset), placement.raised(heights), correlation, blocks, warped)
            step = camera @ offset + height * heights[:, None] - explained
            if np.vdot(fit.weights, step * step) <= _SETTLED**2 * fit.weights.sum():
                break
    return match
