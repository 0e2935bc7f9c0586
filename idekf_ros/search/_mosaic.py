"""The ground that a camera has lately flown over, as one picture.

Nothing here needs the map or a filter, so it works before the height or the heading is known. The mosaic's frame has
the ground at z = 0 and the first camera at z = 1.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from .._types import Array
from ..alignment import looks_down, normalize
from ..geometry import Pose, exp, facing_as, levelled
from ..sensors import Pinhole

ACROSS = 64
"""A mosaic's pixels across the shorter side of a frame."""
_FEWEST_POINTS = 15
_KEYFRAME_SHIFT = 0.15  # of the focal length
_LENGTH = 1.6  # shorter sides of a frame; over more, the mosaic's drift outweighs what it adds
_SLOPE = 0.05  # radians by which the ground under one view is not level
_PARALLAX_ERROR = 0.004  # radians; over a short baseline the lens's errors outweigh the parallax
_FURTHEST_AIM = 1.4  # heights
_BANKED = 0.1  # radians between two verticals, from which one of them is likely to be plain wrong
_TILT_DRIFT = 0.02  # radians from one keyframe to the next


class MosaicImage(NamedTuple):
    """The local mosaic laid flat. Its points are complex numbers, x + iy."""

    grey: Array
    """Rows run along -y; NaN where nothing was seen."""
    centre: complex
    pixel: float
    mosaic_T_camera: Pose
    """Of the latest frame."""
    aim: complex
    """The middle of the ground that this frame shows."""
    tilt_sigma: float = 0.0

    @property
    def height(self) -> float:
        return float(self.mosaic_T_camera.position[2])

    @property
    def lead(self) -> float:
        """How far from the camera the middle of what it has lately seen may be, in heights."""
        return (abs(self.aim - complex(*self.mosaic_T_camera.position[:2])) + ACROSS / 4 * self.pixel) / self.height


class _PosedImage(NamedTuple):
    grey: Array
    pose: Pose


def view_span(pinhole: Pinhole) -> float:
    """The shorter side of a level view, per unit of height."""
    return min(pinhole.width, pinhole.height) / pinhole.focal


def view_radius(pinhole: Pinhole) -> float:
    """The distance to its corners likewise, short of the ends of a very wide one."""
    return min(math.hypot(pinhole.width, pinhole.height) / pinhole.focal, 1.9 * view_span(pinhole)) / 2


class LocalMosaic:
    """Follows corners from frame to frame, and poses each keyframe on the ground that the last one saw."""

    def __init__(self, pinhole: Pinhole) -> None:
        self._pinhole = pinhole
        self._views: deque[_PosedImage] = deque(maxlen=40)
        self._grey = self._tracked = np.zeros((0, 0))
        self._in_keyframe = self._in_latest = np.zeros((0, 1, 2), np.float32)
        self._corners, self._tilt_variance = 0, 0.0
        self.breaks = 0
        """How often it has begun anew, each time in another frame of reference."""

    def cut(self) -> None:
        self._views.clear()

    def add(self, grey: Array, attitude: Callable[[], tuple[Array, float]]) -> None:
        """Take a rectified frame. `attitude` gives its map_R_camera with any heading, and the sigma of that tilt."""
        tracked = np.clip(128 + 40 * normalize(grey)[0], 0, 255).astype(np.uint8)
        linked = bool(self._views) and self._track(tracked)
        self._grey, self._tracked = grey, tracked
        if linked:
            moved = np.median(np.linalg.norm(self._in_latest - self._in_keyframe, axis=2))
            if moved < _KEYFRAME_SHIFT * self._pinhole.focal and len(self._in_latest) > self._corners / 2:
                return
            if posed := self._solve():
                self._views[-1], pose, variance = posed
                # It may be far off, as in a banked turn, so it counts for less the more it disagrees.
                sensed, sigma = attitude()
                noise = sigma**2 + (math.dist(sensed[2], pose.rotation[2]) ** 2 / _BANKED) ** 2
                self._keep(*_tilted(pose, variance + _TILT_DRIFT**2, sensed[2], noise))
                return
        self.cut()
        rotation, sigma = attitude()
        if looks_down(rotation):
            self.breaks += 1
            self._keep(Pose(np.array([0.0, 0.0, 1.0]), rotation), sigma**2)

    def pose(self) -> tuple[Pose, float] | None:
        """mosaic_T_camera of the latest frame and the sigma of its tilt, if it has one."""
        if self._views and self._views[-1].grey is self._grey:
            return self._views[-1].pose, math.sqrt(self._tilt_variance)
        posed = self._solve() if self._views else None
        return (posed[1], math.sqrt(posed[2])) if posed else None

    def image(self) -> MosaicImage | None:
        """Up to the latest frame; None if that has no pose."""
        views, variance = list(self._views), self._tilt_variance
        if views and views[-1].grey is not self._grey:
            if (posed := self._solve()) is None:
                return None
            views[-1:], variance = (posed[0], _PosedImage(self._grey, posed[1])), posed[2]
        return _lay(views, self._pinhole)._replace(tilt_sigma=math.sqrt(variance)) if views else None

    def _keep(self, pose: Pose, tilt_variance: float) -> None:
        self._views.append(_PosedImage(self._grey, pose))
        corners = cv2.goodFeaturesToTrack(self._tracked, 120, 0.01, 7)
        self._in_keyframe = self._in_latest = np.zeros((0, 1, 2), np.float32) if corners is None else corners
        self._corners, self._tilt_variance = len(self._in_latest), tilt_variance

    def _track(self, image: Array) -> bool:
        if len(self._in_latest) < _FEWEST_POINTS:
            return False
        points, found, _ = cv2.calcOpticalFlowPyrLK(
            self._tracked, image, self._in_latest, None, winSize=(11, 11), maxLevel=2
        )
        inside = ((points[:, 0] > 4) & (points[:, 0] < np.array(image.shape[::-1]) - 5)).all(axis=1)
        kept = (found.ravel() > 0) & inside
        self._in_keyframe, self._in_latest = self._in_keyframe[kept], points[kept]
        return len(self._in_latest) >= _FEWEST_POINTS

    def _solve(self) -> tuple[_PosedImage, Pose, float] | None:
        """The keyframe with its tilt corrected, the latest frame's pose, and the variance of their tilt."""
        homography, agree = cv2.findHomography(self._in_keyframe, self._in_latest, cv2.RANSAC, 1.0)
        if homography is None or agree.sum() < max(_FEWEST_POINTS, len(agree) / 4):
            return None
        keyframe, variance = self._level(self._views[-1].pose, homography)
        before, after = (points[agree.ravel() > 0, 0].astype(float) for points in (self._in_keyframe, self._in_latest))
        pose = pose_from_ground(on_ground(keyframe, self._pinhole, before), after, self._pinhole, keyframe)
        return (self._views[-1]._replace(pose=keyframe), pose, variance) if pose else None

    def _level(self, pose: Pose, homography: Array) -> tuple[Pose, float]:
        """Ground that is nearer at one side of the picture passes faster there, whatever the camera's own turning.

        That gives the vertical in a banked turn, where the accelerometer points along the wing's lift.
        """
        up, (_, _, baselines, normals) = pose.rotation[2], cv2.decomposeHomographyMat(homography, self._pinhole.matrix)
        # The other solution swaps the normal with the direction of flight.
        baseline, down = min(zip(baselines, normals, strict=True), key=lambda pair: float(up @ pair[1].ravel()))
        noise = _SLOPE**2 + _PARALLAX_ERROR**2 / (float(np.sum(baseline**2)) + 1e-12)
        return _tilted(pose, self._tilt_variance, -down.ravel(), noise)


def _tilted(pose: Pose, variance: float, up: Array, noise: float) -> tuple[Pose, float]:
    """A Kalman update of the vertical along a camera's axes, (3,). It swings about the ground that it aims at."""
    gain = variance / (variance + noise)
    rotation = facing_as(levelled((1 - gain) * pose.rotation[2] + gain * up), pose.rotation)
    if not looks_down(rotation):
        return pose, variance
    aim = _aim(pose)
    return Pose(aim + rotation @ pose.rotation.T @ (pose.position - aim), rotation), (1 - gain) * variance


def lay_flat(grey: Array, map_R_camera: Array, pinhole: Pinhole) -> MosaicImage:
    """Of a single picture that looks down."""
    return _lay([_PosedImage(grey, Pose(np.array([0.0, 0.0, 1.0]), map_R_camera))], pinhole)


def on_ground(pose: Pose, pinhole: Pinhole, pixels: Array) -> Array:
    """Where pixels, (n, 2), lie at z = 0; (n, 2). Those near the horizon are NaN."""
    rays = np.column_stack([(pixels - [pinhole.cx, pinhole.cy]) / pinhole.focal, np.ones(len(pixels))])
    rays = rays @ pose.rotation.T
    return pose.position[:2] - pose.position[2] * rays[:, :2] / np.where(rays[:, 2:] < -0.3, rays[:, 2:], np.nan)


def pose_from_ground(points: Array, pixels: Array, pinhole: Pinhole, guess: Pose) -> Pose | None:
    """The camera that sees points at these pixels, if it looks down on them. They are (n, 3), or (n, 2) at z = 0."""
    seen = np.isfinite(points).all(axis=1)
    if seen.sum() < 6:
        return None
    below = np.append(guess.position[:2], 0.0)
    shift, rotation = Pose(guess.position - below, guess.rotation).inverse()
    ground = np.pad(points[seen], ((0, 0), (0, 3 - points.shape[1]))) - below
    turn, shift = cv2.solvePnPRefineLM(
        ground, pixels[seen], pinhole.matrix, None, cv2.Rodrigues(rotation)[0], shift.reshape(3, 1).copy()
    )
    position, rotation = Pose(shift.ravel(), exp(turn.ravel())).inverse()
    plausible = 0.5 < position[2] / guess.position[2] < 2 and looks_down(rotation)
    return Pose(position + below, rotation.copy()) if plausible else None


def _aim(pose: Pose) -> Array:
    """Where the camera's axis meets the ground, or nearer, if that is too far for the ground to show in detail."""
    slope = pose.rotation[:2, 2] / -pose.rotation[2, 2]
    slope *= _FURTHEST_AIM / max(math.hypot(*slope), _FURTHEST_AIM)
    return np.append(pose.position[:2] + pose.position[2] * slope, 0.0)


def _lay(views: list[_PosedImage], pinhole: Pinhole) -> MosaicImage:
    """Each pixel comes mostly from the view that has it nearest the middle, where relief moves it least."""
    latest, aims = views[-1].pose, np.array([_aim(view.pose)[:2] for view in views])
    span, radius = (latest.position[2] * size(pinhole) for size in (view_span, view_radius))
    far = np.flatnonzero(np.linalg.norm(aims - aims[-1], axis=1) > _LENGTH * span)
    first = far[-1] + 1 if len(far) else 0
    low, high, pixel = aims[first:].min(axis=0) - radius, aims[first:].max(axis=0) + radius, span / ACROSS
    (x, y), size = (low + high) / 2, tuple(cv2.getOptimalDFTSize(round(side / pixel)) for side in high - low)
    to_ground = np.array([[pixel, 0, x - pixel * (size[0] - 1) / 2], [0, -pixel, y + pixel * (size[1] - 1) / 2]])
    feather = np.outer(*(np.sin(np.linspace(0, np.pi, side)) for side in (pinhole.height, pinhole.width))) ** 2
    total = np.zeros((*size[::-1], 2), np.float32)
    for grey, (position, rotation) in views[first:]:
        weight = (feather * (np.tensordot(rotation[2], pinhole.rays, 1) < -0.4)).astype(np.float32)
        blurred = cv2.GaussianBlur(grey, (0, 0), 0.4 * pixel * pinhole.focal / position[2])
        rays = np.vstack([to_ground, np.zeros(3)]) - np.outer(position, [0, 0, 1])
        both = cv2.merge([weight * blurred, weight])
        total += cv2.warpPerspective(
            both, pinhole.matrix @ rotation.T @ rays, size, flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        )
    grey = total[..., 0] / np.where(total[..., 1] > 1e-7, total[..., 1], np.float32(np.nan))
    return MosaicImage(grey, complex(x, y), pixel, latest, complex(*aims[-1]))
