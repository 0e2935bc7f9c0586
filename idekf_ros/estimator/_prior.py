"""All that is known when a filter starts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import Array
from ._kinematics import Start
from ._settings import Settings
from ._state import LastingStates

GROUND = 9
"""Where a prior's covariance has the error of the ground's height, after position, attitude and velocity."""


class GroundPrior(NamedTuple):
    """Where the ground is taken to be. By default it is where the map says."""

    level: float | None = None
    """The z of level ground that takes the map's place."""
    rise: float = 0.0
    """Metres by which it is believed to lie higher than that."""
    z_is_given: bool = False
    """Whether the body's z is known without the ground's height."""


class Prior(NamedTuple):
    """The only way to start a filter."""

    time: float
    """Seconds. If `of_camera`, it is a frame's time, and the filter adds the delay that it has inherited."""
    start: Start
    covariance: Array
    """Of position, attitude, velocity and the ground's height; (10, 10)."""
    ground: GroundPrior | None = GroundPrior()
    """None while the height above the ground is unknown, which leaves the camera of no use."""
    map_R_camera: Array | None = None
    """The camera's attitude, where the pictures have shown it; (3, 3)."""
    of_camera: bool = False
    """Whether the attitude in `covariance` is the camera's, and not the body's."""
    unknown: Array | None = None
    """If the pose came from the very picture that is matched next, `covariance` only guides that alignment. This much,
    (9, 9), is then added before the match is fused, so that the picture does not count twice."""
    calibration: LastingStates | None = None
    """What an earlier filter has learned of the rig."""
    log_odds: float = 0.0
    """That this is the right place on the map."""
    from_gnss: bool = False
    """Whether GNSS has placed it. GNSS then stays in the filter from the start, and does not wait for the map."""
    is_new_frame: bool = False
    """Whether its position is zero only because nothing ties it to the frame of an earlier filter."""

    @property
    def z_is_found(self) -> bool:
        """Whether z is only a height that the pictures have shown, above where the ground is taken to be."""
        return self.of_camera and self.ground is not None and not self.ground.z_is_given


def start_covariance(settings: Settings) -> Array:
    """Of a given position, attitude and velocity; (9, 9)."""
    attitude = [settings.start_tilt_sigma] * 2 + [settings.start_yaw_sigma]
    return np.diag(np.square([settings.start_position_sigma] * 3 + attitude + [settings.start_velocity_sigma] * 3))


def independent_ground(motion: Array, sigma: float) -> Array:
    """A prior's covariance from that of the motion, (9, 9), and the sigma of the ground's z."""
    covariance = np.pad(motion, (0, 1))
    covariance[GROUND, GROUND] = sigma**2
    return covariance


def ground_below_body(motion: Array, sigma: float) -> Array:
    """The same where `sigma` is that of the body's height above the ground, so that the ground shares z's error."""
    lift = np.vstack([np.eye(9), np.eye(9)[2]])
    covariance = lift @ motion @ lift.T
    covariance[GROUND, GROUND] += sigma**2
    return covariance
