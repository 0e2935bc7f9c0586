"""The noise spectrum of a pair of images, learned from their alignment, and their correlation at every shift."""

from __future__ import annotations

import functools
from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft

from .. import ekf
from .._types import Array
from ._contrast import zeroed

_RINGS = 12
_RADIUS = 2  # of the whitening filter, in pixels
_MEMORY = 0.7  # the weight of earlier views in the spectrum
_REACH = 0.25  # the share of the image over which shifts are compared
_SAME_PEAK = 7  # pixels


class NoiseSpectrum:
    """An isotropic noise spectrum as a whitening filter, `kernel`. It starts as, or if not `learning` stays, white."""

    def __init__(self, learning: bool) -> None:
        self._learning = learning
        self._powers: Array | None = None
        self.kernel = np.ones((1, 1), np.float32)

    def learn(self, source: Array, warped: Array) -> None:
        """Take in two aligned, normalized images."""
        if not self._learning:
            return
        both = source + warped
        first, second = (fft.rfft2(zeroed(both - other)).ravel() for other in (warped, source))
        ring, count = _rings(source.shape)
        products = (first * first.conj(), second * second.conj(), first * second.conj())
        powers = np.array([np.bincount(ring, product.real) for product in products]) / count
        powers /= np.isfinite(both).sum() + 1
        self._powers = powers if self._powers is None else _MEMORY * self._powers + (1 - _MEMORY) * powers
        first, second, shared = self._powers + 1e-9

        # With noise N1 and N2 on a shared signal C, the residual has the power N1 + N2. The gradients are noisy too,
        # which adds N1 N2 / C, so a band that only one image has (a map finer or coarser than the camera) drops out.
        shared = np.clip(shared, 0.01 * np.sqrt(first * second), 0.995 * np.sqrt(first * second))
        noise = first * second / shared - shared
        frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(32)] * 2))
        spectrum = np.exp(np.interp(2 * _RINGS * frequency, np.arange(_RINGS) + 0.5, np.log(noise)))
        gain = np.sqrt(np.average((first + second) / 2 / noise, weights=count))
        self.kernel = (ekf.whitening_kernel(spectrum, _RADIUS) / gain).astype(np.float32)


@functools.cache
def _rings(shape: tuple[int, ...]) -> tuple[Array, Array]:
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    ring = np.minimum((2 * _RINGS * frequency).astype(int), _RINGS - 1).ravel()
    return ring, np.bincount(ring)


class Correlation(NamedTuple):
    shift: Array
    """The best one, (x, y) in pixels."""
    rival: float
    """The best correlation elsewhere over that at no shift: near 1 if the scene repeats, above if misaligned."""
    significance: float
    """The correlation at no shift, in standard deviations of those elsewhere, which are due to chance."""

    def unique(self, significance: float, rival: float) -> bool:
        return self.rival <= rival and self.significance >= significance


def correlate(source: Array, warped: Array) -> Correlation:
    """Compare two images at every shift up to a quarter of their size."""
    spectra = cv2.mulSpectrums(cv2.dft(zeroed(warped)), cv2.dft(zeroed(source)), 0, conjB=True)
    surface = cv2.idft(spectra, flags=cv2.DFT_REAL_OUTPUT)
    dy, dx = (np.arange(-int(_REACH * side), int(_REACH * side) + 1) for side in source.shape)
    overlap = np.outer(1 - np.abs(dy) / source.shape[0], 1 - np.abs(dx) / source.shape[1])
    surface = surface[dy][:, dx] / overlap
    row, column = np.unravel_index(surface.argmax(), surface.shape)
    here = max(float(surface[len(dy) // 2, len(dx) // 2]), 1e-9)
    surface[np.ix_(np.abs(dy) <= _SAME_PEAK, np.abs(dx) <= _SAME_PEAK)] = 0
    chance = float(np.sqrt(np.mean(surface**2))) + 1e-6
    return Correlation(np.array([dx[column], dy[row]], float), float(surface.max()) / here, here / chance)
