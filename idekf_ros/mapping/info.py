"""What a map covers, and where it is too plain to localize on."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..alignment import normalize
from ..maps import Bounds, ReferenceMap

_PATCH = 48  # pixels a side that are judged at once
_PIXEL = 0.6  # metres; about what the localizer works at from 70 m
_COLUMNS = 64
_POOR = 2.0  # grey levels of local contrast


class Texture(NamedTuple):
    """The map judged at the points of a grid, rows running south."""

    contrast: Array
    """Grey levels; NaN where there is no map."""
    spacing: float

    @property
    def coverage(self) -> float:
        return float(np.isfinite(self.contrast).mean())

    @property
    def poor(self) -> Array:
        return self.contrast < _POOR

    def chart(self) -> list[str]:
        """Lines of text, north up. A character is twice as high as wide, so it stands for two rows."""
        marks = np.where(self.poor, 2, np.isfinite(self.contrast))
        return ["".join(" #."[mark] for mark in marks[row : row + 2].max(axis=0)) for row in range(0, len(marks), 2)]


def judge_texture(reference: ReferenceMap) -> Texture:
    """Sample the map rather than read it all, so that any size takes about the same time."""
    bounds, step = reference.bounds, max(_PIXEL, reference.resolution)
    spacing = max(bounds.span / _COLUMNS, 8 * step)
    xs, ys = (
        np.arange(bounds.west + spacing / 2, bounds.east, spacing),
        np.arange(bounds.north - spacing / 2, bounds.south, -spacing),
    )
    contrast = np.full((max(len(ys), 1), max(len(xs), 1)), np.nan)
    for (row, y), (column, x) in ((r, c) for r in enumerate(ys) for c in enumerate(xs)):
        patch = reference.patch(Bounds.around(x, y, _PATCH * step / 2), step)
        if np.isfinite(patch[len(patch) // 2, len(patch) // 2]):
            contrast[row, column] = np.sqrt(np.percentile(normalize(patch)[1][np.isfinite(patch)], 75))
    return Texture(contrast, spacing)


def draw_map(reference: ReferenceMap, path: Path, texture: Texture | None = None) -> None:
    """The orthophoto, with poor texture in red, beside the surface if there is one."""
    from matplotlib.figure import Figure  # only here, since it is slow to load

    bounds = reference.bounds
    image, surface = reference.image(bounds, bounds.span / 700), reference.surface(bounds, bounds.span / 500)
    shape = np.clip((bounds.north - bounds.south) / (bounds.east - bounds.west), 0.4, 1.5)
    figure = Figure(figsize=(14 if surface else 7, 6 * shape + 0.6), layout="constrained")
    panels = np.atleast_1d(figure.subplots(1, 2 if surface else 1))
    for panel, window, colours in zip(panels, (image, surface), ("gray", "viridis"), strict=False):
        assert window
        low, high = np.nanpercentile(window.values, [0.5, 99.5]) if np.isfinite(window.values).any() else (0, 1)
        shown = panel.imshow(window.values, colours, extent=window.bounds.extent, vmin=low, vmax=high)
        panel.set(xlabel="east (m)", ylabel="north (m)")
    if surface:
        figure.colorbar(shown, label="surface z (m)", shrink=0.8)
    if texture:
        rows, columns = texture.contrast.shape
        area = Bounds(
            bounds.west, bounds.north - rows * texture.spacing, bounds.west + columns * texture.spacing, bounds.north
        )
        panels[0].imshow(texture.poor[..., None] * np.array([1.0, 0.0, 0.0, 0.45]), extent=area.extent)
    figure.savefig(path, dpi=100, format="png")
