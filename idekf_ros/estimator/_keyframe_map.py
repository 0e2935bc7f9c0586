"""Kept keyframes as a rough map, to search and to show."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from .._types import Array
from ..maps import Bounds, Origin, ReferenceMap
from ..sensors import ANTI_ALIAS, Pinhole
from ._keyframes import KeyframeDatabase

_GREY = 110.0


class _KeyframeImage:
    """A `Source` that lays each keyframe on level ground at the height that it saw."""

    def __init__(self, database: KeyframeDatabase, chosen: Sequence[int], pinhole: Pinhole) -> None:
        self._views = [(database.keyframes[k].grey, database.pose(k)) for k in chosen]
        self._pinhole, self.aims = pinhole, database.aims[list(chosen)]
        self._heights = database.positions[list(chosen), 2] - self.aims[:, 2]
        self._reach = self._heights * max(pinhole.width, pinhole.height) / pinhole.focal
        self.bounds = Bounds.of(*self.aims.T[:2]).grown(0.7 * float(self._reach.max()))
        self.resolution = float(np.median(self._heights)) / pinhole.focal

    def read(self, west: float, north: float, step: float, size: int) -> Array:
        pinhole, total = self._pinhole, np.zeros((size, size, 2), np.float32)
        wanted = Bounds(west, north - size * step, west + size * step, north)
        feather = np.outer(*(np.sin(np.linspace(0, np.pi, side)) for side in (pinhole.height, pinhole.width))) ** 4
        for (grey, (position, rotation)), aim, reach in zip(self._views, self.aims, self._reach, strict=True):
            if wanted.distance(aim[0], aim[1]) < reach:
                known = np.isfinite(grey) & (np.tensordot(rotation[2], pinhole.rays, 1) < -0.4)
                evened = np.where(known, grey, 0).astype(np.float32) * _GREY / (grey[known].mean(dtype=float) + 1e-3)
                both = np.dstack([evened * feather, known * feather]).astype(np.float32)
                both = cv2.GaussianBlur(both, (0, 0), ANTI_ALIAS * step / self.resolution)
                rays = np.array([[step, 0, west + step / 2], [0, -step, north - step / 2], [0, 0, aim[2]]])
                matrix = pinhole.matrix @ rotation.T @ (rays - np.outer(position, [0, 0, 1]))
                total += cv2.warpPerspective(both, matrix, (size, size), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)
        return total[..., 0] / np.where(total[..., 1] > 1e-7, total[..., 1], np.float32(np.nan))


def keyframe_map(
    database: KeyframeDatabase, chosen: Sequence[int], pinhole: Pinhole, origin: Origin | None = None
) -> ReferenceMap:
    """Of the `chosen` keyframes as they now lie; it does not change with the database."""
    image = _KeyframeImage(database, chosen, pinhole)
    return ReferenceMap(image, None, float(np.median(image.aims[:, 2])), origin)
