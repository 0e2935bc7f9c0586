"""The hypothesis that the camera is wrong: its picture stands still, while the motion says that it cannot.

A stuck picture fits the keyframe and the map perfectly, so no match can argue against it. Only the prediction can.
"""

from __future__ import annotations

import math

import cv2
import numpy as np

from .._types import Array
from ..alignment import COHERENCE
from ..estimator import MATCH_GATE, VELOCITY, Estimator, WorkingFrame, gate_threshold

_STILL = 0.5  # working pixels; noise and a codec move a stuck picture by less
_LEAST_MOTION = 0.01  # working pixels; no measure of it is more exact
_GYRO_FLAWS = 0.02  # rad/s that a gyro may read at rest beyond its stated noise
_SAME_SCENE = 0.2  # the most power of two frames' difference over that of one, for their motion to be measurable
_CELLS = (4, 4)  # parts of the picture, each of which must stand still
_DOF = 6


class FreezeMonitor:
    """Tests each picture that has hardly moved since the frame before against the predicted motion."""

    def __init__(self) -> None:
        self._previous: tuple[float, Array] | None = None
        self._stuck: Array | None = None  # the picture at which the camera has stopped

    def is_frozen(self, frame: WorkingFrame, estimator: Estimator | None) -> bool:
        """`estimator` has been predicted up to the frame."""
        previous, image = self._previous, frame.reduced.image
        self._previous = frame.time, image
        if previous is None or estimator is None or estimator.terrain.geometry is None:
            self._stuck = None
            return False
        if np.array_equal(previous[1], image):  # No live camera repeats its sensor noise.
            return True
        size = estimator.optics.pinhole.width, estimator.optics.pinhole.height
        # It stays stuck until it moves. A blind filter comes to allow rest too, which says nothing for the camera.
        if self._stuck is not None and image_motion(self._stuck, image, size) <= _STILL:
            return True
        self._stuck = None
        if (motion := image_motion(previous[1], image, size)) <= _STILL:
            nis = _nis_of_rest(estimator, frame.time - previous[0], max(motion, _LEAST_MOTION))
            self._stuck = image if nis > gate_threshold(MATCH_GATE, _DOF) else None
        return self._stuck is not None


def image_motion(first: Array, second: Array, size: tuple[int, int]) -> float:
    """How far the parts of a picture have moved, as a median in pixels of this width and height.

    It is infinite beyond a fraction of a pixel, where the gradients no longer tell.
    """
    before, after = (_detail(image, size) for image in (first, second))
    change = after - before
    if np.mean(change**2) > _SAME_SCENE:
        return np.inf
    along_x, along_y = (cv2.Sobel(before + after, -1, *order, scale=1 / 16) for order in ((1, 0), (0, 1)))
    xx, xy, yy, xt, yt = (
        cv2.resize(a * b, _CELLS, interpolation=cv2.INTER_AREA)
        for a, b in ((along_x, along_x), (along_x, along_y), (along_y, along_y), (along_x, change), (along_y, change))
    )
    shifts = np.hypot(yy * xt - xy * yt, xx * yt - xy * xt) / np.maximum(xx * yy - xy**2, 1e-12)
    return float(np.median(shifts))


def _detail(image: Array, size: tuple[int, int]) -> Array:
    """The picture at this size, without its shading and with unit variance, so that exposure does not matter."""
    small = cv2.resize(image, size, interpolation=cv2.INTER_LINEAR).astype(np.float32)
    detail = cv2.blur(small, (3, 3)) - cv2.blur(small, (15, 15))
    return cv2.patchNaNs(detail, 0.0) / np.float32(np.nanstd(detail) + 1e-6)


def _nis_of_rest(estimator: Estimator, seconds: float, pixels: float) -> float:
    """Of a picture that has moved by only so much in so long, against the camera's predicted velocity and turn rate."""
    assert estimator.terrain.geometry
    twist = estimator.camera.pose_now()[2]
    covariance = (estimator.camera.mount.turn_rate_variance() + _GYRO_FLAWS**2) * np.eye(6)
    covariance[:3, :3] = estimator.state.covariance[VELOCITY, VELOCITY]
    independent = math.prod(_CELLS) / COHERENCE
    information = independent * estimator.terrain.geometry.flow_metric * (seconds / pixels) ** 2
    return float(twist @ np.linalg.solve(np.eye(6) + information @ covariance, information @ twist))
