"""Naming the mistakes that a rig is commonly set up with: units, signs, mounting and clocks."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..alignment import MOST_TILT
from ..sensors import (
    ACCEL,
    BACKWARD_JUMP,
    FORWARD_JUMP,
    GRAVITY,
    GYRO,
    TIME,
    UP,
    Camera,
    ImuHistory,
    ImuSample,
    between,
)
from ._faults import IN_DEGREES, cropped, fault_hypotheses
from ._turns import Turns, miss

_WINDOW = 20.0  # seconds of IMU samples judged at once
_FIRST_TURNS, _FEWEST_TURNS, _MOST_TURNS = 6, 24, 160  # to have a doubt, to decide, and to wait for a decision
_FEWEST_LEADS = 8
_EARLIEST, _LATEST = 0.9, 2.0  # seconds by which a frame may lead or trail the IMU and still be used
_ON_A_GIMBAL = "the frames stay level while the gyro rocks, so the camera is on a gimbal; set camera_fixed to false"
_ROCKING = 0.02  # rad/s; less may be the gyro's noise
_LIKELY, _CERTAIN = 3.0, 10.0  # logarithms of the odds of one explanation over another
_USUAL_GAIN, _GAIN_DOUBT = 1.05, 0.05  # a tilt also accelerates the drone, which moves the picture a little further
_SAME_SIZE, _NEAR_SIZE, _BINNED = 0.02, 0.2, 0.65  # logarithms of the calibration's width over the frames'
_OFFSETS, _NEARBY = np.linspace(-0.5, 0.5, 51), np.linspace(-0.1, 0.1, 21)  # seconds
_FAR_OFFSET = 0.07  # seconds; the filter finds less by itself


class Diagnosis(NamedTuple):
    """What the frames and the gyro say of each other."""

    fault: str = ""
    camera: Camera | None = None
    """With that fault corrected, where the data decide how."""
    doubted: bool = False
    """Some fault fits better than the rig as it is stated, though not yet convincingly."""
    agrees: bool = False


class SensorCheck:
    """Watches the raw streams, independently of any filter. Samples and frames may come from two threads.

    A frame's time is its stamp plus the calibration's time offset.
    """

    def __init__(self, camera: Camera, camera_fixed: bool = True, imu: ImuHistory | None = None) -> None:
        """Given a history that someone else fills, it needs no `add_imu`."""
        assert camera.imu_T_camera is not None
        self._camera, self._imu_R_camera = camera, camera.imu_T_camera[:3, :3]
        self._turns = Turns(camera) if camera_fixed else None
        self._size = camera.width, camera.height
        self._imu = imu or ImuHistory()
        self._leads: deque[float] = deque(maxlen=3 * _FEWEST_LEADS)

    def add_imu(self, sample: ImuSample) -> None:
        row, rows = sample.row(), self._imu.rows
        if math.isfinite(sum(row[:7])):
            if len(rows) and not -BACKWARD_JUMP < sample.time - rows[-1, TIME] < FORWARD_JUMP:
                self._imu = ImuHistory()
                self._leads.clear()
            if not len(self._imu.rows) or sample.time > rows[-1, TIME]:
                self._imu.append(row)

    def add_arrival(self, time: float) -> None:
        """Note a frame's time as it arrives."""
        if len(rows := self._imu.rows):
            self._leads.append(time - rows[-1, TIME])

    def add_frame(self, time: float, image: Array) -> None:
        if self._turns:
            self._turns.add(time, image)
            self._size = image.shape[1], image.shape[0]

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
        return [fault for fault in (self.imu_fault(), self.diagnose().fault) if fault]

    def imu_fault(self) -> str:
        rows = self._imu.rows
        if len(rows) < 2 or rows[-1, TIME] - rows[0, TIME] < 1.0:
            return ""
        return self._accelerometer_fault(between(rows, rows[-1, TIME] - _WINDOW, rows[-1, TIME]))

    def diagnose(self) -> Diagnosis:
        rows, mount = self._imu.rows, self._imu_R_camera
        if len(rows) > 100 and np.percentile(np.linalg.norm(rows[-2000:, GYRO], axis=1), 80) > 8:
            return Diagnosis(IN_DEGREES)
        if _SAME_SIZE < self._zoom < _NEAR_SIZE and (crop := cropped(self._camera, self._size)):
            # Rocking cannot tell so small a difference, but hardly anyone resizes by it. The filter settles it.
            return Diagnosis(crop[0].replace(" are ", " seem to be ", 1), replace(crop[1], focal_sigma=self._zoom / 2))
        if not self._turns or (pair := self._turns.beside(rows, np.zeros(1), _FIRST_TURNS)) is None:
            return Diagnosis(doubted=self._may_be_cropped)
        seen, felt = pair[0], pair[1][0]
        stated, still, enough = miss(seen, felt @ mount), miss(seen, 0 * felt), len(seen) >= _FEWEST_TURNS
        rivals = fault_hypotheses(self._camera)
        (least, best), (runner_up, _) = sorted((miss(seen, felt @ s.turn), k) for k, s in enumerate(rivals))[:2]

        def odds(better: Array | float, worse: Array | float) -> float:
            """Their logarithm. Successive frames err alike, so three axes count as one."""
            return len(seen) / 2 * (math.log(worse) - math.log(better))

        # Frames that are a little late still follow the gyro better than any other fault explains, so this comes first.
        timing = self._best_offset()
        share, offset = timing or (1.0, 0.0)
        is_far = abs(offset) > _FAR_OFFSET
        late = odds(self._miss_at(offset), min(stated, still, least)) if is_far else 0.0
        if odds(stated, min(least, still)) > _LIKELY and late < _LIKELY:
            if enough and timing and not is_far:
                return self._diagnose_size(seen[:, :2], (felt @ mount)[:, :2])
            return Diagnosis(doubted=self._may_be_cropped)
        # A rival must explain what it disputes. On axes that show only noise, half of each does better than either.
        plain = min(still, miss(seen, felt @ (mount + rivals[best].turn) / 2))
        # Half a period late, rocking looks like its opposite.
        if enough and odds(least, stated) > _CERTAIN and odds(least, min(plain, still * share)) > _LIKELY:
            return Diagnosis(rivals[best].text, rivals[best].camera if odds(least, runner_up) > _LIKELY else None)
        if enough and late > 2 * _CERTAIN:
            total = self._camera.time_offset + offset
            return Diagnosis(late_text(offset, total), replace(self._camera, time_offset=round(total, 3)))
        # A gimbal takes out the rocking, but may well follow the heading.
        rocking = (felt @ mount)[:, :2]
        if enough and max(miss(seen[:, :2], 0 * rocking) / 0.15, _ROCKING**2) < miss(0 * rocking, rocking):
            return Diagnosis(_ON_A_GIMBAL)
        likely = late > _LIKELY or (odds(least, stated) > _LIKELY and odds(least, plain) > _LIKELY / 3)
        return Diagnosis(doubted=bool(likely or (self._may_be_cropped and len(seen) < _MOST_TURNS)))

    @property
    def _zoom(self) -> float:
        return math.log(self._camera.width / self._size[0])

    @property
    def _may_be_cropped(self) -> bool:
        """Half the size is nearly always binning."""
        return _NEAR_SIZE <= self._zoom < _BINNED

    def _diagnose_size(self, seen: Array, felt: Array) -> Diagnosis:
        """Smaller frames than were calibrated are taken as resized. If they are a crop, rocking moves them further."""
        if (zoom := self._zoom) < _NEAR_SIZE or (crop := cropped(self._camera, self._size)) is None:
            return Diagnosis(agrees=True)
        gain = max(float(np.vdot(seen, felt) / np.vdot(felt, felt)), 0.1)
        variance = float(np.var(seen / gain - felt) / np.vdot(felt, felt)) * 3 + _GAIN_DOUBT**2
        odds, waits = (math.log(gain / _USUAL_GAIN) - zoom / 2) * zoom / variance, len(seen) < _MOST_TURNS
        if odds > (_LIKELY if waits else 0.5):
            return Diagnosis(*crop)
        undecided = waits and odds > -_LIKELY
        return Diagnosis(doubted=undecided and (self._may_be_cropped or odds > 0), agrees=not undecided)

    def agreement(self) -> tuple[float, float] | None:
        """The share of the frames' turning that the gyro explains, and the further time offset that is best."""
        best = self._best_offset()
        return best and (1 - best[0], best[1])

    def _best_offset(self) -> tuple[float, float] | None:
        """The share that is left unexplained, and the offset."""
        if not self._turns or (pair := self._turns.beside(self._imu.rows, _OFFSETS, _FEWEST_TURNS * 2 // 3)) is None:
            return None
        seen, felt = pair
        misses = miss(seen, felt @ self._imu_R_camera) / miss(seen, 0 * seen)
        rough = float(_OFFSETS[misses.argmin()])
        # The gyro's noise makes the misses ragged, so a parabola goes through many; and more frames count than above.
        seen, felt = self._turns.beside(self._imu.rows, rough + _NEARBY, 1) or pair
        if len(felt) != len(_NEARBY):
            return float(misses.min()), rough
        squares = ((seen - felt @ self._imu_R_camera) ** 2).sum(axis=-1)
        usual = squares.mean(axis=0) <= 5 * np.median(squares.mean(axis=0))
        curve, slope, _ = np.polyfit(_NEARBY, squares[:, usual].mean(axis=1), 2)
        return float(misses.min()), rough + float(np.clip(-slope / max(2 * curve, 1e-12), *_NEARBY[[0, -1]]))

    def _miss_at(self, offset: float) -> float:
        """Of the stated rig with this further time offset."""
        pair = self._turns and self._turns.beside(self._imu.rows, np.array([offset]), _FIRST_TURNS)
        return float(miss(pair[0], pair[1][0] @ self._imu_R_camera)) if pair else math.inf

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
        if -looking > math.cos(MOST_TILT):
            return ""
        if np.nansum(rows[:, UP] @ force) < 0 and looking > 0.5:
            return "the accelerometer is negated: it opposes the IMU's orientation; publish +9.81 upward at rest"
        if force @ self._imu_R_camera[2] < -0.8 * size:
            return "the camera does not look down, but would with the extrinsics inverted; swap T_imu_cam and T_cam_imu"
        if looking > 0.5:
            return (
                "the accelerometer is negated, or the extrinsics have the camera looking up; it must read +9.81 upward"
            )
        return (
            "by the accelerometer the camera looks sideways, not down; check the extrinsics (optical axes: z forward)"
        )


def late_text(offset: float, total: float) -> str:
    return (
        f"the frames' stamps are {-offset * 1e3:+.0f} ms off; add 'timeshift_cam_imu: {total:.3f}' to the calibration"
    )
