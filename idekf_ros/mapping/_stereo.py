"""The height of every pixel of a shot, by sweeping level planes through its neighbours."""

from __future__ import annotations

import math

import cv2
import numpy as np

from .._types import Array
from ..alignment import normalize
from ._survey import Survey

_BASELINES = (0.04, 0.13)  # of the neighbours on each side, as shares of the distance to the ground
_NEAREST, _FARTHEST = 0.42, 1.25  # the sweep's ends, likewise: trees may reach half the flying height
_PLANES = 56
_MISMATCH = 1.0  # the cost of unrelated pixels; none costs more, so an occluded view cannot outvote the others
_WINDOW = (7, 7)


def heights(survey: Survey, index: int) -> Array:
    """The z that each pixel sees, at half the image's size; NaN where the neighbours do not agree on one."""
    shot, image = survey.shots[index], _prepared(survey, index)
    sides = [side for step in (-1, 1) if (side := _neighbours(survey, index, step))]
    if not sides:
        return np.full_like(image, np.nan)
    others = {other: _prepared(survey, other) for side in sides for other in side}
    inverse_drops = np.linspace(1 / _FARTHEST, 1 / _NEAREST, _PLANES) / shot.clearance
    flags, size = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, image.shape[::-1]
    costs = np.empty((_PLANES, *image.shape), np.float32)
    for plane, inverse_drop in enumerate(inverse_drops):
        by_side = []
        for side in sides:
            total = np.zeros_like(image)
            for other in side:
                homography = survey.homography(
                    shot.pose, survey.shots[other].pose, shot.pose.position[2] - 1 / inverse_drop, 1
                )
                warped = cv2.warpPerspective(others[other], homography, size, flags=flags, borderValue=(9.0,) * 4)
                total += cv2.threshold(cv2.absdiff(warped, image), _MISMATCH, 0, cv2.THRESH_TRUNC)[1]
            by_side.append(cv2.blur(total, _WINDOW) / len(side))
        # What a tree hides from one side is seen from the other.
        costs[plane] = 0.75 * np.minimum(by_side[0], by_side[-1]) + 0.25 * np.maximum(by_side[0], by_side[-1])

    best = costs.argmin(axis=0)
    inner = np.clip(best, 1, _PLANES - 2)
    below, at, above = (np.take_along_axis(costs, inner[None] + k, 0)[0] for k in (-1, 0, 1))
    fraction = (below - above) / (2 * (np.maximum(below, above) - at) + 1e-6)  # the tip of a V through the three
    inverse_drop = inverse_drops[inner] + fraction * (inverse_drops[1] - inverse_drops[0])
    z = (shot.pose.position[2] - 1 / inverse_drop).astype(np.float32)
    median = cv2.medianBlur(z, 5)
    sure = (best == inner) & (at < 0.72 * costs.mean(axis=0)) & (np.abs(z - median) < 0.02 * shot.clearance)
    sure = cv2.morphologyEx(sure.astype(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8)) > 0
    return np.where(sure, z, np.float32(np.nan))


def _prepared(survey: Survey, index: int) -> Array:
    grey = cv2.GaussianBlur(survey.load("image", index).astype(np.float32), (3, 3), 0.7)
    return normalize(cv2.resize(grey, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))[0]


def _neighbours(survey: Survey, index: int, step: int) -> list[int]:
    """The shots before or after this one whose distances come nearest the wanted baselines."""
    shot = survey.shots[index]
    nearby = [k for k in range(index + step, index + 8 * step, step) if 0 <= k < len(survey.shots)]
    spans = {k: math.dist(survey.shots[k].pose.position, shot.pose.position) / shot.clearance for k in nearby}
    usable = [k for k, span in spans.items() if 0.02 < span < 0.35]
    return sorted({min(usable, key=lambda k: abs(spans[k] - wanted)) for wanted in _BASELINES}) if usable else []
