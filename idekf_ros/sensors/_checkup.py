"""Naming the mistakes that a rig is commonly set up with: units, signs, mounting and clocks."""

from __future__ import annotations

import math
from collections import deque

import cv2
import numpy as np
from scipy.ndimage import uniform_filter1d

from .._types import Array
from ..geometry import about_z
from ._camera import Camera
from ._imu import ACCEL, GRAVITY, GYRO, TIME, UP, ImuHistory, ImuSample, between
from ._pinhole import Pinhole, Rectifier

_WINDOW = 20.0  # seconds of IMU samples judged at once
_STEP_BACK, _GAP = 0.5, 5.0  # seconds between samples that begin a new recording
_FEWEST_TURNS, _FEWEST_LEADS = 24, 8
_EARLIEST, _LATEST = 0.9, 2.0  # seconds by which a frame may lead or trail the IMU and still be used
_IN_DEGREES = "the gyro reads about 57 times what it should, so it is in degrees; publish rad/s"
_ON_A_GIMBAL = "the frames stay level while the gyro rocks, so the camera is on a gimbal; set camera_fixed to false"
_ROCKING = 0.02  # rad/s; less may be the gyro's noise


class SensorCheck:
    """Watches the raw streams, independently of any filter. Samples and frames may come from two threads."""

    def __init__(self, camera: Camera, camera_fixed: bool = True) -> None:
        assert camera.imu_T_camera is not None
        self._camera, self._imu_R_camera = camera, camera.imu_T_camera[:3, :3]
        self._camera_fixed = camera_fixed
        self._pinhole = Pinhole.inside(camera, 20_000)
        self._rectify = Rectifier(camera, self._pinhole, quiet=True)
        self._imu = ImuHistory()
        self._previous: tuple[float, Array] | None = None
        self._turns: deque[tuple[float, ...]] = deque(maxlen=300)  # from, to, and the rotation that the frames show
        self._leads: deque[float] = deque(maxlen=3 * _FEWEST_LEADS)

    def add_imu(self, sample: ImuSample) -> None:
        row, rows = sample.row(), self._imu.rows
        if math.isfinite(sum(row[:7])):
            if len(rows) and not -_STEP_BACK < sample.time - rows[-1, TIME] < _GAP:
                self._imu = ImuHistory()
                self._leads.clear()
            if not len(self._imu.rows) or sample.time > rows[-1, TIME]:
                self._imu.append(row)

    def add_stamp(self, stamp: float) -> None:
        """Note a frame's stamp as it arrives."""
        if len(rows := self._imu.rows):
            self._leads.append(stamp + self._camera.time_offset - rows[-1, TIME])

    def add_frame(self, stamp: float, image: Array) -> None:
        """Measure how the view has turned since the last frame."""
        if not self._camera_fixed:
            return
        small, stamp = cv2.convertScaleAbs(self._rectify(image)), stamp + self._camera.time_offset
        previous, self._previous = self._previous, (stamp, small)
        if previous and 0 < stamp - previous[0] < 0.3 and (turn := self._turn(previous[1], small)):
            self._turns.append((previous[0], stamp, *turn))

    def clock_fault(self) -> str:
        """Clocks that are apart are so for every frame. A queue that has filled under load comes and goes."""
        leads = np.array(tuple(self._leads))
        if len(leads) < _FEWEST_LEADS or not (leads.min() > _EARLIEST or leads.max() < -_LATEST):
            return ""
        lead = float(np.median(leads))
        return (
            f"the clocks are apart: frames are stamped {abs(lead):.3g} s {'after' if lead > 0 else 'before'} the IMU; "
            "put both drivers on one clock (check use_sim_time)"
        )

    def faults(self) -> list[str]:
        """What is wrong with the IMU or the mounting, as far as the motion so far can show."""
        rows = self._imu.rows
        if len(rows) < 2 or rows[-1, TIME] - rows[0, TIME] < 1.0:
            return []
        recent = between(rows, rows[-1, TIME] - _WINDOW, rows[-1, TIME])
        return [fault for fault in (self._accelerometer_fault(recent), self._gyro_fault(recent)) if fault]

    def agreement(self) -> tuple[float, float] | None:
        """The share of the frames' turning that the gyro explains, and the further time offset that is best."""
        offsets = np.linspace(-0.3, 0.3, 121)
        pairs = [self._compare(offset) for offset in offsets]
        shares = [
            1 - _miss(seen, felt @ self._imu_R_camera) / _miss(seen, 0 * felt) for seen, felt in filter(None, pairs)
        ]
        return (max(shares), float(offsets[np.argmax(shares)])) if len(shares) == len(offsets) else None

    def _accelerometer_fault(self, rows: Array) -> str:
        force = rows[:, ACCEL].mean(axis=0)
        size, typical = float(np.linalg.norm(force)), float(np.median(np.linalg.norm(rows[:, ACCEL], axis=1)))
        looking = float(force @ self._imu_R_camera[:, 2]) / max(size, 1e-9)  # -1 for a camera that points down
        if 0.85 < size < 1.15 and typical < 1.2 and abs(looking) > 0.7:
            return "the accelerometer reads about 1 at rest, so it is in g; publish m/s^2"
        if size < 0.5 * GRAVITY and typical < 0.7 * GRAVITY:
            return "the accelerometer has gravity removed; publish the raw specific force, +9.81 upward at rest"
        if not 0.7 * GRAVITY < typical < 2.5 * GRAVITY:
            return f"the accelerometer reads {typical:.3g} where 9.81 is due; publish m/s^2"
        if np.nansum(rows[:, UP] @ force) < 0:
            return "the accelerometer is negated: it opposes the IMU's orientation; publish +9.81 upward at rest"
        if looking < -0.5:
            return ""
        if force @ self._imu_R_camera[2] < -0.8 * size:
            return "the camera does not look down, but would with the extrinsics inverted; swap T_imu_cam and T_cam_imu"
        if looking > 0.5:
            return (
                "the accelerometer is negated, or the extrinsics have the camera looking up; it must read +9.81 upward"
            )
        return (
            "by the accelerometer the camera looks sideways, not down; check the extrinsics (optical axes: z forward)"
        )

    def _gyro_fault(self, rows: Array) -> str:
        if np.percentile(np.linalg.norm(rows[:, GYRO], axis=1), 80) > 8:
            return _IN_DEGREES
        if (pair := self._compare(0.0)) is None:
            return ""
        (seen, felt), mount = pair, self._imu_R_camera
        quarter = (
            "the extrinsics are a quarter turn off about the optical axis; turn the camera by {} degrees about its z"
        )
        suspects = {
            _IN_DEGREES: np.radians(mount),
            "the frames turn as if the extrinsics were inverted; swap T_imu_cam and T_cam_imu": mount.T,
            quarter.format("+90"): mount @ about_z(math.pi / 2),
            quarter.format("-90"): mount @ about_z(-math.pi / 2),
            "the extrinsics are a half turn off about the optical axis; turn the camera by 180 degrees": mount
            @ about_z(math.pi),
        }
        misses = {fault: _miss(seen, felt @ rotation) for fault, rotation in suspects.items()}
        best = next(fault for fault, miss in misses.items() if miss <= 1.1 * min(misses.values()))
        convincing = misses[best] < 0.4 * min(_miss(seen, felt @ mount), _miss(seen, 0 * felt))
        if convincing:
            return best
        # A gimbal takes out the rocking, but may well follow the heading.
        rocking = (felt @ mount)[:, :2]
        steady = _miss(seen[:, :2], 0 * rocking) < 0.15 * _miss(0 * rocking, rocking)
        return _ON_A_GIMBAL if steady and _miss(0 * rocking, rocking) > _ROCKING**2 else ""

    def _compare(self, offset: float) -> tuple[Array, Array] | None:
        """The turns that the frames show and those that the gyro felt, both without their slow part.

        Flying over the ground shifts the image just as turning does, but it does so steadily.
        """
        rows, turns = self._imu.rows, np.array(tuple(self._turns)).reshape(-1, 5)
        if len(rows) < 2:
            return None
        turns = turns[(turns[:, 0] > rows[0, TIME] + 0.3) & (turns[:, 1] < rows[-1, TIME] - 0.3)]
        if len(turns) < _FEWEST_TURNS:
            return None
        rows = between(rows, turns[:, 0].min() - 0.4, rows[-1, TIME])
        angles = np.cumsum(rows[:, GYRO] * np.diff(rows[:, TIME], prepend=rows[0, TIME])[:, None], axis=0)
        felt = np.column_stack([np.diff(np.interp(turns[:, :2] + offset, rows[:, TIME], axis)) for axis in angles.T])
        seen, felt = (each / np.diff(turns[:, :2]) for each in (turns[:, 2:], felt))
        return seen - uniform_filter1d(seen, 21, axis=0), felt - uniform_filter1d(felt, 21, axis=0)

    def _turn(self, first: Array, second: Array) -> tuple[float, float, float] | None:
        """The camera's rotation about its own axes, in radians, that would move the image as it moved."""
        corners = cv2.goodFeaturesToTrack(first, 40, 0.02, 10)
        if corners is None or len(corners) < 10:
            return None
        moved, found, _ = cv2.calcOpticalFlowPyrLK(first, second, corners, corners.copy(), winSize=(13, 13))
        before, after = (
            (p[found.ravel() > 0, 0] - self._pinhole.matrix[:2, 2]) / self._pinhole.focal for p in (corners, moved)
        )
        if len(before) < 10:
            return None
        motion, inliers = cv2.estimateAffinePartial2D(before, after, ransacReprojThreshold=1 / self._pinhole.focal)
        if motion is None or inliers.mean() < 0.6:
            return None
        return motion[1, 2], -motion[0, 2], -math.atan2(motion[1, 0], motion[0, 0])


def _miss(seen: Array, expected: Array) -> float:
    """The mean squared difference, less the worst tenth. Motion too slight to judge by counts as a fixed amount."""
    squares = np.sort(((seen - expected) ** 2).sum(axis=1))
    return float(squares[: len(squares) * 9 // 10].mean()) + 1e-5
