"""One tile of the surface model and the orthophoto, from the shots that see it best."""

from __future__ import annotations

import math

import cv2
import numpy as np

from .._types import Array
from ..maps import Bounds
from ..sensors import ANTI_ALIAS
from ._survey import Shot, Survey

TILE = 512
"""Orthophoto pixels a side. The surface has half as many."""
_MARGIN = 16  # surface cells around a tile, so that filters run across its edges
_PROBES = 5
_SHOTS_PER_PROBE = 7


class Fusion:
    """`step` is the orthophoto's resolution in metres, and `flat_field` undoes the vignetting."""

    def __init__(self, survey: Survey, usable: list[int], step: float, flat_field: Array) -> None:
        self._survey, self._usable, self._step, self._flat_field = survey, usable, step, flat_field
        shots = [survey.shots[index] for index in usable]
        self._positions = np.array([shot.pose.position for shot in shots])
        self._rotations = np.array([shot.pose.rotation for shot in shots])
        self._clearances = np.array([shot.clearance for shot in shots])

    def bounds(self) -> Bounds:
        """All the ground seen, to whole surface cells."""
        corners = self._survey.pinhole.rays[:, [0, 0, -1, -1], [0, -1, 0, -1]]
        rays = self._rotations @ corners
        reach = rays[:, :2] / np.maximum(-rays[:, 2:], 0.5) * self._clearances[:, None, None]
        seen = Bounds.of(*(self._positions[:, :2, None] + reach).transpose(1, 0, 2))
        return Bounds(*(round(edge / (2 * self._step)) * 2 * self._step for edge in seen))

    def tile(self, west: float, north: float) -> tuple[Array, Array] | None:
        """The orthophoto, uint8 with 0 for unseen, and the surface, float32 with NaN; None if no shot sees it."""
        cell, cells = 2 * self._step, TILE // 2 + 2 * _MARGIN
        west, north = west - _MARGIN * cell, north + _MARGIN * cell
        chosen = self._choose(west, north, cells * cell)
        depths = {index: self._survey.load("heights", index) for index in chosen}
        surface = self._surface(depths, west, north, cell, cells) if chosen else None
        if surface is None:
            return None
        across = ((np.arange(2 * cells) + 0.5) * self._step).astype(np.float32)
        z = cv2.resize(surface, None, fx=2, fy=2)
        total, weights = np.zeros_like(z), np.zeros_like(z)
        for index in chosen:
            shot = self._survey.shots[index]
            corner = (np.array([west, north, 0.0]) - shot.pose.position).astype(np.float32)
            grey, weight = self._look(index, depths[index], corner[0] + across[None], corner[1] - across[:, None], z)
            total += weight * grey
            weights += weight
        image = np.where(weights > 0, np.clip(total / (weights + 1e-30), 3, 254), 0).astype(np.uint8)
        surface[image[::2, ::2] == 0] = np.nan
        return image[2 * _MARGIN : -2 * _MARGIN, 2 * _MARGIN : -2 * _MARGIN], surface[
            _MARGIN:-_MARGIN, _MARGIN:-_MARGIN
        ]

    def _choose(self, west: float, north: float, side: float) -> list[int]:
        """For each of a few points of the tile, the shots that see it most nearly from above."""
        pinhole, chosen = self._survey.pinhole, set()
        for x, y in np.ndindex(_PROBES, _PROBES):
            offsets = np.array([west, north]) + np.array([x, -y]) * side / (_PROBES - 1) - self._positions[:, :2]
            local = np.einsum("ni,nij->nj", np.column_stack([offsets, -self._clearances]), self._rotations)
            pixels = local[:, :2] / np.maximum(local[:, 2:], 1e-3) * pinhole.focal
            outside = np.maximum(np.abs(pixels) / [pinhole.width / 2, pinhole.height / 2], 1.0).max(axis=1)
            sharpness = np.abs(np.log(self._clearances / pinhole.focal / self._step))
            cost = np.hypot(*offsets.T) / self._clearances + 5 * (outside - 1) + sharpness
            chosen |= {self._usable[k] for k in np.argsort(cost, kind="stable")[:_SHOTS_PER_PROBE] if outside[k] < 1.4}
        return sorted(chosen)

    def _surface(self, depths: dict[int, Array], west: float, north: float, cell: float, cells: int) -> Array | None:
        """The median over the shots of the height in each cell, with holes filled from around them."""
        layers = np.array([self._splat(self._survey.shots[k], z, west, north, cell, cells) for k, z in depths.items()])
        votes = np.isfinite(layers).sum(axis=0)
        layers.sort(axis=0)
        lower, surface, upper = (_quantile(layers, votes, share) for share in (0.25, 0.5, 0.75))
        # Over water every shot finds a different height.
        known = (votes >= min(2, len(depths))) & (upper - lower < 0.03 * np.median(self._clearances))
        known &= cv2.blur(known.astype(np.float32), (9, 9)) > 0.3
        if known.sum() < 50:
            return None
        return cv2.medianBlur(_filled(np.where(known, surface, 0).astype(np.float32), known.astype(np.float32)), 3)

    def _splat(self, shot: Shot, z: Array, west: float, north: float, cell: float, cells: int) -> Array:
        known = np.isfinite(z)
        rays, z = shot.pose.rotation @ self._survey.pinhole.level(1).rays[:, known], z[known]
        x, y = shot.pose.position[:2, None] + rays[:2] * ((z - shot.pose.position[2]) / rays[2])
        column, row = np.floor((x - west) / cell), np.floor((north - y) / cell)
        inside = np.flatnonzero((column >= 0) & (column < cells) & (row >= 0) & (row < cells))
        at = (row[inside] * cells + column[inside]).astype(int)
        count = np.bincount(at, minlength=cells * cells)
        mean = np.bincount(at, z[inside], cells * cells) / np.maximum(count, 1)
        return np.where(count > 0, mean, np.nan).astype(np.float32).reshape(cells, cells)

    def _look(self, index: int, seen_z: Array, east: Array, north: Array, z: Array) -> tuple[Array, Array]:
        """What a shot sees of points this far east and north of it at the height `z`, and how much that counts."""
        shot, pinhole = self._survey.shots[index], self._survey.pinhole
        up = z - np.float32(shot.pose.position[2])
        u, v, w = (a * east + b * north + c * up for a, b, c in (pinhole.matrix @ shot.pose.rotation.T).tolist())
        w = np.maximum(w, 1e-3)
        u, v = u / w, v / w
        image = self._survey.load("image", index) * (self._flat_field * np.float32(shot.gain))
        reduction = self._step * pinhole.focal / shot.clearance
        if reduction > 1.3:
            image = cv2.GaussianBlur(image, (0, 0), ANTI_ALIAS * reduction)
        edge = np.minimum(np.minimum(u, pinhole.width - 1 - u), np.minimum(v, pinhole.height - 1 - v))
        steepness = (up * up / (east * east + north * north + up * up + 1e-6)) ** 2
        weight = np.clip(edge / 40, 0, 1) * steepness**2 * np.float32(math.exp(-4 * math.log(reduction) ** 2))
        hidden = cv2.remap(seen_z, u / 2, v / 2, cv2.INTER_NEAREST) > z + 0.03 * shot.clearance
        weight[hidden] *= 1e-3
        return cv2.remap(image, u, v, cv2.INTER_LINEAR), weight


def _quantile(layers: Array, counts: Array, share: float) -> Array:
    """Per cell, of the first `counts` of the sorted `layers`."""
    at = share * np.maximum(counts - 1, 0)
    below, above = (np.take_along_axis(layers, k.astype(int)[None], 0)[0] for k in (np.floor(at), np.ceil(at)))
    return below + (at % 1) * (above - below)


def _filled(values: Array, known: Array) -> Array:
    """Fill holes from ever coarser means. `values` is zero wherever `known`, from 0 to 1, is."""
    if known.min() > 0 or min(values.shape) < 2:
        return values / np.maximum(known, 1e-12)
    coarse = _filled(cv2.pyrDown(values), cv2.pyrDown(known))
    return np.where(known > 0, values / np.maximum(known, 1e-12), cv2.resize(coarse, values.shape[::-1]))
