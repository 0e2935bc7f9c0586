"""Finding the match: a coarse-to-fine iterated alignment of a frame with a view."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..geometry import Pose
from ._blocks import Fit, Flow
from ._correlation import Correlation, Correlator
from ._field import GREY, Field, groups, turned, whiten
from ._pixels import CROSS
from ._pyramid import Pyramid
from ._view import Placement, View

FEWEST_BLOCKS = 8
COHERENCE = 4.0
"""Neighbouring blocks err alike, so about this many count as one."""
_OUTLIER = 1.0  # a residual of this size, in local contrasts, gets half weight
_SETTLED = 0.1  # pixels
_BLOCK_ERROR = 0.05  # pixels; what a sharp block is still off by when all goes well
_PASSES = 6
_CHANCE = 9.0  # Unrelated images correlate by less than this over the root of their pixels, even when aligned.
_PRIOR_SLACK = 2.0  # the match is to be found freely, and only then compared with the prediction


class Match(NamedTuple):
    """An alignment: as a linear measurement, and as the place where it ended."""

    flow: Flow
    fit: Fit
    pose: Pose
    placement: Placement
    warped: Field
    """The whitened frame in the view's pixels."""
    surroundings: Correlation | None = None
    """For a match with the map that has been compared with other shifts."""

    @property
    def correlation(self) -> float:
        return self.flow.correlation

    def residual(self) -> Array:
        """The blocks' displacements from the fitted pose, at their predicted heights; (2, blocks)."""
        return self.fit.innovation - (self.fit.offset @ self.flow.jacobian[:6].reshape(6, -1)).reshape(2, -1)

    def free_heights(self) -> tuple[Array, Array]:
        """How much higher than predicted each block would be by itself, and the variance of that; both (blocks,)."""
        jacobian, precision = self.flow.jacobian, self.flow.precision
        lever = jacobian[6] * precision / (1 + precision * _BLOCK_ERROR**2)
        variance = 1 / ((lever * jacobian[6]).sum(axis=0) + 1e-9)
        return (lever * self.residual()).sum(axis=0) * variance, variance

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


def overlay(view: View, frame: Pyramid, placement: Placement, pose: Pose, level: int = 0) -> tuple[Field, Field]:
    """A frame from `pose` in the view's pixels, and the view; neither is whitened."""
    source = view.image.field(level, view.channels)
    return _warp(view, placement, pose, source, _along_view(view, frame, pose, level), level)[1], source


def _along_view(view: View, frame: Pyramid, pose: Pose, level: int) -> Field:
    """The field of a frame from `pose`, with its directions counted along the view's axes."""
    view_R_frame = view.geometry.pose.rotation.T @ pose.rotation
    roll = math.atan2(view_R_frame[1, 0] - view_R_frame[0, 1], view_R_frame[0, 0] + view_R_frame[1, 1])
    return turned(frame.field(level, view.channels), roll)


def _warp(
    view: View, placement: Placement, pose: Pose, source: Field, target: Field, level: int
) -> tuple[Array, Field]:
    """One pass over the pixels: the sums, (groups, blocks, SUMS), and `target` in the view's pixels.

    To a thermal or infrared camera the map's light ground may look dark. So where there are edges to go by, a grey
    channel that correlates negatively is inverted, and stays so in `target`.
    """
    matrix, shifts = view.projection(placement, pose, level)
    accumulate, points = view.geometry.optics.backend.accumulate, view.geometry.points(level)
    passes = [accumulate(a, points, b, matrix, shifts, _OUTLIER) for a, b in zip(source, target, strict=True)]
    if len(passes) > GREY and passes[0][0][:, CROSS].sum() < 0:
        target[0] = -target[0]
        passes[0] = accumulate(source[0], points, target[0], matrix, shifts, _OUTLIER)
    sums, warped = zip(*passes, strict=True)
    return np.array([sum(sums[group]) / len(sums[group]) for group in groups(len(sums))]), list(warped)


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
    if reach > 4 and view.geometry.on_ground.any():
        warped, source = overlay(view, frame, placement, predicted, 1)
        mean = sensitivity[:6, :, view.geometry.on_ground].mean(axis=2).T
        spread = mean @ prior @ mean.T + 1e-3 * np.eye(2)
        shift = 2 * Correlator(source).best_shift(warped, spread / 4)
        offset = prior @ mean.T @ np.linalg.solve(spread, shift)

    for level in range(2 if reach > 3 else 1 if reach > 1.2 else 0, -1, -1):
        began = offset, heights
        pose, placed = predicted.moved(offset), placement.raised(heights)
        source = view.image.field(level, view.channels) if level else view.whitened
        target = _along_view(view, frame, pose, level)
        if not level:
            target = whiten(target, view.kernels)
        pixels = (optics.block >> level) ** 2
        for _ in range(_PASSES):
            sums, warped = _warp(view, placed, pose, source, target, level)
            # A coarse block has too few pixels for its correlation to mean much.
            flow = backend.measure(sums, sensitivity / 2**level, pixels, 0.4 if level else 1e-3)
            if flow.blocks < FEWEST_BLOCKS:
                break
            fit = backend.fit(flow, offset, heights, prior, height_variance)
            offset, heights = fit.offset, fit.heights
            pose, placed = predicted.moved(offset), placement.raised(heights)
            if fit.step <= max(_SETTLED, fit.scatter / 4):
                break
        # Where only fine detail has stayed the same, a coarse level follows chance, away from the match.
        if level and flow.correlation * math.sqrt(flow.blocks * pixels) < _CHANCE:
            offset, heights = began
    return Match(flow, fit, pose, placed, warped) if flow.blocks >= FEWEST_BLOCKS else None
