"""The frames that a map is built from: chosen for their spacing, and kept on disk."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import RotationSpline

from .._types import Array
from ..files.poses import Trajectory
from ..geometry import Pose
from ..search import LocalMosaic
from ..sensors import Camera, Pinhole, Rectifier

SPACING = 0.04
"""Between shots, as a share of the distance to the ground."""
MOST_PIXELS = 600_000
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

    def roughly(self, time: float) -> Array:
        """map_R_camera at any time."""
        times = self._poses.times
        return self._rotation(np.clip(time, times[0], times[-1]) - times[0]).as_matrix() @ self._imu_T_camera.rotation


class Spacer:
    """Tells from the frames themselves when the camera has moved on, since poor poses would not."""

    def __init__(self, camera: Camera) -> None:
        pinhole = Pinhole.inside(camera, 20_000)
        self._mosaic, self._rectify = LocalMosaic(pinhole), Rectifier(camera, pinhole, quiet=True)
        self._last: tuple[int, Array, Array] | None = (
            None  # the local mosaic's breaks, and the position in it and in the map
        )
        self._steps: deque[float] = deque(maxlen=9)

    def see(self, image: Array, map_R_camera: Array) -> None:
        self._mosaic.add(self._rectify(image), lambda: (map_R_camera, 0.1))

    def wants(self, pose: Pose) -> bool:
        """Whether the frame last seen, which has this pose, is to be the next shot."""
        if pose.rotation[2, 2] > -0.6 or (posed := self._mosaic.pose()) is None:
            return False
        in_mosaic = posed[0].position
        if self._last:
            breaks, before, step = *self._last[:2], math.dist(pose.position, self._last[2])
            if breaks != self._mosaic.breaks:  # over water, or between photos
                if step < (np.median(self._steps) if self._steps else 0.3):
                    return False
            elif math.dist(in_mosaic, before) < SPACING * in_mosaic[2]:
                return False
            else:
                self._steps.append(step)
        self._last = self._mosaic.breaks, in_mosaic, pose.position
        return True


class Survey:
    """Shots, their undistorted images, and later their depths."""

    def __init__(self, camera: Camera, folder: Path, quiet: bool = False) -> None:
        self.pinhole = Pinhole.inside(camera, min(camera.width * camera.height, MOST_PIXELS), 4)
        self.shots: list[Shot] = []
        self._rectify, self._folder = Rectifier(camera, self.pinhole, quiet), folder

    def load(self, kind: str, index: int) -> Array:
        return np.load(self._folder / f"{kind}{index}.npy")

    def save(self, kind: str, index: int, array: Array) -> None:
        np.save(self._folder / f"{kind}{index}.npy", array)

    def add(self, pose: Pose, image: Array) -> None:
        self.save("image", len(self.shots), cv2.convertScaleAbs(self._rectify(image)))
        self.shots.append(Shot(pose))

    def homography(self, source: Pose, target: Pose, z: float, level: int = 0) -> Array:
        """From pixels of `source` to those of `target`, for level ground at `z`."""
        matrix = self.pinhole.level(level).matrix
        plane = source.rotation + np.outer(source.position - target.position, source.rotation[2]) / (
            z - source.position[2]
        )
        return matrix @ target.rotation.T @ plane @ np.linalg.inv(matrix)
