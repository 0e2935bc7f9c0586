"""How well a whole mosaic fits the map at a guessed place."""

from __future__ import annotations

import cmath
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft

from .._types import Array
from ..alignment import damping
from ..geometry import Pose, about_z
from ..maps import ReferenceMap, halve
from ..sensors import Pinhole
from ._correlator import Chunk, Placing, chunks_around, guesses
from ._descriptors import describe
from ._mosaic import ACROSS, MosaicImage, on_ground, pose_from_ground

_TRIED = 24  # new guesses at a time
_POLISHES = 3
_SAME_PEAK = 4  # pixels
_OVERSAMPLING = 8.0  # values of a description per independent one
_WEAKEST = 0.25  # correlation; a step is divided by it
_INVERTED = 0.7  # of significance that a place loses if its grey fits inverted, which is a third as likely
_GENTLE = 0.1  # A wood at one side of the view fakes a slope of about this, which the homography does not follow.
_HILLSIDE = 60.0  # metres around the aim, at the least, to fit that slope over; a few trees would tilt a smaller patch
_SIGMAS = np.array([0.05, 0.05, 0.04, 0.04, 0.01, 0.01, 0.05, 0.05])
"""How far a guess may be off in each of `_GENERATORS`, in units of a frame's shorter side."""
_GENERATORS = np.array(
    [
        [[0, 0, 1], [0, 0, 0], [0, 0, 0]],  # two shifts
        [[0, 0, 0], [0, 0, 1], [0, 0, 0]],
        [[1, 0, 0], [0, 1, 0], [0, 0, 0]],  # height
        [[0, -1, 0], [1, 0, 0], [0, 0, 0]],  # heading
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],  # two shears
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 0], [1, 0, 0]],  # two tilts
        [[0, 0, 0], [0, 0, 0], [0, 1, 0]],
    ],
    float,
)
_INVERSE = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP


class Candidate(NamedTuple):
    """A place where the mosaic may lie."""

    significance: float
    """Its correlation there, in standard deviations of those at other shifts, which are due to chance."""
    placing: Placing
    """As it holds around the latest frame."""
    map_H_mosaic: Array
    """The homography of the ground; (3, 3)."""

    def camera(self, mosaic: MosaicImage, pinhole: Pinhole, reference: ReferenceMap) -> Pose | None:
        """The latest frame's pose in the map frame, were the ground that it aims at at z = 0."""
        (position, rotation), turn = mosaic.mosaic_T_camera, self.placing.turn
        below = self.placing.of(complex(*position[:2]))
        guess = Pose(np.array([below.real, below.imag, abs(turn) * position[2]]), about_z(cmath.phase(turn)) @ rotation)
        pixels = np.array([*itertools.product(*(np.linspace(0, n, 5) for n in (pinhole.width, pinhole.height)))])
        points = (
            on_ground(mosaic.mosaic_T_camera, pinhole, pixels) @ self.map_H_mosaic[:, :2].T + self.map_H_mosaic[:, 2]
        )
        # The mosaic is laid on the ground's own plane. On a mountain, its slope would pass for the camera's tilt.
        xy, aim = points[:, :2] / points[:, 2:], self.placing.of(mosaic.aim)
        slope = reference.slope(aim.real, aim.imag, max(guess.position[2] / 2, _HILLSIDE))
        z = (xy - [aim.real, aim.imag]) @ slope * max(1 - _GENTLE**2 / (slope @ slope + 1e-12), 0.0)
        return pose_from_ground(np.column_stack([xy, z]), pixels, pinhole, guess)


def weigh(
    reference: ReferenceMap, mosaic: MosaicImage, earlier: Iterable[Placing], chunks: Sequence[Chunk]
) -> list[Candidate]:
    """Fit the mosaic at all the `earlier` places and at the best in `chunks`. The best comes first."""
    fitter, tried = _Fitter(reference, mosaic), list(earlier)
    tried += itertools.islice(_distinct(mosaic, guesses(reference, mosaic, chunks), list(tried), 0.08), _TRIED)
    candidates = sorted(map(fitter.fit, tried), key=lambda candidate: -candidate.significance)
    # One roundabout fits at a wrong scale too, and a fit cannot leave that for the right one.
    for _ in range(_POLISHES if candidates and chunks else 0):
        nearby = guesses(reference, mosaic, chunks_around(mosaic, candidates[0].placing))
        better = max(map(fitter.fit, nearby[:2]), key=lambda candidate: candidate.significance, default=candidates[0])
        gain = better.significance - candidates[0].significance
        candidates.insert(gain <= 0, better)
        if gain < 1:
            break
    candidates.sort(key=lambda candidate: -candidate.significance)
    places = list(_distinct(mosaic, (candidate.placing for candidate in candidates), [], 0.2))
    return [candidate for candidate in candidates if any(candidate.placing is place for place in places)]


def _distinct(mosaic: MosaicImage, placings: Iterable[Placing], seen: list[Placing], apart: float) -> Iterable[Placing]:
    """Those that differ from all before them by this share of the height, or in scale and heading by as much."""
    for new in placings:
        here, height = new.of(mosaic.aim), abs(new.turn) * mosaic.height
        if all(max(abs(old.of(mosaic.aim) - here) / height, abs(old.turn / new.turn - 1)) > apart for old in seen):
            seen.append(new)
            yield new


class _Level:
    """The mosaic at one size, with how its description changes under each of `_GENERATORS`."""

    def __init__(self, grey: Array, across: int) -> None:
        rows, columns = grey.shape
        self.size, self.across = (columns, rows), across
        self.to_plane = np.array([[1, 0, (1 - columns) / 2], [0, -1, (rows - 1) / 2], [0, 0, across]]) / across
        """From pixels to the plane in which the mosaic's centre is zero and a frame's shorter side is one."""
        self.channels, self.known = describe(grey), np.isfinite(grey)
        points = np.tensordot(self.to_plane, [*np.indices(grey.shape)[::-1], np.ones_like(grey)], 1)
        moved = np.tensordot(_GENERATORS, points, 1)
        flow = across * (moved[:, :2] - points[:2] * moved[:, 2:]) * self.known
        down, right = np.gradient(self.channels, axis=(1, 2))
        self.jacobian = (right * flow[:, :1] - down * flow[:, 1:]).reshape(len(flow), -1).astype(np.float32)
        self.hessian = (self.jacobian @ self.jacobian.T).astype(float)


class _Fitter:
    def __init__(self, reference: ReferenceMap, mosaic: MosaicImage) -> None:
        self._map, self._mosaic = reference, mosaic
        self._levels = _Level(halve(mosaic.grey), ACROSS // 2), _Level(mosaic.grey, ACROSS)
        spectra = fft.rfft2(describe(mosaic.grey, full=True))
        self._spectra = spectra.conj() * damping(spectra, 1.0)

    def fit(self, guess: Placing) -> Candidate:
        mosaic = self._mosaic
        step, middle = abs(guess.turn) * mosaic.pixel, guess.of(mosaic.centre)
        size = 2 * round(0.6 * math.hypot(*mosaic.grey.shape))
        patch = self._map.overview(middle.real - step * size / 2, middle.imag + step * size / 2, step, size)
        turn, terms = about_z(cmath.phase(guess.turn)), np.zeros(len(_GENERATORS))

        def laid(level: _Level) -> Array:
            grey = patch if level.across == ACROSS else halve(patch)
            to_patch = np.array([[level.across, 0, (len(grey) - 1) / 2], [0, -level.across, (len(grey) - 1) / 2]])
            matrix = np.vstack([to_patch, [0, 0, 1]]) @ turn @ _warp(terms) @ level.to_plane
            return cv2.warpPerspective(grey, matrix, level.size, flags=_INVERSE, borderValue=(math.nan,) * 4)

        for level in self._levels:
            terms = _align(level, describe(laid(level)), terms)
        mosaic_H_plane = _similarity(ACROSS * mosaic.pixel, mosaic.centre)
        homography = _similarity(*guess) @ mosaic_H_plane @ _warp(terms) @ np.linalg.inv(mosaic_H_plane)
        significance = self._significance(describe(laid(self._levels[-1]), full=True))
        return Candidate(significance, _tangent(homography, mosaic.aim), homography)

    def _significance(self, channels: Array) -> float:
        products = fft.rfft2(channels) * self._spectra
        of_grey, of_edges = fft.irfft2(np.array([products[0], products[1:].sum(axis=0)]), channels.shape[1:])
        return max(_stands_out(of_edges + of_grey), _stands_out(of_edges - of_grey) - _INVERTED)


def _stands_out(surface: Array) -> float:
    """A correlation at no shift, in standard deviations of those at the others."""
    peak, near = float(surface[0, 0]), np.arange(-_SAME_PEAK, _SAME_PEAK + 1)
    surface[np.ix_(near, near)] = 0.0
    return peak / (math.sqrt(np.mean(surface**2)) + 1e-3)


def _align(level: _Level, channels: Array, terms: Array) -> Array:
    """Gauss-Newton steps towards the best correlation, from a description of the map that was laid by `terms`."""
    polarity = np.float32(math.copysign(1.0, np.vdot(level.channels[0], channels[0])))
    ours, image = level.channels.ravel(), np.dstack([polarity * channels[0], *channels[1:]])
    undo = np.linalg.inv(_warp(terms) @ level.to_plane)
    for _ in range(4):
        moved = cv2.warpPerspective(image, undo @ _warp(terms) @ level.to_plane, level.size, flags=_INVERSE)
        theirs = (moved.transpose(2, 0, 1) * level.known).ravel()
        correlation = max(float(ours @ theirs) / (float(ours @ ours) + 1e-6), _WEAKEST)
        information = correlation**2 * level.hessian / _OVERSAMPLING + np.diag(_SIGMAS**-2)
        gradient = correlation * (level.jacobian @ theirs) / _OVERSAMPLING + terms / _SIGMAS**2
        terms = np.clip(terms - np.linalg.solve(information, gradient), -4 * _SIGMAS, 4 * _SIGMAS)
    return terms


def _warp(terms: Array) -> Array:
    return np.eye(3) + (terms @ _GENERATORS.reshape(len(terms), 9)).reshape(3, 3)


def _similarity(turn: complex, shift: complex) -> Array:
    return np.array([[turn.real, -turn.imag, shift.real], [turn.imag, turn.real, shift.imag], [0.0, 0.0, 1.0]])


def _tangent(homography: Array, point: complex) -> Placing:
    """The similarity that is nearest to a homography at a point."""
    x, y, w = homography @ [point.real, point.imag, 1.0]
    (a, b), (c, d) = (homography[:2, :2] - np.outer([x / w, y / w], homography[2, :2])) / w
    turn = complex(a + d, c - b) / 2
    return Placing(turn, complex(x, y) / w - turn * point)
