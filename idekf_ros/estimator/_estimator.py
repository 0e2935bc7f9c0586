"""The se3 filter, put together. Measurements wait until `correct`, so that they enter one update."""

from __future__ import annotations

import math

import numpy as np

from .._types import Array
from ..alignment import LOWEST, looks_down
from ..geometry import Pose, angle_between
from ._atlas import Atlas
from ._calibration import Calibration
from ._camera import Exposure
from ._kinematics import Motion, Start
from ._nominal import towards_nominal
from ._platform import Platform
from ._rig import Frame, Rig
from ._state import ATTITUDE, POSITION, VELOCITY, Rows
from .measurements import AIDS, SENSORS, Gnss, KeyframeReference, MapReference, resting_rows

_LONGEST_PERIOD = 3.0  # seconds between frames; more is an outage
_KEYFRAME_AGE = 5.0  # seconds
_KEYFRAME_TURN = 0.2  # radians
_KEYFRAME_BASELINE = 0.1  # heights above the ground
_DISSENT_SIGMAS = 3.5
_SENSOR_STEP, _MOST_STEPS = 0.25, 40  # seconds, and how many of them at a time


class Estimator(Platform):
    def __init__(self, rig: Rig, time: float, start: Start) -> None:
        super().__init__(rig, time, start)
        self.keyframe = KeyframeReference(self)
        self.map = MapReference(self, self.keyframe)
        self._aids = [make(self) for make in AIDS]
        self.sensors, self.gnss = [make(self) for make in SENSORS], Gnss(self)
        self._pending: list[Rows] = []
        self._stamp: float | None = None
        self._renewed_at = -math.inf

    def advance(self, imu: Array, time: float) -> None:
        """Lines 3 and 6, and whatever the sensors have read on the way."""
        self._pending = []  # a frame that failed halfway may have left some
        steps = math.ceil((time - self.state.time) / _SENSOR_STEP) if self.rig.readings.heard else 0
        for until in np.linspace(self.state.time, time, min(steps, _MOST_STEPS) + 1)[1:].tolist():
            super().advance(imu, until)
            for measure in (*(sensor.measure for sensor in self.sensors), self.gnss.measure):
                if (rows := measure()) is not None:
                    self.add(rows)
                    self.correct()
        if steps <= 0:
            super().advance(imu, time)

    def predict(self, imu: Array, frame: Frame) -> Exposure:
        """Lines 3 and 6, up to a frame's exposure."""
        self.advance(imu, frame.stamp + self.camera.time_offset)
        self.frame_period = 0.0 if self._stamp is None else min(frame.stamp - self._stamp, _LONGEST_PERIOD)
        self._stamp = frame.stamp
        with self.optics.watch("prepare frame"):
            return self.camera.expose(frame, self.clearance)

    def add(self, rows: Rows) -> None:
        self._pending.append(rows)

    def apply_aids(self, exposure: Exposure) -> None:
        """In an update of their own, so that each is gated against what the pictures have shown."""
        self._pending += [rows for aid in self._aids if (rows := aid.measure(exposure)) is not None]
        self.correct()

    def rest(self, imu: Array, stamp: float) -> None:
        """For a frame that shows nothing, as on the pad."""
        if (rows := resting_rows(self, imu)) is not None and self.height() < LOWEST:
            self.velocity_measured_at = stamp
            self.add(rows)
            self.correct()

    def correct(self) -> None:
        if not self._pending:
            return
        rows, self._pending = np.concatenate(self._pending), []
        with self.optics.watch("filter update"):
            step = self.state.correct(rows)
            if self.keyframe.view:
                self.keyframe.revise_velocity(step[VELOCITY])
                self.terrain.keep_scale_free(step, -self.keyframe.nearing() / self.keyframe.view.geometry.clearance)

    def inflate(self, sigmas: Array, with_keyframe: bool) -> None:
        """Add errors to the camera's position, attitude and velocity; (9,). The keyframe may share the first two."""
        spread = np.zeros((len(self.state.mean), 9))
        spread[np.r_[POSITION, self.camera.mount.attitude, VELOCITY], range(9)] = sigmas
        if with_keyframe:
            spread[self.keyframe.block, :6] = np.diag(sigmas[:6])
        self.state.covariance += spread @ spread.T

    def has_left_views(self, exposure: Exposure) -> bool:
        """Whether the camera has moved on so far that new views are due."""
        geometry, (position, rotation) = self.terrain.geometry, exposure.map_T_camera
        return (
            geometry is None
            or exposure.frame.stamp - self._renewed_at > _KEYFRAME_AGE
            or angle_between(rotation, geometry.pose.rotation) > _KEYFRAME_TURN
            or math.dist(position, geometry.pose.position) > _KEYFRAME_BASELINE * geometry.clearance
        )

    def renew_views(self, exposure: Exposure) -> None:
        """Make this frame the keyframe. The map is rendered from its pose when it is next needed."""
        with self.optics.watch("new views"):
            self._renewed_at = exposure.frame.stamp
            self.keyframe.view = self.map.view = None
            self.terrain.move(exposure.map_T_camera, exposure.jacobian @ self.state.covariance @ exposure.jacobian.T)
            if self.terrain.geometry and self.settings.use_keyframes:
                self.keyframe.renew(exposure, self.terrain.geometry)

    @property
    def clearance(self) -> float:
        """How far the keyframe is above the ground that it sees; without one, the body above the ground below."""
        return self.terrain.geometry.clearance if self.terrain.geometry else self.height()

    def height(self) -> float:
        """Roughly how far the body is above the ground."""
        position = self.state.mean[POSITION]
        return float(position[2] - self.terrain.ground(position))

    def published(self, doubt: float, inflation: float = 1.0, stretch: Array | None = None) -> Motion:
        """The state, with errors that no match reveals, `doubt` pixels more, and all variances times `inflation`.

        `stretch`, (9,), is one sigma of a further error.
        """
        error, (shift, spread) = self.map.error, self._towards_nominal()
        horizontal = self.settings.map_accuracy**2 + (doubt * error.pixel) ** 2
        # Matches that were taken for outliers may yet be right.
        variances = error.hidden**2 + (error.dissent / _DISSENT_SIGMAS) ** 2 + [horizontal, horizontal, 0.0]
        spread[POSITION, POSITION] += np.diag(variances)
        if stretch is not None:
            spread += np.outer(stretch, stretch)
        shift = shift + self.terrain.from_bare_ground()
        return self.motion.snapshot(shift, inflation * spread + (inflation - 1) * self.state.covariance[:9, :9])

    def calibration(self) -> Calibration:
        return self.camera.calibration(self._towards_nominal()[0])

    def atlas(self) -> Atlas:
        """A copy of the kept keyframes, posed as the published state is."""
        return self.map.revisit.snapshot(self._towards_nominal()[0] + self.terrain.from_bare_ground())

    def _towards_nominal(self) -> tuple[Array, Array]:
        return towards_nominal(self.state, [group for groups in self.nominal.values() for group in groups])

    def centre(self) -> Array | None:
        """The ground at the middle of the picture, (3,), if the camera looks at it."""
        position, rotation = self.camera.pose(self.state.time - self.camera.time_offset)[0]
        ray = rotation @ self.rig.middle_ray
        if self.terrain.geometry is None or not looks_down(rotation):
            return None
        point = position + ray * (self.terrain.along(position, ray)[0] - position[2]) / ray[2]
        return point + self.terrain.from_bare_ground()[POSITION]

    def place(self, map_T_camera: Pose, covariance: Array) -> None:
        """Move a new filter's camera to a found pose with this covariance, (6, 6). The body follows."""
        state, mount = self.state, self.camera.mount
        turn = map_T_camera.rotation @ mount.map_R_camera()[0].T
        state.set_rotation(mount.attitude, turn @ state.rotation(mount.attitude))
        state.mean[POSITION] = map_T_camera.position - state.rotation(ATTITUDE) @ self.rig.imu_T_camera.position
        pose = np.r_[POSITION, mount.attitude]
        state.covariance[pose] = state.covariance[:, pose] = 0.0
        state.covariance[np.ix_(pose, pose)] = covariance
        # The covariance is the camera's, so the body's attitude has the mount's error on top.
        by_state = 2 * state.select(mount.attitude) - mount.map_R_camera()[1]
        state.replace(mount.attitude, np.zeros(3), by_state, np.zeros((3, 3)))
