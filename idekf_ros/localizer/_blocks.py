"""From the sums over each block to the pose that explains them.

A block yields two measurements: its displacement along each principal direction of its texture. Arrays over
measurements have the shape (blocks, 2, ...).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..sensors._rotation import Pose

_OVERSAMPLING = 2.0  # pixels per independent sample of a whitened residual
_MEDIAN_OF_CHI2 = 0.455


class Flow(NamedTuple):
    """How far each block of the source has to move to fit, in pixels."""

    directions: Array
    """(blocks, 2, 2)."""
    displacement: Array
    precision: Array
    """One over the variance that image noise causes; 0 where there is no measurement."""
    correlation: Array
    """(blocks,); 0 where the images do not overlap."""
    overlapping: Array
    """(blocks,) bool."""


def measure(sums: Array, block_pixels: int, least_correlation: float) -> Flow:
    """Read `accumulate`'s sums."""
    count, gxx, gxy, gyy, bx, by, source, warped, cross = sums.T
    overlapping = count > 0.3 * block_pixels
    correlation = overlapping * cross / np.sqrt(source * warped + 1e-6)
    residual = (source + warped - 2 * cross) / (count + 1) + 1e-4

    angle = np.arctan2(2 * gxy, gxx - gyy) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    spread = np.hypot(gxx - gyy, 2 * gxy)
    strength = np.column_stack((gxx + gyy + spread, gxx + gyy - spread)) / 2 + 1e-3
    pull = np.column_stack((cos * bx + sin * by, cos * by - sin * bx))

    # Only the part of the gradient that both images share tells where they fit.
    agreement = np.maximum(correlation, least_correlation)
    shared = 2 * agreement / (1 + agreement)
    believed = overlapping * np.minimum(5 * agreement, 1.0) ** 2
    displacement = pull / strength / np.maximum(shared, 0.7)[:, None]
    precision = strength * (believed * shared**2 / (_OVERSAMPLING * residual))[:, None]
    directions = np.column_stack((cos, sin, -sin, cos)).reshape(-1, 2, 2)
    return Flow(directions, displacement, precision, correlation, overlapping)


def sensitivity(centres: Array, source: Pose, position: Array, focal: float) -> Array:
    """How each block's displacement (x, y) answers to an offset of the camera at `position`; (blocks, 2, 6).

    To that camera, its own motion looks like each ground point sliding over level ground. The displacement is that
    slide as the `source` sees it. Moving the ground point instead has the opposite effect of moving the camera.
    """
    local = (centres - source.position) @ source.rotation
    depth = np.maximum(local[:, 2:], 1e-3)
    slide = source.rotation[:2, :2].T - (local[:, :2] / depth)[:, :, None] * source.rotation[:2, 2]
    slide *= (focal / depth)[:, :, None]
    east, north = slide[:, :, 0], slide[:, :, 1]
    x, y, z = (centres - position).T[:, :, None]
    up = (east * x + north * y) / np.maximum(-z, 1e-3)
    return np.stack((-east, -north, -up, north * z - up * y, up * x - east * z, east * y - north * x), axis=-1)


class Fit(NamedTuple):
    offset: Array
    """Of the camera from its predicted pose; (6,)."""
    heights: Array
    """Of the blocks from their predicted heights; (blocks,)."""
    weights: Array
    """One over each measurement's variance, with outliers weighted down."""
    information: Array
    """About the offset, whatever the heights; (6, 6)."""
    scatter: float
    """How far the blocks disagree with the fit, in pixels."""


def fit(
    innovation: Array, residual: Array, precision: Array, least_scatter: float, camera: Array, height: Array, prior: Array, height_variance: Array
) -> Fit:
    """Fit the camera's offset and the blocks' heights to the displacements, by reweighted least squares.

    `innovation` is the displacements at the prediction and `residual` at the last fit. `camera` and `height` are
    the Jacobians; `prior`, (6, 6), and `height_variance`, (blocks,), say how far each may move.
    """
    rows = camera.reshape(-1, 6)
    sharp = precision >= max(np.sort(precision[precision > 0], axis=None)[int((precision > 0).sum()) // 2], 1e-12)
    freedom = np.ones_like(residual)  # the share of a residual that its block's height could not absorb
    for _ in range(3):
        squares = residual * residual
        variance = max(np.sort((squares / freedom)[sharp])[int(sharp.sum()) // 2] / _MEDIAN_OF_CHI2, least_scatter**2)
        weights = precision / (1 + precision * variance)
        weights /= 1 + (weights * squares).sum(axis=1, keepdims=True) / 6

        # Each height touches one block only, so it is eliminated there.
        lever = weights * height
        stiffness = (lever * height).sum(axis=1) + 1 / height_variance
        coupling = (lever[:, None] @ camera)[:, 0] / stiffness[:, None]
        freedom = np.maximum(1 - lever * height / stiffness[:, None], 1e-2) ** 2
        pull = (lever * innovation).sum(axis=1)
        weighted = rows.T * weights.ravel()
        information = weighted @ rows - (coupling.T * stiffness) @ coupling
        gradient = weighted @ innovation.ravel() - pull @ coupling
        offset = np.linalg.solve(np.eye(6) + prior @ information, prior @ gradient)
        heights = pull / stiffness - coupling @ offset
        residual = innovation - camera @ offset - height * heights[:, None]
    return Fit(offset, heights, weights, information, variance**0.5)
