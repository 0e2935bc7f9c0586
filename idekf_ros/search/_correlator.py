"""Guessing where a frame lies on the map, by correlation over position, heading and height."""

from __future__ import annotations

import functools
import itertools
import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from .._types import Array
from ..alignment import Optics, Pyramid, normalize, zeroed
from ..geometry import Pose, about_z
from ..maps import Bounds

_LEAST_MAPPED = 0.4  # of the frame


class Grain(NamedTuple):
    """How finely to look. The two steps move the frame's corners by a pixel or two."""

    across: int
    """Pixels that the frame's shorter side is reduced to."""
    chunk: int
    """Pixels of map a side that are correlated at once."""
    height_step: float
    yaw_step: float
    batch: int
    """Chunks that make about a second's work."""


QUICK = Grain(32, 192, 1.1, math.radians(6), 80)
FINE = Grain(64, 256, 1.07, math.radians(4), 32)
"""Some ten times the work, for maps on which little but fine detail has stayed the same."""


class Region(NamedTuple):
    """Where to look. Heights are above the ground, and the heading may be off by `yaw_reach`."""

    x: float
    y: float
    radius: float
    lowest: float
    highest: float
    yaw_reach: float = math.pi


class Chunk(NamedTuple):
    """Some positions at one height: a unit of work."""

    bounds: Bounds
    height: float
    yaw_reach: float
    grain: Grain


class _Peak(NamedTuple):
    score: float
    x: float
    y: float
    height: float
    yaw: float


class Correlator:
    """Holds no state between calls, so it can run on another thread."""

    def __init__(self, optics: Optics, grain: Grain) -> None:
        self._map, self._pinhole, self._grain = optics.map, optics.pinhole, grain
        width, height = optics.pinhole.width, optics.pinhole.height
        shorter = min(width, height)
        self._pixel = shorter / optics.pinhole.focal / grain.across  # metres per metre of height
        self._radius = round(grain.across / 2 * min(math.hypot(width, height) / shorter, 1.9))
        self._offsets = np.arange(-self._radius, self._radius + 1)
        # Whatever its heading, the frame covers about this disc.
        covered = grain.across * math.sqrt(width * height / math.pi) / shorter
        self._disc = (np.hypot(*np.meshgrid(self._offsets, self._offsets)) <= covered).astype(np.float32)

    def batches(self, region: Region) -> Iterator[list[Chunk]]:
        """All of a region, from its middle outward at every height alike.

        The greater heights are done long before the lower, and one frame may not have shown enough. So a third of
        each later batch goes over them again.
        """
        count = math.ceil(math.log(max(region.highest / region.lowest, 1.0), self._grain.height_step)) + 1
        heights = np.geomspace(region.highest, region.lowest, count).tolist()
        layers = deque((height, self._layer(region, height)) for height in heights)
        finished: deque[Iterator[Chunk]] = deque()
        while layers:
            again: list[Chunk] = []
            for _ in range(self._grain.batch // 3 if finished else 0):
                again.append(next(finished[0]))
                finished.rotate(-1)
            fresh: list[Chunk] = []
            while layers and len(fresh) + len(again) < self._grain.batch:
                height, layer = layers.popleft()
                if chunk := next(layer, None):
                    fresh.append(chunk)
                    layers.append((height, layer))
                elif chunks := list(self._layer(region, height)):
                    finished.append(itertools.cycle(chunks))
            if fresh:
                yield list(dict.fromkeys(fresh + again))

    def guesses(self, frame: Pyramid, map_R_camera: Array, chunks: Sequence[Chunk]) -> Iterator[tuple[Pose, float]]:
        """Camera poses, the likeliest first, each with the z of the ground that it assumes."""
        ahead, step = map_R_camera[:2, 2] / -map_R_camera[2, 2], self._grain.yaw_step
        template, count = self._template(frame, map_R_camera, ahead), math.ceil(chunks[0].yaw_reach / step)
        yaws = step * np.arange(-count, count + 1)[: round(2 * math.pi / step)]
        spectra = [self._spectra(template, yaw) for yaw in yaws]
        for peak in sorted((peak for chunk in chunks for peak in self._peaks(chunk, yaws, spectra)), reverse=True):
            turn, ground = about_z(peak.yaw), self._map.ground(peak.x, peak.y)
            xy = np.array([peak.x, peak.y]) - peak.height * turn[:2, :2] @ ahead
            yield Pose(np.append(xy, ground + peak.height), turn @ map_R_camera), ground

    def _layer(self, region: Region, height: float) -> Iterator[Chunk]:
        step = self._pixel * height
        area = Bounds.around(region.x, region.y, region.radius + height / 2).overlap(self._map.bounds)
        if area is None or step < 1.2 * self._map.resolution:  # the frame would span too few of the map's pixels
            return
        side = (self._grain.chunk - 2 * self._radius - 2) * step
        xs, ys = (np.linspace(a, b, math.ceil((b - a) / side) + 1) for a, b in (area[::2], area[1::2]))
        distance = np.hypot((xs[:-1] + xs[1:])[:, None] / 2 - region.x, (ys[:-1] + ys[1:]) / 2 - region.y)
        for i, j in zip(*np.unravel_index(np.argsort(distance, axis=None, kind="stable"), distance.shape), strict=True):
            yield Chunk(Bounds(xs[i], ys[j], xs[i + 1], ys[j + 1]), height, region.yaw_reach, self._grain)

    def _template(self, frame: Pyramid, map_R_camera: Array, ahead: Array) -> Array:
        """The frame laid flat and north up, around where its axis meets the ground."""
        east, north = np.meshgrid(ahead[0] + self._pixel * self._offsets, ahead[1] - self._pixel * self._offsets)
        rays = np.dstack([east, north, -np.ones_like(east)]) @ map_R_camera
        pixels = ((rays / np.maximum(rays[..., 2:], 1e-3)) @ self._pinhole.matrix.T).astype(np.float32)
        blurred = cv2.GaussianBlur(frame.grey(0), (0, 0), 0.6 * self._pixel * self._pinhole.focal)
        return cv2.remap(blurred, pixels[..., 0], pixels[..., 1], cv2.INTER_LINEAR, borderValue=(math.nan,) * 4)

    def _spectra(self, template: Array, yaw: float) -> list[Array]:
        turn = cv2.getRotationMatrix2D((self._radius, self._radius), math.degrees(yaw), 1.0)
        channels = _describe(cv2.warpAffine(template, turn, template.shape, borderValue=(math.nan,) * 4))
        padded = np.zeros((len(channels), self._grain.chunk, self._grain.chunk), np.float32)
        padded[:, : len(template), : len(template)] = channels / (np.linalg.norm(channels) + 1e-6)
        return [cv2.dft(channel, nonzeroRows=len(template)) for channel in padded]

    def _peaks(self, chunk: Chunk, yaws: Array, spectra: list[list[Array]]) -> list[_Peak]:
        """The two best places in a chunk."""
        (west, south, east, north), step = chunk.bounds, self._pixel * chunk.height
        seen, across = chunk.bounds.grown(self._radius * step), step * np.arange(self._grain.chunk)
        window = self._map.image(seen, step)
        window = window._replace(values=cv2.GaussianBlur(window.values, (0, 0), max(0.5 * step / window.step, 0.3)))
        image = window.sample(*np.meshgrid(seen.west + across, seen.north - across))
        rows, columns = int((north - south) / step) + 1, int((east - west) / step) + 1
        inner = np.s_[self._radius : self._radius + rows, self._radius : self._radius + columns]
        mapped = cv2.filter2D(np.isfinite(image).astype(np.float32), -1, self._disc / self._disc.sum())[inner]
        if mapped.max() < _LEAST_MAPPED:
            return []
        channels = _describe(image)
        energy = cv2.filter2D((channels * channels).sum(axis=0), -1, self._disc)[inner] + 0.05 * self._disc.sum()
        # Over a partly mapped disc this gives the correlation times the root of the share: equally surprising anywhere.
        scale = (mapped >= _LEAST_MAPPED) / np.sqrt(energy)

        ours, peaks, power = [cv2.dft(channel) for channel in channels], [], 0.0
        for yaw, theirs in zip(yaws, spectra, strict=True):
            products = (cv2.mulSpectrums(*pair, 0, conjB=True) for pair in zip(ours, theirs, strict=True))
            surface = cv2.idft(functools.reduce(cv2.add, products), flags=cv2.DFT_REAL_OUTPUT | cv2.DFT_SCALE)
            scores = surface[:rows, :columns] * scale
            _, score, _, (column, row) = cv2.minMaxLoc(scores)
            power += cv2.norm(scores, cv2.NORM_L2SQR)
            peaks.append(_Peak(score, west + column * step, north - row * step, chunk.height, yaw))
        # Smooth ground correlates well by chance, so a score counts in deviations of its own chunk's scores.
        best, chance = max(peaks), math.sqrt(power / len(yaws) / np.count_nonzero(scale)) + 1e-6
        elsewhere = [p for p in peaks if math.dist(p[1:3], best[1:3]) > 6 * step or math.cos(p.yaw - best.yaw) < 0.9]
        return [peak._replace(score=peak.score / chance) for peak in (best, *sorted(elsewhere)[-1:])]


def _describe(grey: Array) -> Array:
    """Local contrast, and the direction of edges whichever side is brighter; (3, H, W), 0 where there is no data.

    Weak texture is only partly evened up to strong, because it is the first to change over the years.
    """
    contrast, variance = normalize(grey)
    known = np.isfinite(grey)
    typical = float(variance[known].mean()) if known.any() else 0.0
    contrast = zeroed(contrast * np.sqrt((variance + 4) / (variance + 4 + typical)))
    gx, gy = (zeroed(cv2.Sobel(grey, cv2.CV_32F, *order, scale=1 / 8)) for order in ((1, 0), (0, 1)))
    power = gx * gx + gy * gy
    power += 0.3 * power.sum() / (known.sum() + 1) + 1
    doubled_angle = ((gx * gx - gy * gy) / power, 2 * gx * gy / power)
    edges = np.array([normalize(cv2.GaussianBlur(part, (5, 5), 0.7))[0] for part in doubled_angle]) * known
    edges *= np.linalg.norm(contrast) / (np.linalg.norm(edges) + 1e-6)
    return np.concatenate([contrast[None], edges]).astype(np.float32)
