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
_PRIOR_SLACK = 9.0  # the match is to be found freely, and only then compared with the prediction


class Match(NamedTuple):
    """An alignment as a linear measurement: innovation = camera @ offset + height * heights + noise."""

    fit: _blocks.Fit
    innovation: Array
    """Pixels; (blocks, 2)."""
    camera: Array
    """(blocks, 2, 6)."""
    point: Array
    """The Jacobian for moving a block's ground point; (blocks, 2, 3)."""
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
    prior = _PRIOR_SLACK * covariance + np.diag([(per_pixel * view.geometry.clearance) ** 2] * 3 + [per_pixel**2] * 3)
    offset, heights = np.zeros(6), np.zeros(len(height_variance))
    if reach > 4:
        offset = _best_shift(view, placement, frame, predicted, prior)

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
            point, camera = _blocks.sensitivity(
                flow.directions, placed.centres, *placed.pose, pose.position, optics.pinhole.focal / 2**level
            )
            height = (point @ placed.lifts[:, :, None])[:, :, 0]
            explained = camera @ offset + height * heights[:, None]
            innovation = flow.displacement + explained
            fit = _blocks.fit(innovation, flow.displacement, flow.precision, camera, height, prior, height_variance)
            offset, heights = fit.offset, fit.heights
            correlation = float(flow.correlation.sum()) / blocks
            match = Match(fit, innovation, camera, point, height, predicted.moved(offset), placement.raised(heights), correlation, blocks, warped)
            step = camera @ offset + height * heights[:, None] - explained
            if np.vdot(fit.weights, step * step) <= _SETTLED**2 * fit.weights.sum():
                break
    return match


def _best_shift(view: View, placement: Placement, frame: Pyramid, predicted: Pose, prior: Array) -> Array:
    """The camera offset, (6,), that most plausibly causes the shift at which the images correlate best."""
    source = view.image.level(1)
    shift, _ = correlate(source, warp(view, placement, predicted, source, frame.level(1), 1)[1])
    middle = placement.centres.mean(axis=0, keepdims=True)
    focal = view.geometry.optics.pinhole.focal / 2
    jacobian = _blocks.sensitivity(np.eye(2)[None], middle, *placement.pose, predicted.position, focal)[1][0]
    return prior @ jacobian.T @ np.linalg.solve(jacobian @ prior @ jacobian.T + 1e-3 * np.eye(2), shift)
