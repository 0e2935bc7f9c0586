"""Where the camera was when it took a frame, and what its lens and shutter did to that frame."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..alignment import LOWEST, Pyramid
from ..geometry import Pose, skew
from ..sensors import Sweep
from ._mount import FixedMount, Gimbal
from ._rig import Frame, Rig, unclipped
from ._state import ATTITUDE, POSITION, VELOCITY, State
from .motion import MotionModel

_OUTDATED = 0.15  # pixels by which the lens terms may have moved on before a frame is rectified again


class Rectified(NamedTuple):
    """A frame as an ideal camera would have taken it, if these were the lens terms and this the motion."""

    image: Pyramid
    terms: Array
    sweep: Sweep


class Exposure(NamedTuple):
    """A frame, and where the state puts its camera."""

    frame: Frame
    rectified: Rectified
    map_T_camera: Pose
    jacobian: Array
    """Of that pose; (6, states)."""
    twist: Array
    """Its rate of change; (6,)."""

    @property
    def image(self) -> Pyramid:
        return self.rectified.image


class CameraModel:
    """The camera's mounting, clock, lens and shutter."""

    def __init__(self, state: State, motion: MotionModel, rig: Rig) -> None:
        self._state, self._motion, self._rig, settings = state, motion, rig, rig.settings
        # The frames' clock can be off only against another.
        offset_sigma = settings.time_offset_sigma * settings.use_imu
        self._offset = state.add("time offset", [offset_sigma], rig.camera.time_offset, lasting=True).start
        self._jitter = state.add("stamp jitter", [0.0])
        self.mount = Gimbal(state, rig) if rig.has_gimbal else FixedMount(state, motion, rig)
        sigmas = settings.focal_sigma, settings.distortion_sigma, settings.readout_sigma
        self.lens = state.add("lens", sigmas, np.array([0.0, 0.0, rig.camera.readout]), lasting=True)
        """The three terms of `Lens`."""

    @property
    def time_offset(self) -> float:
        """Seconds to add to a frame's stamp to get the state's time of the exposure."""
        return float(self._state.mean[self._offset])

    def pose(self, stamp: float) -> tuple[Pose, Array, Array]:
        """For a stamp of about now, the fields of `Exposure` from `map_T_camera` on."""
        state, (rotation, by_state) = self._state, self.mount.map_R_camera()
        lever = state.rotation(ATTITUDE) @ self._rig.imu_T_camera.position
        twist = np.concatenate([state.mean[VELOCITY] - skew(lever) @ self._motion.turn_rate(), self.mount.turn_rate()])
        jacobian = np.concatenate([state.select(POSITION), by_state])
        jacobian[:3, ATTITUDE] = -skew(lever)
        jacobian[:, self._offset] = jacobian[:, self._jitter.start] = twist
        ahead = stamp - state.time + self.time_offset + state.mean[self._jitter.start]
        return Pose(state.mean[POSITION] + lever, rotation).moved(ahead * twist), jacobian, twist

    def expose(self, frame: Frame, height: float) -> Exposure:
        """Take a new frame from this far above the ground."""
        self._state.redraw(self._jitter, self._rig.settings.stamp_jitter)
        map_T_camera, jacobian, twist = self.pose(frame.stamp)
        velocity, turn_rate = twist.reshape(2, 3) @ map_T_camera.rotation
        sweep = Sweep(velocity / max(height, LOWEST), turn_rate, -map_T_camera.rotation[2])
        return Exposure(frame, self._rectify(frame, sweep), map_T_camera, jacobian, twist)

    def refresh(self, exposure: Exposure) -> Exposure:
        """The latest exposure again, after a correction."""
        return Exposure(exposure.frame, self.rectify_anew(exposure), *self.pose(exposure.frame.stamp))

    def rectify_anew(self, exposure: Exposure) -> Rectified:
        """With the present lens terms, or as it is if that would change little."""
        rectified, pinhole = exposure.rectified, self._rig.optics.pinhole
        corner = math.hypot(pinhole.width, pinhole.height) / 2 / pinhole.focal
        speed = math.hypot(*rectified.sweep.velocity, *rectified.sweep.turn_rate)
        change = np.abs(self.lens_change(exposure)) @ [corner, corner**3, speed / 2]
        return self._rectify(exposure.frame, rectified.sweep) if change * pinhole.focal > _OUTDATED else rectified

    def lens_change(self, exposure: Exposure) -> Array:
        """How far the lens terms have moved since a frame was rectified; (3,)."""
        return self._state.mean[self.lens] - exposure.rectified.terms

    def lens_offsets(self, exposure: Exposure, points: Array) -> Array:
        """The camera offset that each lens term mimics for each of these points of the map frame; (3, 6, points).

        To one point, magnifying the image is a turn of the camera, and a rolling shutter a step along its path.
        """
        position, rotation = exposure.map_T_camera
        arms = (points - position) @ rotation
        x, y = arms[:, :2].T / np.maximum(arms[:, 2], 1e-3)
        by_focal, by_radial, row = self._rig.lens.sensitivity(x, y)
        turn = rotation[:, :2] @ (np.array([y, -x]) / (1 + x * x + y * y))
        offsets = np.zeros((3, 6, len(points)))
        offsets[0, 3:], offsets[1, 3:], offsets[2] = by_focal * turn, by_radial * turn, exposure.twist[:, None] * row
        return offsets

    def _rectify(self, frame: Frame, sweep: Sweep) -> Rectified:
        terms = self._state.mean[self.lens].copy()
        return Rectified(unclipped(self._rig.lens.rectify(frame.reduced, terms, sweep)), terms, sweep)
