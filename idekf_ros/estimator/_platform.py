"""The parts of the state that every measurement builds on."""

from __future__ import annotations

import math

from .._types import Array
from ._camera import CameraModel
from ._kinematics import Start
from ._rig import Rig
from ._state import State
from ._terrain import Terrain
from .motion import InertialModel, MotionModel, SmoothModel


class Platform:
    """A moving body, its camera, and the ground below."""

    def __init__(self, rig: Rig, time: float, start: Start) -> None:
        self.rig, self.optics, self.settings = rig, rig.optics, rig.settings
        self.state = State(time)
        self.motion: MotionModel = (
            InertialModel(self.state, start, rig.noise, rig.settings)
            if rig.settings.use_imu
            else SmoothModel(self.state, start, rig.settings)
        )
        self.camera = CameraModel(self.state, self.motion, rig)
        self.terrain = Terrain(self.state, rig.optics, rig.settings)
        self.nominal = {"camera": self.camera.nominal()}
        """By who declared them; an aid may add its own."""
        self.frame_period = 0.0
        """Seconds between the latest two frames."""
        self.velocity_measured_at = -math.inf
        """The stamp of the latest frame that did so."""
        self.witnessed_at = time
        """When the map last had its say on the pose. While it does, GNSS stays out of the state."""

    def advance(self, imu: Array, time: float) -> None:
        """Lines 3 and 6, unless the state is already past `time`."""
        before = self.state.time
        self.motion.advance(imu, time)
        self.camera.mount.advance(self.state.time - before)
