"""The loops of `_reference.py` for numba: one pass, vectorized, without the GIL, and cached on disk."""

from __future__ import annotations

import numba
import numpy as np
from numba import float32, uint32
from numba.extending import register_jitable

from .._types import Array
from ..sensors import _rotation
from . import _inertial
from ._reference import SUMS

# All of fast-math but the promise that there are no NaNs: they mark missing data.
_jit = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"nsz", "arcp", "contract", "reassoc", "afn"})

for _helper in (_rotation.exp, _rotation.skew):
    register_jitable(_helper)
integrate = numba.njit(cache=True, error_model="numpy")(_inertial.integrate)


@_jit
def accumulate(
    source: Array, points: Array, target: Array, matrix: Array, shifts: Array, outlier: float
) -> tuple[Array, Array]:
    """As `_reference.accumulate`. It works a row at a time, so that everything stays in the first-level cache."""
    height, width = source.shape
    rows, columns, _ = shifts.shape
    block = height // rows
    warped = np.empty_like(source)
    sums = np.zeros((rows * columns, SUMS))
    shift = np.empty((3, width), np.float32)
    strip = np.zeros((SUMS, width), np.float32)
    for row in range(height + 1):
        if row < height:
            if row % block == 0:
                for column in range(width):
                    for axis in range(3):
                        shift[axis, column] = shifts[row // block, column // block, axis]
            _warp_row(points[0, row], points[1, row], points[2, row], shift, matrix, target, warped[row])
        if 2 <= row < height:  # a row's gradient needs the row below it
            _add_row(source, warped, row - 1, float32(1 / outlier**2), strip)
        if row and row % block == 0:
            for term in range(SUMS):
                for column in range(columns):
                    sums[(row // block - 1) * columns + column, term] = strip[term, column * block : (column + 1) * block].sum()
            strip[:] = 0
    return sums, warped


@_jit
def _warp_row(xs: Array, ys: Array, zs: Array, shift: Array, m: Array, target: Array, out: Array) -> None:
    (m00, m01, m02), (m10, m11, m12), (m20, m21, m22) = m[0], m[1], m[2]
    flat, stride = target.ravel(), uint32(target.shape[1])
    right, bottom = float32(target.shape[1] - 1.001), float32(target.shape[0] - 1.001)
    for k in range(len(out)):
        x, y, z = xs[k], ys[k], zs[k]
        scale = float32(1) / max(m20 * x + m21 * y + m22 * z + shift[2, k], float32(1e-6))
        u = _clamp((m00 * x + m01 * y + m02 * z + shift[0, k]) * scale, right)
        v = _clamp((m10 * x + m11 * y + m12 * z + shift[1, k]) * scale, bottom)
        out[k] = _bilinear(flat, stride, u, v)


@_jit
def _clamp(value: float, high: float) -> float:
    """Into [0, high], NaN included, since it becomes an index."""
    return min(value, high) if value > float32(0) else float32(0)


@_jit
def _bilinear(flat: Array, stride: int, u: float, v: float) -> float:
    column, row = np.floor(u), np.floor(v)
    at = uint32(uint32(row) * stride + uint32(column))
    a, b, c, d = flat[at], flat[uint32(at + 1)], flat[uint32(at + stride)], flat[uint32(at + stride + 1)]
    upper, lower = a + (u - column) * (b - a), c + (u - column) * (d - c)
    return upper + (v - row) * (lower - upper)


@_jit
def _add_row(source: Array, warped: Array, row: int, softness: float, strip: Array) -> None:
    zero, one, quarter = float32(0), float32(1), float32(0.25)
    for k in range(source.shape[1] - 2):
        seen, moved = source[row, k + 1], warped[row, k + 1]
        gx = quarter * (source[row, k + 2] + warped[row, k + 2] - source[row, k] - warped[row, k])
        gy = quarter * (source[row + 1, k + 1] + warped[row + 1, k + 1] - source[row - 1, k + 1] - warped[row - 1, k + 1])
        valid = not np.isnan(seen + moved + gx + gy)
        gx, gy, seen, moved = (gx, gy, seen, moved) if valid else (zero, zero, zero, zero)
        residual = seen - moved
        weight = one / (one + softness * residual * residual)
        strip[0, k + 1] += one if valid else zero
        strip[1, k + 1] += weight * gx * gx
        strip[2, k + 1] += weight * gx * gy
        strip[3, k + 1] += weight * gy * gy
        strip[4, k + 1] += weight * gx * residual
        strip[5, k + 1] += weight * gy * residual
        strip[6, k + 1] += seen * seen
        strip[7, k + 1] += moved * moved
        strip[8, k + 1] += seen * moved


@_jit
def cast(surface: Array, column: float, row: float, slopes: Array, camera_z: float, levels: Array) -> Array:
    """As `_reference.cast`."""
    _, height, width = slopes.shape
    flat, stride = surface.ravel(), uint32(surface.shape[1])
    right, bottom = float32(surface.shape[1] - 1.001), float32(surface.shape[0] - 1.001)
    hits = np.full((height, width), levels[0], np.float32)
    clearance = np.empty(width, np.float32)
    for line in range(height):
        clearance[:] = 0  # negative once a ray has landed
        above = levels[0]
        for level in levels:
            drop = float32(camera_z - level)
            for k in range(width):
                if clearance[k] >= 0:
                    u = _clamp(slopes[0, line, k] * drop + float32(column), right)
                    v = _clamp(slopes[1, line, k] * drop + float32(row), bottom)
                    gap = level - _bilinear(flat, stride, u, v)
                    if gap <= 0:
                        hits[line, k] = level + (above - level) * gap / (gap - clearance[k] - float32(1e-9))
                    clearance[k] = gap if gap > 0 else float32(-1)
            above = level
    return hits
