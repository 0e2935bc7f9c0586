"""The frames that a map is built from: chosen for their spacing, and kept on disk."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import RotationSpline

from .._types import Array
from ..files.poses import Trajectory
from ..geometry import Pose
from ..sensors import Camera, Pinhole, Rectifier

_SPACING = 0.04  # between shots, as a share of the distance to the ground
_MOST_PIXELS = 600_000
_NEAR_POSE = 0.035  # seconds
_LONGEST_GAP = 1.0  # seconds between poses that may be interpolated


@dataclass
class Shot:
    """A frame with its pose."""

    pose: Pose
    ground: float = math.nan
    """The z of the lower ground in it."""
    gain: float = 1.0
    """Evens out its exposure."""

    @property
    def clearance(self) -> float:
        return float(self.pose.position[2] - self.ground)


class Poser:
    """The camera's pose at a frame's time, where the pose file can vouch for it."""

    def __init__(self, imu_poses: Trajectory, imu_T_camera: Array) -> None:
        self._poses, self._imu_T_camera = imu_poses, Pose.from_matrix(imu_T_camera)
        times = imu_poses.times - imu_poses.times[0]
        self._position = CubicSpline(times, imu_poses.positions, bc_type="natural")
        self._rotation = RotationSpline(times, imu_poses.rotations)

    def __call__(self, time: float, frame_period: float) -> Pose | None:
        times = self._poses.times
        after = int(times.searchsorted(time))
        near = np.abs(times[max(after - 1, 0) : after + 1] - time).min() <= _NEAR_POSE
        # Between sparse poses a drone does who knows what, so interpolate only if no frame will come nearer one.
        if not near and not (frame_period > 2 * _NEAR_POSE and self._poses.covers(np.array(time), _LONGEST_GAP)):
            return None
        return Pose(self._position(time - times[0]), self._rotation(time - times[0]).as_matrix()) @ self._imu_T_camera


class Survey:
    """Shots, their undistorted images, and later their depths."""

    def __init__(self, camera: Camera, folder: Path) -> None:
        self.pinhole = Pinhole.inside(camera, min(camera.width * camera.height, _MOST_PIXELS), 4)
        self.shots: list[Shot] = []
        self._rectify, self._folder = Rectifier(camera, self.pinhole), folder
        self._failures = 0

    def load(self, kind: str, index: int) -> Array:
        return np.load(self._folder / f"{kind}{index}.npy")

    def save(self, kind: str, index: int, array: Array) -> None:
        np.save(self._folder / f"{kind}{index}.npy", array)

    def wants(self, pose: Pose) -> bool:
        """Whether the camera has moved far enough. Until the ground has been ranged, ever longer steps are tried."""
        if not self.shots:
            return True
        last = self.shots[-1]
        needed = _SPACING * last.clearance if math.isfinite(last.ground) else 0.3 * 1.5 ** (self._failures % 10)
        return bool(pose.rotation[2, 2] < -0.6) and math.dist(pose.position, last.pose.position) >= needed

    def add(self, pose: Pose, image: Array) -> None:
        image = cv2.convertScaleAbs(self._rectify(image))
        shot = Shot(pose)
        if self.shots:
            last = self.shots[-1]
            shot.ground = _range(self.pinhole, last.pose, self.load("image", len(self.shots) - 1), pose, image)
            if math.isnan(shot.ground):
                self._failures += 1
                shot.ground = last.ground if last.ground < pose.position[2] - 2 else math.nan
        self.save("image", len(self.shots), image)
        self.shots.append(shot)

    def settle_ground(self) -> bool:
        """Give every shot the lower quartile of the ground heights found around it. False if none was found."""
        grounds = np.array([shot.ground for shot in self.shots])
        found = np.flatnonzero(np.isfinite(grounds))
        for index, shot in enumerate(self.shots if len(found) else []):
            nearby = found[np.argsort(np.abs(found - index), kind="stable")[:9]]
            shot.ground = min(float(np.percentile(grounds[nearby], 25)), shot.pose.position[2] - 1.0)
        return len(found) > 0

    def homography(self, source: Pose, target: Pose, z: float, level: int = 0) -> Array:
        """From pixels of `source` to those of `target`, for level ground at `z`."""
        matrix = self.pinhole.level(level).matrix
        plane = source.rotation + np.outer(source.position - target.position, source.rotation[2]) / (
            z - source.position[2]
        )
        return matrix @ target.rotation.T @ plane @ np.linalg.inv(matrix)


def _range(pinhole: Pinhole, first: Pose, first_image: Array, second: Pose, second_image: Array) -> float:
    """The z of the lower ground, from corners followed between two images and triangulated; NaN if that fails."""
    matrix, size = pinhole.matrix, (pinhole.width, pinhole.height)
    unturn = matrix @ first.rotation.T @ second.rotation @ np.linalg.inv(matrix)
    second_image = cv2.warpPerspective(second_image, unturn, size, borderMode=cv2.BORDER_REPLICATE)
    second_image = cv2.convertScaleAbs(second_image, alpha=first_image.mean() / max(second_image.mean(), 1.0))
    corners = cv2.goodFeaturesToTrack(first_image, 300, 0.01, 15)
    if corners is None:
        return math.nan
    moved, found, _ = cv2.calcOpticalFlowPyrLK(first_image, second_image, corners, corners.copy(), maxLevel=4)
    before, after = ((points[found.ravel() > 0, 0] - matrix[:2, 2]) / pinhole.focal for points in (corners, moved))
    baseline = first.rotation.T @ (second.position - first.position)
    # With the turn undone, a point moves by this much per unit of inverse depth.
    parallax = after * baseline[2] - baseline[:2]
    inverse_depth = ((after - before) * parallax).sum(axis=1) / ((parallax**2).sum(axis=1) + 1e-12)
    along = inverse_depth * np.linalg.norm(parallax, axis=1) * pinhole.focal
    across = np.linalg.norm(after - before - inverse_depth[:, None] * parallax, axis=1) * pinhole.focal
    good = (along > 4) & (across < 1.0 + 0.1 * along)
    if good.sum() < max(20, 0.4 * len(before)):
        return math.nan
    fall = np.column_stack([before[good], np.ones(good.sum())]) @ first.rotation[2]
    return float(first.position[2] + np.percentile(fall / inverse_depth[good], 15))
