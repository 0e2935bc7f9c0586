"""Two fields compared at every shift up to a quarter of their size."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from .._types import Array
from ._field import Field, groups, zeroed

_REACH = 0.25  # the share of the image over which shifts are compared
_SAME_PEAK = 7  # pixels
_HARMLESS = 0.5  # of the peak; on real pairs, a match errs the more the further a rival exceeds this
_PEAK_AREA = 50.0  # pixels that the peak itself counts for, against such rivals
_DAMPING = 0.7  # the strength of `damping`
_TAIL = 4.0  # the power of the squared distance by which the prior of a shift falls off


class Correlation(NamedTuple):
    rival: float
    """The best correlation elsewhere over that at no shift: near 1 if the scene repeats, above if misaligned."""
    significance: float
    """The correlation at no shift, in standard deviations of those elsewhere, which are due to chance."""
    ambiguity: Array
    """The second moment of the shifts that fit nearly as well, as along a road; (2, 2), in pixels squared."""

    def unique(self, significance: float, rival: float) -> bool:
        return self.rival <= rival and self.significance >= significance


def damping(spectra: Array, strength: float) -> Array:
    """Gains, (H, W), that damp the frequencies that these spectra, (channels, H, W), have most of.

    A long road or a row of houses fits in many places, and would otherwise outweigh all that sets the place apart.
    """
    power = ndimage.gaussian_filter((np.abs(spectra) ** 2).sum(axis=0), 1.5, mode=("wrap", "mirror"))
    return (power / (power.mean() + 1e-9) + 0.5) ** -strength


class Correlator:
    """Compares fields with one source."""

    def __init__(self, source: Field) -> None:
        self._shape = source[0].shape
        self._conjugate = _spectra(source).conj()
        self._damping = damping(self._conjugate, _DAMPING)
        self._dy, self._dx, self._overlap = _shifts(self._shape)

    def compare(self, warped: Field) -> Correlation:
        """How an aligned field stands out. Each group of channels counts as far as it does so by itself."""
        products = self._cross_spectra(warped)
        peaks, elsewhere = _without_peak(self._surfaces(products * self._damping))
        weights = (peaks / (np.mean(elsewhere**2, axis=(1, 2)) + 1e-12)).astype(np.float32)
        chance = np.sqrt(np.mean(np.tensordot(weights, elsewhere, 1) ** 2))
        # Damping would hide that crop rows repeat, so rivals are sought without it.
        peak, rivals = _without_peak(self._surfaces(np.tensordot(weights, products, 1)[None]))
        rivals = rivals[0] / peak[0]
        return Correlation(float(rivals.max()), float(weights @ peaks / (chance + 1e-6)), self._ambiguity(rivals))

    def _ambiguity(self, rivals: Array) -> Array:
        """`rivals` is the correlation at each shift over that of the peak."""
        rows, columns = np.nonzero(rivals > _HARMLESS)
        weights = ((rivals[rows, columns] - _HARMLESS) / (1 - _HARMLESS)) ** 2
        shifts = np.array([self._dx[columns], self._dy[rows]])
        return shifts * weights @ shifts.T / (_PEAK_AREA + weights.sum())

    def best_shift(self, warped: Field, covariance: Array) -> Array:
        """Where `warped` most probably has what the source shows, as (x, y) in pixels, given a prior, (2, 2).

        With edges to go by, grey may be inverted.
        """
        surfaces = self._surfaces(self._cross_spectra(warped) * self._damping)
        significances = surfaces / (surfaces.std(axis=(1, 2), keepdims=True) + 1e-9)
        if len(significances) > 1:
            significances[0] = np.abs(significances[0])
        dx, dy = self._dx, self._dy[:, None]
        (xx, xy), (_, yy) = np.linalg.inv(covariance)
        # A heavy tail lets a clear match win however far away it is, while chance cannot move a faint one far.
        log_prior = -_TAIL * np.log1p((xx * dx**2 + 2 * xy * dx * dy + yy * dy**2) / (2 * _TAIL))
        log_posterior = log_prior + (np.maximum(significances, 0) ** 2).sum(axis=0) / 2
        row, column = np.unravel_index(log_posterior.argmax(), log_posterior.shape)
        return np.array([self._dx[column], self._dy[row]], float)

    def _cross_spectra(self, warped: Field) -> Array:
        """One for each group of channels."""
        products = _spectra(warped) * self._conjugate
        return np.array([products[group].sum(axis=0) for group in groups(len(warped))])

    def _surfaces(self, cross_spectra: Array) -> Array:
        """The correlations, with no shift in the middle; (groups, rows, columns)."""
        return fft.irfft2(cross_spectra, self._shape)[:, self._dy][:, :, self._dx] / self._overlap


def _spectra(field: Field) -> Array:
    return fft.rfft2(np.array([zeroed(channel) for channel in field]))


def _without_peak(surfaces: Array) -> tuple[Array, Array]:
    """Their values at no shift, which count as positive, and the same surfaces with zeros around there."""
    row, column = (side // 2 for side in surfaces.shape[1:])
    peaks = np.maximum(surfaces[:, row, column], 1e-9)
    rows, columns = (slice(max(middle - _SAME_PEAK, 0), middle + _SAME_PEAK + 1) for middle in (row, column))
    surfaces[:, rows, columns] = 0
    return peaks, surfaces


@functools.cache
def _shifts(shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """Those along y and along x, and the share of the images that overlaps at each pair of them."""
    dy, dx = (np.arange(-int(_REACH * side), int(_REACH * side) + 1) for side in shape)
    return dy, dx, np.outer(1 - np.abs(dy) / shape[0], 1 - np.abs(dx) / shape[1])
