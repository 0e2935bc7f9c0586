"""The whole orthophoto at a few coarse sizes, ready to be searched."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import cv2
import numpy as np

from .._types import Array
from ._geodesy import Origin
from ._tiles import TILE, Source, Window, halve

_MOST_PIXELS = 100e6  # of the finest level
_FINEST = 0.5  # metres; the search asks for finer only from very low
_Tiles = list[tuple[int, int]]


class MapIndex:
    """Levels of uint8 with 0 for no data, each half the size of the last, north up around an origin of their own.

    So one index serves whichever origin a flight is given.
    """

    def __init__(
        self, levels: Sequence[Array], west: float, north: float, step: float, own: Origin | None, origin: Origin | None
    ) -> None:
        self._levels, self._corner, self.step = levels, complex(west, north), step
        self._from_map: Callable[[complex], complex] = lambda point: point
        if own and origin:
            self._from_map = lambda point: complex(*own.to_map(*origin.to_geodetic(point.real, point.imag, 0.0))[:2])

    def read(self, west: float, north: float, step: float, size: int) -> Array:
        """As `Source.read`."""
        level = min(max(math.floor(math.log2(step / self.step)), 0), len(self._levels) - 1)
        values, pixel, side = self._levels[level], self.step * 2**level, step * size
        corner = self._from_map(complex(west, north))
        turn = (self._from_map(complex(west + side, north)) - corner) / side
        outline = (corner + turn * side * np.array([0, 1, -1j, 1 - 1j]) - self._corner) / pixel
        left, top = (max(math.floor(edge.min()) - 4, 0) for edge in (outline.real, -outline.imag))
        right, bottom = (max(math.ceil(edge.max()) + 4, 0) for edge in (outline.real, -outline.imag))
        part = values[top:bottom, left:right]
        if min(part.shape) < 2:
            return np.full((size, size), np.nan, np.float32)
        grey = part.astype(np.float32)
        grey[part == 0] = np.nan
        window = Window(grey, self._corner.real + left * pixel, self._corner.imag - top * pixel, pixel)
        return resample(window, corner, turn * step, size)


def index_levels(
    image: Source, watched: Callable[[_Tiles], Iterable[tuple[int, int]]] = iter
) -> tuple[list[Array], float]:
    """Read all of an image, from its north-west corner. Returns the levels, and the metres per pixel of the first."""
    (west, south, east, north), step = image.bounds, image.resolution
    while step < _FINEST or (east - west) * (north - south) / step**2 > _MOST_PIXELS:
        step *= 2
    rows, columns = (math.ceil(side / step / TILE) for side in (north - south, east - west))
    levels = [np.zeros((rows * TILE >> level, columns * TILE >> level), np.uint8) for level in range(7)]
    for row, column in watched([*itertools.product(range(rows), range(columns))]):
        tile = image.read(west + column * TILE * step, north - row * TILE * step, step, TILE)
        for level in levels:
            side = len(tile)
            level[row * side :, column * side :][:side, :side] = np.nan_to_num(np.clip(tile + 0.5, 1, 255))
            tile = halve(tile)
    return levels, step


def resample(window: Window, corner: complex, step: complex, size: int) -> Array:
    """A square of a window without aliasing. Its rows run along `step` from its outer `corner`, both as x + iy."""
    ratio = step / window.step
    first = (corner - complex(window.west, window.north)) / window.step + (ratio - 1) * (0.5 - 0.5j)
    matrix = np.array([[ratio.real, ratio.imag, first.real], [-ratio.imag, ratio.real, -first.imag]])
    blur = 0.45 * math.sqrt(max(abs(ratio) ** 2 - 1, 0.0))
    values = cv2.GaussianBlur(window.values, (3, 3), blur) if blur > 0.3 else window.values
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(values, matrix, (size, size), flags=flags, borderValue=(math.nan,) * 4)
