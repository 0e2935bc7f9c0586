"""Images with exposure, vignetting and shading divided out."""

from __future__ import annotations

import cv2
import numpy as np

from .._types import Array
from ..maps import halve

_WINDOW = (9, 9)
_NOISE_FLOOR = 2.0  # grey levels; contrast below this is not amplified any further


def normalize(grey: Array) -> tuple[Array, Array]:
    """Subtract the local mean and divide by the local contrast. Returns the result and the contrast, squared.

    `grey` is float32 in grey levels. NaN marks missing data and stays where it is.
    """
    missing = np.isnan(grey)
    if not missing.any():
        detail = grey - cv2.blur(grey, _WINDOW)
        variance = cv2.blur(detail * detail, _WINDOW)
        return detail / cv2.sqrt(variance + _NOISE_FLOOR**2), variance
    share = np.maximum(cv2.blur((~missing).astype(np.float32), _WINDOW), np.float32(1e-3))
    detail = grey - cv2.blur(zeroed(grey), _WINDOW) / share
    variance = cv2.blur(zeroed(detail * detail), _WINDOW) / share
    return detail / cv2.sqrt(variance + _NOISE_FLOOR**2), variance


def zeroed(image: Array) -> Array:
    """A copy of a float32 image with 0 for NaN."""
    return cv2.patchNaNs(image.copy(), 0.0)


class Pyramid:
    """A grey image whose normalized levels are made when first asked for. Their border is NaN."""

    def __init__(self, grey: Array) -> None:
        self._grey = {0: grey}
        normalized, self._variance = normalize(grey)
        self._levels = {0: _framed(normalized, 1)}

    def __deepcopy__(self, memo: object) -> Pyramid:
        """Its images never change, so a copy of a filter shares them."""
        return self

    def is_blank(self, contrast: float) -> bool:
        """Whether less than a tenth of the image has this much local contrast, in grey levels."""
        inner = self._variance[8:-8:4, 8:-8:4]  # near the border, mere shading looks like texture
        return bool(np.count_nonzero(inner > contrast**2) < 0.1 * inner.size)

    def grey(self, level: int) -> Array:
        # The tracker and the search may ask at the same time. Both then store the same image under the same key.
        if level not in self._grey:
            self._grey[level] = halve(cv2.GaussianBlur(self.grey(level - 1), (3, 3), 0.7))
        return self._grey[level]

    def level(self, level: int) -> Array:
        if level not in self._levels:
            self._levels[level] = _framed(normalize(self.grey(level))[0], 1)
        return self._levels[level]

    def whitened(self, kernel: Array) -> Array:
        """Level 0 through a whitening filter."""
        image = self._levels[0]
        filtered = cv2.filter2D(zeroed(image), -1, kernel)
        np.copyto(filtered, image, where=np.isnan(image))
        return _framed(filtered, 2)


def _framed(image: Array, width: int) -> Array:
    image[:width] = image[-width:] = image[:, :width] = image[:, -width:] = np.nan
    return image
