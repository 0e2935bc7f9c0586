"""A pose file's attitudes. Where its header leaves their convention open, a drone is taken to fly upright."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ..._errors import IdekfError
from ..._types import Array
from ...maps import Origin
from ._trajectory import ENU_R_NED, Trajectory

_CLEARLY = np.radians(10)
_MANY = 10  # rows; so many alike are no measurement
_log = logging.getLogger(__name__)


def from_quaternions(quaternions: Array, order: str, moves: bool) -> Rotation | None:
    """None if they only fill the columns. `order` is a `Layout`'s."""
    constant = not np.ptp(quaternions, axis=0).any() and sorted(np.abs(quaternions[0])) in ([0, 0, 0, 1], [0] * 4)
    if constant and moves and len(quaternions) >= _MANY:
        return None
    if np.abs(quaternions).max() > 2 or np.abs(np.linalg.norm(quaternions, axis=1) - 1).max() > 0.02:
        raise IdekfError("a row's quaternion is not of unit length; the columns must be t x y z qx qy qz qw")
    given = Rotation.from_quat(quaternions)
    if order == "stated":
        return given
    other = Rotation.from_quat(np.roll(quaternions, -1, axis=1))
    if abs(_lean(other) - _lean(given)) < _CLEARLY:
        raise IdekfError("neither its header nor its values tell the quaternion's order; call the scalar part qw")
    return min(given, other, key=_lean)


def from_angles(angles: Array, names: list[str], frame: str) -> Rotation | None:
    """From roll, pitch and yaw, (n, 3), in the frame of the positions. None if yaw may count from north or east."""
    label = " ".join(names)
    in_degrees = "deg" in label or "°" in label or ("rad" not in label and _exceed_radians(angles))
    rotations = Rotation.from_euler("xyz", angles, degrees=bool(in_degrees))
    if "heading" in label and frame != "ned":
        return ENU_R_NED * rotations
    return rotations if frame in ("cartesian", "ned") else None


def _exceed_radians(angles: Array) -> bool:
    """A pitch never passes a right angle."""
    return bool((np.abs(angles).max(axis=0) > np.array([2, 0.5, 2]) * np.pi + 0.01).any())


def from_geocentric(rotations: Rotation, origin: Origin) -> Rotation:
    """Beside Earth-centred positions, some files have Earth-centred attitudes and some have local ones."""
    ecef_R_enu = Rotation.from_euler("xz", [90 - origin.latitude, 90 + origin.longitude], degrees=True)
    return min(rotations, ecef_R_enu.inv() * rotations, key=_lean)


def looking_down(poses: Trajectory, axis: Array, path: Path) -> Trajectory:
    """The poses as read, unless only another reading has a camera with this optical axis, (3,), see the ground."""

    def downness(each: Trajectory) -> float:
        return -float(np.median(each.rotations.apply(axis)[:, 2]))

    readings = poses.other_readings()
    best = max(map(downness, readings.values()))
    how, other = next(pair for pair in readings.items() if downness(pair[1]) > best - 0.01)  # the likeliest of equals
    if downness(poses) > 0.5 or downness(other) < 0.9:
        return poses
    _log.warning("%s: the camera looks down only if the attitudes are those %s, so they are read so", path, how)
    return other


def _lean(rotations: Rotation) -> float:
    """The mean angle between the vertical and the body's z, either way up."""
    upward = rotations[:: len(rotations) // 1000 + 1].as_matrix()[:, 2, 2]
    return float(np.arccos(np.clip(upward * np.sign(upward.mean() + 1e-9), -1, 1)).mean())
