"""What stays the same in a picture of the ground when the light, the season and the trees change."""

from __future__ import annotations

import cv2
import numpy as np

from .._types import Array
from ..alignment import zeroed

_WINDOW = (7, 7)
_FLOOR = 0.1  # of the mean power; weak texture is the first to change, so it is only partly evened up to strong
_WEIGHTS = (1.0, 0.71, 0.71, 0.7, 0.35, 0.35)


def describe(grey: Array, full: bool = False) -> Array:
    """Local contrast, and the direction of edges whichever side is brighter; (3, H, W), 0 where there is no data.

    The `full` description adds the strength of edges, and their direction up to a right angle; (6, H, W).
    """
    known = np.isfinite(grey).astype(np.float32)
    count = cv2.sumElems(known)[0] + 1
    share = known / (cv2.blur(known, _WINDOW) + 1e-3)

    def detail(image: Array) -> Array:
        return image - cv2.blur(image, _WINDOW) * share

    def around(power: Array) -> Array:
        return cv2.blur(power, (11, 11)) + np.float32(_FLOOR * cv2.sumElems(power)[0] / count + 1)

    contrast = detail(zeroed(grey))
    gx, gy = (cv2.Scharr(grey, cv2.CV_32F, *order, scale=1 / 32) for order in ((1, 0), (0, 1)))
    gx, gy = zeroed(gx + 0 * gy), zeroed(gy + 0 * gx)
    power, cos, sin = gx * gx + gy * gy, gx * gx - gy * gy, 2 * gx * gy
    scale = 1 / (power + around(power))
    edges = [cos * scale, sin * scale]
    if full:
        twice = scale / (power + 1e-3)
        edges += [cv2.sqrt(power * scale), (cos * cos - sin * sin) * twice, 2 * cos * sin * twice]
    channels = [contrast / cv2.sqrt(around(contrast * contrast))]
    channels += [detail(cv2.GaussianBlur(edge, (3, 3), 0.6) * known) for edge in edges]
    powers = np.array([cv2.norm(channel, cv2.NORM_L2SQR) for channel in channels]) / count + 1e-6
    for pair in (slice(1, 3), slice(4, 6))[: 1 + full]:  # a direction has no preferred axis
        powers[pair] = powers[pair].mean()
    return np.stack(channels) * (_WEIGHTS[: len(powers)] / np.sqrt(powers)).astype(np.float32)[:, None, None]
