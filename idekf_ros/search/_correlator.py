"""Guessing where a mosaic lies on the map, by correlation over position, heading and height."""

from __future__ import annotations

import cmath
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft

from .._types import Array
from ..alignment import damping
from ..maps import Bounds, ReferenceMap
from ._descriptors import describe
from ._mosaic import ACROSS, MosaicImage

_LEAST_MAPPED = 0.4  # of the template
_PEAKS = 3  # of a chunk
_DAMPING = 0.5  # more would sharpen a peak so far that it falls between two steps


class Grain(NamedTuple):
    """How finely to look. Half of either step moves the template's rim by about a pixel."""

    across: int
    """Pixels that a frame's shorter side is reduced to."""
    height_step: float
    headings: int
    """In a full turn."""

    @property
    def radius(self) -> int:
        """Of the template, which holds a frame and what the mosaic has around it; in pixels."""
        return round(0.9 * self.across)


QUICK = Grain(28, 1.1, 60)
FINE = Grain(48, 1.06, 100)
"""Some eight times the work, for maps on which little but fine detail has stayed the same."""


class Chunk(NamedTuple):
    """Some positions and headings at one height: a unit of work."""

    bounds: Bounds
    height: float
    headings: range
    """Steps of the grain by which the mosaic's frame may be turned."""
    grain: Grain
    step: float
    """Metres per pixel."""

    @property
    def size(self) -> int:
        """Pixels a side that are correlated; there are few sizes, since each needs the template's spectra."""
        needed = self.bounds.span / self.step + 2 * self.grain.radius + 2
        return next((size for size in (128, 192) if size >= needed), 256)

    @property
    def places(self) -> float:
        """How many guesses it holds."""
        west, south, east, north = self.bounds
        return (east - west) * (north - south) / self.step**2 * len(self.headings)

    @property
    def work(self) -> int:
        """In pixels of one correlation. Reading and describing the map costs as much as several."""
        return self.size**2 * (len(self.headings) + 12)


class Placing(NamedTuple):
    """Where a mosaic lies: its point p is at `turn * p + shift` in the map frame, as complex numbers."""

    turn: complex
    shift: complex

    def of(self, point: complex) -> complex:
        return self.turn * point + self.shift


def guesses(reference: ReferenceMap, mosaic: MosaicImage, chunks: Sequence[Chunk]) -> list[Placing]:
    """The best places of each chunk, the likeliest first."""
    templates = {grain: _Template(mosaic, grain) for grain in {chunk.grain for chunk in chunks}}
    peaks = [peak for chunk in chunks for peak in _peaks(reference, templates[chunk.grain], chunk)]
    return [placing for _, placing in sorted(peaks, key=lambda peak: -peak[0])]


def chunks_around(mosaic: MosaicImage, placing: Placing) -> list[Chunk]:
    """A few fine steps of height and heading each way."""
    aim, height = placing.of(mosaic.aim), abs(placing.turn) * mosaic.height
    heading, step = round(cmath.phase(placing.turn) / math.tau * FINE.headings), abs(placing.turn) * mosaic.pixel
    bounds, headings = Bounds.around(aim.real, aim.imag, 0.35 * ACROSS * step), range(heading - 2, heading + 3)
    scales = (FINE.height_step**rung for rung in range(-2, 3))
    return [Chunk(bounds, scale * height, headings, FINE, scale * step * ACROSS / FINE.across) for scale in scales]


class _Template:
    """The mosaic around its latest frame, at a grain's size."""

    def __init__(self, mosaic: MosaicImage, grain: Grain) -> None:
        self.mosaic, self._grain, self._shrink = mosaic, grain, ACROSS / grain.across
        back = mosaic.centre - mosaic.aim
        self.middle = mosaic.aim + back * min(0.25 * ACROSS * mosaic.pixel / (abs(back) + 1e-9), 1.0)
        self._grey = cv2.GaussianBlur(mosaic.grey, (3, 3), 0.4 * self._shrink)
        offsets = np.arange(-grain.radius, grain.radius + 1)
        self._offsets = offsets - 1j * offsets[:, None]
        self._described = functools.cache(self._describe)
        self.spectra = functools.cache(self._transform)

    def _describe(self, heading: int) -> Array:
        turn, (rows, columns) = cmath.rect(self._shrink, -math.tau * heading / self._grain.headings), self._grey.shape
        points = (self.middle - self.mosaic.centre) / self.mosaic.pixel + turn * self._offsets
        column, row = (points.real + (columns - 1) / 2, (rows - 1) / 2 - points.imag)
        pixels = np.dstack([column, row]).astype(np.float32)
        grey = cv2.remap(self._grey, pixels, None, cv2.INTER_LINEAR, borderValue=(math.nan,) * 4)
        side = cv2.getOptimalDFTSize(len(grey))
        spectra = fft.rfft2(describe(grey), (side, side))
        channels = fft.irfft2(spectra * damping(spectra, _DAMPING), (side, side))[:, : len(grey), : len(grey)]
        return channels / (np.linalg.norm(channels) + 1e-6)

    def _transform(self, heading: int, size: int) -> list[Array]:
        channels = self._described(heading % self._grain.headings)
        padded, side = np.zeros((len(channels), size, size), np.float32), channels.shape[1]
        padded[:, :side, :side] = channels
        return [cv2.dft(channel, nonzeroRows=side) for channel in padded]


def _peaks(reference: ReferenceMap, template: _Template, chunk: Chunk) -> list[tuple[float, Placing]]:
    (west, south, east, north), step, radius, size = chunk.bounds, chunk.step, chunk.grain.radius, chunk.size
    grey = reference.overview(west - (radius + 0.5) * step, north + (radius + 0.5) * step, step, size)
    rows, columns = int((north - south) / step) + 1, int((east - west) / step) + 1
    inner, window = np.s_[radius : radius + rows, radius : radius + columns], (chunk.grain.across | 1,) * 2
    mapped = cv2.blur(np.isfinite(grey).astype(np.float32), window)[inner]
    if mapped.max() < _LEAST_MAPPED:
        return []
    channels = describe(grey)
    # Where only a part is mapped this gives the correlation times the root of the share: equally surprising anywhere.
    scale = (mapped >= _LEAST_MAPPED) / np.sqrt(cv2.blur((channels * channels).sum(axis=0), window)[inner] + 0.2)

    ours, surfaces = [cv2.dft(channel) for channel in channels], []
    for heading in chunk.headings:
        pairs = zip(ours, template.spectra(heading, size), strict=True)
        by_grey, *by_edges = (cv2.mulSpectrums(*pair, 0, conjB=True) for pair in pairs)
        products = by_grey, cv2.add(*by_edges)
        of_grey, of_edges = (cv2.idft(each, flags=cv2.DFT_REAL_OUTPUT)[:rows, :columns] for each in products)
        surfaces.append(np.abs(of_grey) + of_edges)  # Another band may show light ground dark.
    # Smooth ground correlates well by chance, so a score counts in deviations of its own chunk's scores.
    sample = np.array([surface[::3, ::3] for surface in surfaces]) * scale[::3, ::3]
    chance = math.sqrt(np.vdot(sample, sample) / len(sample) / (np.count_nonzero(scale[::3, ::3]) + 1)) + 1e-6
    best, peaks = functools.reduce(cv2.max, surfaces) * scale, []
    for _ in range(_PEAKS):
        _, score, _, (column, row) = cv2.minMaxLoc(best)
        if score <= 0:
            break
        heading = chunk.headings[int(np.argmax([surface[row, column] for surface in surfaces]))]
        turn = cmath.rect(chunk.height / template.mosaic.height, math.tau * heading / chunk.grain.headings)
        place = complex(west + column * step, north - row * step)
        peaks.append((score / chance, Placing(turn, place - turn * template.middle)))
        best[max(row - 4, 0) : row + 5, max(column - 4, 0) : column + 5] = 0.0
    return peaks
