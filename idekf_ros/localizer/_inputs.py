"""What a program hands the localizer, as the models want it."""

from __future__ import annotations

from collections.abc import Callable

import cv2
import numpy as np

from .._errors import IdekfError
from .._types import Array
from ..maps import Origin
from ..sensors import Fix, MapFix, to_bytes

_UNSTATED_SIGMA = 3.0  # m
Image = Array | Callable[[], Array]
"""Grey or BGR, or a function that decodes such an image."""


def in_map(fix: Fix, origin: Origin | None) -> MapFix | None:
    if origin is None:
        return None
    position = np.array(origin.to_map(fix.latitude, fix.longitude, fix.altitude))
    horizontal = fix.horizontal_sigma if fix.horizontal_sigma > 0 else _UNSTATED_SIGMA
    vertical = fix.vertical_sigma if fix.vertical_sigma > 0 else 2 * horizontal
    sigmas = np.clip([horizontal, horizontal, vertical], 0.05, 1e4)
    return MapFix(fix.time, position, sigmas) if np.isfinite(position[:2]).all() else None


def to_grey(image: Image) -> Array:
    image = image() if callable(image) else image
    if image.ndim == 3 and image.shape[2] == 3:
        image = cv2.cvtColor(image.astype(np.float32) if image.dtype == float else image, cv2.COLOR_BGR2GRAY)
    if image.ndim != 2:
        raise IdekfError(f"a frame must be (rows, columns) or (rows, columns, 3), not {image.shape}")
    return to_bytes(image)
