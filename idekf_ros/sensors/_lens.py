"""Rectifying frames for a lens and shutter that differ from their calibration.

The four terms that may differ are, in this order: the logarithm of the focal length over the calibration's; what
is added to its k1 and to its k2; and the readout time in seconds.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import cv2
import numpy as np

from .._types import Array
from ._camera import Camera
from ._pinhole import Pinhole, Rectifier, Reduced

_CELL = 8  # pinhole pixels between the rays that are corrected; the rest are interpolated


class Sweep(NamedTuple):
    """How a camera moves while its rows are read, all along its own axes."""

    velocity: Array
    """In heights above the ground per second; (3,)."""
    turn_rate: Array
    """rad/s; (3,)."""
    down: Array
    """The unit vertical; (3,)."""


class Lens:
    def __init__(self, camera: Camera, pinhole: Pinhole) -> None:
        self.reduce = Rectifier(camera, pinhole).reduce
        self._camera, self._size = camera, (pinhole.width, pinhole.height)
        # One cell beyond the image all round, so that no pixel is extrapolated.
        columns, rows = ((np.arange(-(-side // _CELL) + 2) - 0.5) * _CELL - 0.5 for side in self._size)
        self._grid = len(rows), len(columns)
        nodes = np.dstack(np.meshgrid(columns - pinhole.cx, rows - pinhole.cy)).reshape(-1, 2) / pinhole.focal
        pixels = camera.project(nodes)
        self._from_centre = pixels - [camera.cx, camera.cy]
        bent = camera.adjusted(1.0, 1.0, 0.0), camera.adjusted(1.0, 0.0, 1.0)
        self._by_radial = np.dstack([each.project(nodes) - pixels for each in bent]).reshape(-1, 2)
        self._row = (pixels[:, 1] + 0.5) / camera.height - 0.5
        self._by_sweep = _pixel_rates(camera, nodes).reshape(-1, 12)

        self._radii = np.linspace(1e-3, float(np.hypot(*nodes.T).max()), 32)
        along = np.column_stack([self._radii, np.zeros(32)])
        distorted = camera.project(along)[:, 0] - camera.cx
        slope = self._radii * np.maximum(np.gradient(distorted, self._radii), 0.1 * camera.fx)
        by_radial = [(each.project(along)[:, 0] - camera.cx - distorted) / slope for each in bent]
        self._tables = distorted / slope, *by_radial, distorted / self._radii * camera.fy / camera.fx

    def rectify(self, frame: Reduced, terms: Array, sweep: Sweep) -> Array:
        """The frame as the pinhole would have seen it all at once; (H, W) float32, NaN where it has no data."""
        focal, radial, readout = math.exp(terms[0]), terms[1:3], terms[3]
        motion = np.concatenate([sweep.turn_rate, (sweep.velocity[:, None] * sweep.down).ravel()])
        rates, bend = (self._by_sweep @ motion).reshape(-1, 2), (self._by_radial @ radial).reshape(-1, 2)
        # A point that has moved to another row is read at that row's time.
        delay = readout * self._row / np.maximum(1 - readout * rates[:, 1] / self._camera.height, 0.5)
        shift = (focal - 1) * self._from_centre + focal * (bend + delay[:, None] * rates)
        coarse = (frame.scale * shift).astype(np.float32).reshape(*self._grid, 2)
        width, height = self._size
        return frame.sample(cv2.resize(coarse, None, fx=_CELL, fy=_CELL)[_CELL : _CELL + height, _CELL : _CELL + width])

    def sensitivity(self, x: Array, y: Array) -> tuple[Array, Array]:
        """For n rays (x, y, 1): how much the first three terms magnify them, (3, n), and their rows, -0.5 to 0.5."""
        radius = np.hypot(x, y)
        *gains, pixels = (np.interp(radius, self._radii, table) for table in self._tables)
        return np.array(gains), (self._camera.cy + 0.5 + y * pixels) / self._camera.height - 0.5


def _pixel_rates(camera: Camera, nodes: Array) -> Array:
    """Pixels per second of rays, (n, 2), for each part of a `Sweep`: the turn rate, then velocity times down."""
    rays = np.column_stack([nodes, np.ones(len(nodes))])
    changes = [np.cross(rays, axis) for axis in np.eye(3)]
    changes += [-np.outer(rays @ down, velocity) for velocity in np.eye(3) for down in np.eye(3)]
    moved = (rays + 1e-6 * change for change in changes)
    return np.dstack([camera.project(ray[:, :2] / ray[:, 2:]) - camera.project(nodes) for ray in moved]) / 1e-6
