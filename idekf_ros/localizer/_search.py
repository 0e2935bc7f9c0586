"""Finding a frame on the map: correlation over position, heading and height, then alignment of the best guesses."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from .._types import Array
from ..maps import Bounds
from ..maps._tiles import Window
from ..sensors._rotation import Pose, about_z
from ._alignment import Match, align
from ._contrast import Pyramid, normalize, zeroed
from ._settings import Settings
from ._spectrum import AMBIGUOUS, correlate
from ._view import Geometry, Optics, View

_ACROSS = 32  # pixels that the frame's shorter side is reduced to
_CHUNK = 192  # pixels of map a side that are correlated at once
_HEIGHT_STEP = 1.1  # these two steps move the frame's corners by about a pixel either way
_YAW_STEP = math.radians(6)
_VERIFIED = 12
# The best of millions of guesses has to match better than one prediction does.
_STRICTER = 1.7
_SIGNIFICANT = 5.5
_EVIDENCE = 1.9  # correlation times significance


class Region(NamedTuple):
    """Where to look. Heights are above the ground; `yaw` turns the given attitude about z."""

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


class _Guess(NamedTuple):
    score: float
    x: float
    y: float
    height: float
    yaw: float


class Search:
    """Holds no state between calls, so it can run on another thread."""

    def __init__(self, optics: Optics, settings: Settings) -> None:
        self._optics, self._settings = optics, settings
        pinhole = optics.pinhole
        shorter = min(pinhole.width, pinhole.height)
        self._pixel = shorter / pinhole.focal / _ACROSS  # metres per metre of height
        self._radius = round(_ACROSS / 2 * min(math.hypot(pinhole.width, pinhole.height) / shorter, 1.9))
        self._offsets = np.arange(-self._radius, self._radius + 1)
        # Whatever its heading, the frame covers about this disc.
        covered = _ACROSS * math.sqrt(pinhole.width * pinhole.height / math.pi) / shorter
        self._disc = (np.hypot(*np.meshgrid(self._offsets, self._offsets)) <= covered).astype(np.float32)

    def chunks(self, region: Region) -> Iterator[Chunk]:
        """All of a region, from its middle outward at every height alike."""
        count = math.ceil(math.log(max(region.highest / region.lowest, 1.0)) / math.log(_HEIGHT_STEP)) + 1
        layers = [self._layer(region, float(height)) for height in np.geomspace(region.highest, region.lowest, count)]
        return (chunk for ring in itertools.zip_longest(*layers) for chunk in ring if chunk)

    def _layer(self, region: Region, height: float) -> Iterator[Chunk]:
        reference, step = self._optics.map, self._pixel * height
        area = Bounds.around(region.x, region.y, region.radius + height / 2).overlap(reference.bounds)
        if area is None or step < 1.2 * reference.resolution:  # the frame would span too few of the map's pixels
            return
        side = (_CHUNK - 2 * self._radius - 2) * step
        xs, ys = (
            np.linspace(a, b, math.ceil((b - a) / side) + 1)
            for a, b in ((area.west, area.east), (area.south, area.north))
        )
        distance = np.hypot((xs[:-1] + xs[1:])[:, None] / 2 - region.x, (ys[:-1] + ys[1:]) / 2 - region.y)
        for i, j in zip(*np.unravel_index(np.argsort(distance, axis=None, kind="stable"), distance.shape), strict=True):
            yield Chunk(Bounds(xs[i], ys[j], xs[i + 1], ys[j + 1]), height, region.yaw_reach)

    def locate(self, frame: Pyramid, map_R_camera: Array, chunks: Sequence[Chunk]) -> Match | None:
        """The match, if the frame fits one place in `chunks` and only one. The given heading may be any."""
        if map_R_camera[2, 2] > -0.4 or not chunks:
            return None
        ahead = map_R_camera[:2, 2] / -map_R_camera[2, 2]
        template = self._template(frame, map_R_camera, ahead)
        steps = math.ceil(chunks[0].yaw_reach / _YAW_STEP)
        yaws = _YAW_STEP * np.arange(-steps, steps + 1)[: round(2 * math.pi / _YAW_STEP)]
        spectra = [self._spectra(template, yaw) for yaw in yaws]
        guesses = sorted((g for chunk in chunks for g in self._correlate(chunk, yaws, spectra)), reverse=True)

        matches = []
        for guess in guesses[:_VERIFIED]:
            turn = about_z(guess.yaw)
            xy = np.array([guess.x, guess.y]) - guess.height * turn[:2, :2] @ ahead
            ground = self._optics.map.ground(guess.x, guess.y)
            if match := self._verify(frame, Pose(np.append(xy, ground + guess.height), turn @ map_R_camera), ground):
                matches.append((match, guess.height))
        if not matches:
            return None
        best, height = max(matches, key=lambda pair: pair[0].correlation)
        rivals = (
            other.correlation > AMBIGUOUS * best.correlation
            and (
                math.dist(other.pose.position, best.pose.position) > 0.2 * height
                or np.vdot(other.pose.rotation, best.pose.rotation) < 2.9
            )
            for other, _ in matches
        )
        return None if any(rivals) else best

    def _template(self, frame: Pyramid, map_R_camera: Array, ahead: Array) -> Array:
        """The frame laid flat and north up, around where its axis meets the ground."""
        east, north = np.meshgrid(ahead[0] + self._pixel * self._offsets, ahead[1] - self._pixel * self._offsets)
        rays = np.dstack([east, north, -np.ones_like(east)]) @ map_R_camera
        pinhole = self._optics.pinhole
        pixels = ((rays / np.maximum(rays[..., 2:], 1e-3)) @ pinhole.matrix.T).astype(np.float32)
        blurred = cv2.GaussianBlur(frame.grey(0), (0, 0), 0.6 * self._pixel * pinhole.focal)
        flat = cv2.remap(blurred, pixels[..., 0], pixels[..., 1], cv2.INTER_LINEAR, borderValue=(math.nan,) * 4)
        return flat

    def _spectra(self, template: Array, yaw: float) -> list[Array]:
        turn = cv2.getRotationMatrix2D((self._radius, self._radius), math.degrees(yaw), 1.0)
        channels = _describe(cv2.warpAffine(template, turn, template.shape, borderValue=(math.nan,) * 4))
        padded = np.zeros((len(channels), _CHUNK, _CHUNK), np.float32)
        padded[:, : len(template), : len(template)] = channels / (np.linalg.norm(channels) + 1e-6)
        return [cv2.dft(channel, nonzeroRows=len(template)) for channel in padded]

    def _correlate(self, chunk: Chunk, yaws: Array, spectra: list[list[Array]]) -> Iterator[_Guess]:
        """The two best places in a chunk."""
        step = self._pixel * chunk.height
        seen = chunk.bounds.grown(self._radius * step)
        window = self._optics.map.image(seen, step)
        blurred = Window(cv2.GaussianBlur(window.values, (0, 0), max(0.5 * step / window.step, 0.3)), *window[1:])
        across = step * np.arange(_CHUNK)
        image = blurred.sample(*np.meshgrid(seen.west + across, seen.north - across))
        rows, columns = (
            int(extent / step) + 1
            for extent in (chunk.bounds.north - chunk.bounds.south, chunk.bounds.east - chunk.bounds.west)
        )
        inner = np.s_[self._radius : self._radius + rows, self._radius : self._radius + columns]
        mapped = cv2.filter2D(np.isfinite(image).astype(np.float32), -1, self._disc / self._disc.sum())[inner]
        if mapped.max() < 0.4:
            return
        channels = _describe(image)
        # Over a partly mapped disc this is the correlation times the root of the share: equally surprising everywhere.
        scale = (mapped >= 0.4) / np.sqrt(
            cv2.filter2D((channels * channels).sum(axis=0), -1, self._disc)[inner] + 0.05 * self._disc.sum()
        )
        ours = [cv2.dft(channel) for channel in channels]
        peaks, power = [], 0.0
        for yaw, template in zip(yaws, spectra, strict=True):
            products = (cv2.mulSpectrums(*pair, 0, conjB=True) for pair in zip(ours, template, strict=True))
            scores = (
                cv2.idft(functools.reduce(cv2.add, products), flags=cv2.DFT_REAL_OUTPUT | cv2.DFT_SCALE)[
                    :rows, :columns
                ]
                * scale
            )
            _, score, _, (column, row) = cv2.minMaxLoc(scores)
            power += cv2.norm(scores, cv2.NORM_L2SQR)
            peaks.append(
                _Guess(score, chunk.bounds.west + column * step, chunk.bounds.north - row * step, chunk.height, yaw)
            )
        # Smooth ground correlates well by chance, so a score counts in deviations of its own chunk's scores.
        chance = math.sqrt(power / len(yaws) / np.count_nonzero(scale)) + 1e-6
        peaks = [peak._replace(score=peak.score / chance) for peak in peaks]
        best = max(peaks)
        yield best
        elsewhere = [p for p in peaks if math.dist(p[1:3], best[1:3]) > 6 * step or math.cos(p.yaw - best.yaw) < 0.9]
        yield from sorted(elsewhere)[-1:]

    def _verify(self, frame: Pyramid, pose: Pose, ground: float) -> Match | None:
        """Align densely from a guess, rendering the map anew as the pose improves."""
        optics, least = self._optics, _STRICTER * self._settings.min_match
        covariance = found_covariance(pose.position[2] - ground, tilt=0.015, heading=0.03)
        for needed in (0.6 * least, 0.8 * least, least):
            heights, known = optics.surface(pose, ground)
            geometry = Geometry(optics, pose, heights)
            view = View(geometry, Pyramid(optics.render(geometry)), np.ones((1, 1), np.float32))
            variance = known * 0.5**2 + (1 - known) * self._settings.relief**2
            match = align(view, view.as_map(np.zeros(len(known))), frame, pose, covariance, variance)
            if match is None or not match.convincing(needed):
                return None
            pose = match.pose
        assert match
        audit = correlate(view.whitened, match.warped)
        return match if audit.unique(max(_SIGNIFICANT, _EVIDENCE / match.correlation)) else None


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
    edges = (
        np.array(
            [normalize(cv2.GaussianBlur(part / power, (5, 5), 0.7))[0] for part in (gx * gx - gy * gy, 2 * gx * gy)]
        )
        * known
    )
    edges *= np.linalg.norm(contrast) / (np.linalg.norm(edges) + 1e-6)
    return np.concatenate([contrast[None], edges]).astype(np.float32)


def found_covariance(height: float, tilt: float, heading: float) -> Array:
    """Of a pose found this high above the ground; (6, 6).

    The middle of the image is pinned to the map, so an error in tilt comes with one in position.
    """
    modes = np.diag([0.015 * height, 0.015 * height, 0.03 * height, tilt, tilt, heading])
    modes[1, 3], modes[0, 4] = -tilt * height, tilt * height
    return modes @ modes.T
