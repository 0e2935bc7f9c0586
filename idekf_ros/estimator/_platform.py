"""The parts of the state that every measurement builds on."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..alignment import Optics
from ..sensors import Camera, ImuNoise
from ._camera import CameraModel
from ._kinematics import Start
from ._settings import Settings
from ._state import State
from ._terrain import Terrain
from .motion import InertialModel, MotionModel


class Rig(NamedTuple):
    """What stays the same through a flight."""

    camera: Camera
    noise: ImuNoise
    optics: Optics
    settings: Settings


class Platform:
    """A moving body, its camera, and the ground below."""

    def __init__(self, rig: Rig, time: float, start: Start) -> None:
        self.optics, self.settings = rig.optics, rig.settings
        self.state = State(time)
        self.motion: MotionModel = InertialModel(self.state, start, rig.noise, rig.settings)
        self.camera = CameraModel(self.state, self.motion, rig.camera, rig.settings)
        self.terrain = Terrain(self.state, rig.optics, rig.settings)
        self.frame_period = 0.0
        """Seconds between the latest two frames."""
        self.velocity_measured_at = -math.inf
        """The stamp of the latest frame that did so."""
