"""An image at several sizes, with exposure, vignetting and shading divided out."""

from __future__ import annotations

import cv2
import numpy as np

from .._types import Array
from ..maps import halve
from ._field import GREY, Field, edge_channels, framed, normalize


class Pyramid:
    """A grey image whose normalized levels are made when first asked for. Their border is NaN."""

    def __init__(self, grey: Array) -> None:
        self._grey = {0: grey}
        normalized, self._variance = normalize(grey)
        self._levels = {0: framed(normalized, 1)}
        self._edges: dict[int, Field] = {}

    def __deepcopy__(self, memo: object) -> Pyramid:
        """Its images never change, so a copy of a filter shares them."""
        return self

    def is_blank(self, contrast: float) -> bool:
        """Whether less than a tenth of the image has this much local contrast, in grey levels."""
        inner = self._variance[8:-8:4, 8:-8:4]  # near the border, mere shading looks like texture
        return bool(np.count_nonzero(inner > contrast**2) < 0.1 * inner.size)

    def variance(self, level: int) -> Array:
        """The local variance of a level's grey."""
        return normalize(self.grey(level))[1] if level else self._variance

    def grey(self, level: int) -> Array:
        # The tracker and the search may ask at the same time. Both then store the same image under the same key.
        if level not in self._grey:
            self._grey[level] = halve(cv2.GaussianBlur(self.grey(level - 1), (3, 3), 0.7))
        return self._grey[level]

    def level(self, level: int) -> Array:
        if level not in self._levels:
            self._levels[level] = framed(normalize(self.grey(level))[0], 1)
        return self._levels[level]

    def field(self, level: int, channels: int) -> Field:
        if channels == GREY:
            return [self.level(level)]
        if level not in self._edges:
            self._edges[level] = [framed(channel, 1) for channel in edge_channels(self.grey(level))]
        return [self.level(level), *self._edges[level]]
