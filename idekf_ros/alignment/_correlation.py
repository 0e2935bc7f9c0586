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
_DAMPING = 0.7
_TAIL = 4.0  # the power of the squared distance by which the prior of a shift falls off


class Correlation(NamedTuple):
    rival: float
    """The best correlation elsewhere over that at no shift: near 1 if the scene repeats, above if misaligned."""
    significance: float
    """The correlation at no shift, in standard deviations of those elsewhere, which are due to chance."""

    def unique(self, significance: float, rival: float) -> bool:
        return self.rival <= rival and self.significance >= significance


def damped_spectra(channels: Array, strength: float) -> Array:
    """The spectra of some channels, (channels, H, W), with the frequencies damped that they have most of.

    A long road or a row of houses fits in many places, and would otherwise outweigh all that sets the place apart.
    """
    spectra = fft.rfft2(channels)
    power = ndimage.gaussian_filter((np.abs(spectra) ** 2).sum(axis=0), 1.5, mode=("wrap", "mirror"))
    return spectra * (power / (power.mean() + 1e-9) + 0.5) ** -strength


def matched_filter(source: Field) -> Array:
    """What the spectra of another field are multiplied by, to correlate it with this one."""
    return damped_spectra(_stacked(source), _DAMPING).conj()


def correlate(of_source: Array, warped: Field) -> Correlation:
    """How an aligned field stands out, given the source's `matched_filter`.

    Each group of channels counts as far as it stands out by itself.
    """
    surfaces = _surfaces(of_source, warped)
    row, column = (side // 2 for side in surfaces.shape[1:])
    here = np.maximum(surfaces[:, row, column], 1e-9)
    surfaces[:, row - _SAME_PEAK : row + _SAME_PEAK + 1, column - _SAME_PEAK : column + _SAME_PEAK + 1] = 0
    weights = here / (np.mean(surfaces**2, axis=(1, 2)) + 1e-12)
    peak, elsewhere = float(weights @ here), np.tensordot(weights, surfaces, 1)
    return Correlation(float(elsewhere.max()) / peak, peak / (float(np.sqrt(np.mean(elsewhere**2))) + 1e-6))


def best_shift(source: Field, warped: Field, covariance: Array) -> Array:
    """Where `warped` most probably has what `source` shows, as (x, y) in pixels, given that shift's prior, (2, 2).

    With edges to go by, grey may be inverted.
    """
    surfaces = _surfaces(matched_filter(source), warped)
    significances = surfaces / (surfaces.std(axis=(1, 2), keepdims=True) + 1e-9)
    if len(significances) > 1:
        significances[0] = np.abs(significances[0])
    dy, dx, _ = _shifts(warped[0].shape)
    (xx, xy), (_, yy) = np.linalg.inv(covariance)
    distance = xx * dx**2 + 2 * xy * np.outer(dy, dx) + yy * dy[:, None] ** 2
    # A heavy tail lets a clear match win however far away it is, while chance cannot move a faint one far.
    log_posterior = (np.maximum(significances, 0) ** 2).sum(axis=0) / 2 - _TAIL * np.log1p(distance / (2 * _TAIL))
    row, column = np.unravel_index(log_posterior.argmax(), log_posterior.shape)
    return np.array([dx[column], dy[row]], float)


def _surfaces(of_source: Array, warped: Field) -> Array:
    """The correlation of each group of channels, with no shift in the middle; (groups, rows, columns)."""
    products, shape = fft.rfft2(_stacked(warped)) * of_source, warped[0].shape
    dy, dx, overlap = _shifts(shape)
    surfaces = fft.irfft2(np.array([products[group].sum(axis=0) for group in groups(len(warped))]), shape)
    return surfaces[:, dy][:, :, dx] / overlap


def _stacked(field: Field) -> Array:
    return np.array([zeroed(channel) for channel in field])


@functools.cache
def _shifts(shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """Those along y and along x, and the share of the images that overlaps at each pair of them."""
    dy, dx = (np.arange(-int(_REACH * side), int(_REACH * side) + 1) for side in shape)
    return dy, dx, np.outer(1 - np.abs(dy) / shape[0], 1 - np.abs(dx) / shape[1])
