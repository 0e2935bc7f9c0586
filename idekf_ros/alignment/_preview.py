"""A frame beside its prediction, for people."""

from __future__ import annotations

import cv2
import numpy as np

from .._types import Array


def side_by_side(frame: Array, prediction: Array) -> Array:
    """What `Localizer.preview` returns and the residual, as one grey uint8 image. Missing data is black."""
    gap = np.full((len(frame), 3), np.nan)
    strip = np.hstack([frame, gap, prediction, gap, frame - prediction])
    image = np.nan_to_num(np.clip(128 + 50 * strip, 1, 255)).astype(np.uint8)
    return cv2.resize(image, None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)
