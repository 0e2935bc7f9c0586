"""Whether an estimate and a truth are in one frame, without which a score means nothing."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from .._errors import IdekfError
from .._types import Array
from ..files.poses import ENU_R_NED, Trajectory
from ..maps import FOOT

_FAR = 2000.0  # metres
_APART = 5.0  # metres
_UNITS = {"ft": FOOT, "cm": 0.01, "mm": 0.001}
_TILTED = np.radians(30)  # no estimate that has an IMU or a map is so wrong about the vertical
_log = logging.getLogger(__name__)


def in_one_frame(estimate: Trajectory, truth: Trajectory, align: str) -> Trajectory:
    """The truth along the estimate's axes, where the two at the same times show it to have others."""
    _require_metres(estimate, truth)
    turned = replace(truth, positions=ENU_R_NED.apply(truth.positions.copy()), rotations=ENU_R_NED * truth.rotations)
    if align != "se3" and _misfit(estimate, truth, align) > max(1.0, 10 * _misfit(estimate, turned, align)):
        _log.warning("the truth fits only as north, east and down (NED), so it is read so")
        truth = turned
    error = estimate.positions - truth.positions
    nearest, offset = np.linalg.norm(error, axis=1).min(), np.median(error, axis=0)
    ours, theirs = (np.ptp(each.positions[:, :2], axis=0).max() for each in (estimate, truth))
    if max(ours, theirs) > max(1.0, 1e3 * min(ours, theirs)) and (nearest > _APART or align != "none"):
        raise IdekfError(
            f"the estimate spans {ours:.3g} and the truth {theirs:.3g}, so they are not both positions in metres; "
            "for latitudes and longitudes, name those columns lat and lon"
        )
    if align == "none" and nearest > _FAR:
        raise IdekfError(
            f"the estimate and the truth are never nearer than {nearest / 1000:.0f} km, so they are in "
            "different frames; for a projected or Earth-centred file give --origin and --pose-crs, or else --align"
        )
    if align == "none" and np.linalg.norm(offset) > max(2 * _APART, 5 * np.median(_distances(error, offset))):
        text = "the two differ by a steady %.0f m east, %.0f m north and %.0f m up, as with two origins or datums; %s"
        _log.warning(text, *offset, "--align takes that out")
    return truth


def _require_metres(estimate: Trajectory, truth: Trajectory) -> None:
    """Two flights of one shape, whose sizes differ by just a unit's factor."""
    ours, theirs = (_distances(each.positions, each.positions.mean(axis=0)) for each in (estimate, truth))
    for name, small, large in (("truth", ours, theirs), ("estimate", theirs, ours)):
        for unit, metres in _UNITS.items():
            if small.mean() > 1 and np.abs(large * metres - small).mean() < 0.05 * small.mean():
                raise IdekfError(f"the {name} seems to be in {unit}; convert it, or say so in its header: x ({unit})")


def _misfit(estimate: Trajectory, truth: Trajectory, align: str) -> float:
    """The median distance once their means coincide, and their headings too if those are to be aligned."""
    ours, theirs = (each.positions - each.positions.mean(axis=0) for each in (estimate, truth))
    first, second = (each[:, 0] + 1j * each[:, 1] for each in (ours, theirs))
    turn = np.exp(1j * np.angle(np.vdot(first, second))) if align == "yaw" else 1.0
    return float(np.median(np.hypot(np.abs(first * turn - second), ours[:, 2] - theirs[:, 2])))


def of_one_body(estimate: Trajectory, truth: Trajectory) -> Trajectory:
    """The truth with attitudes that can be compared with the estimate's, or marked as having none."""
    if not (estimate.has_attitude and truth.has_attitude):
        _log.info("%s has no attitude, so yaw is not scored", "the truth" if estimate.has_attitude else "the estimate")
        return replace(truth, has_attitude=False)
    tilt = _tilt_between(estimate, truth)
    how, other = min(truth.other_readings().items(), key=lambda pair: round(_tilt_between(estimate, pair[1]), 6))
    if tilt > _TILTED / 10 and _tilt_between(estimate, other) < min(tilt, _TILTED) / 4:
        _log.warning("the truth's attitudes fit only as those %s, so they are read so", how)
        return other
    if tilt < _TILTED:
        return truth
    _log.warning(
        "the attitudes disagree on the vertical, so yaw is not scored; "
        "name the quaternion's columns qx qy qz qw, and if the truth is a camera's pose, give --camera"
    )
    return replace(truth, has_attitude=False)


def _distances(first: Array, second: Array) -> Array:
    return np.linalg.norm(first - second, axis=1)


def _tilt_between(first: Trajectory, second: Trajectory) -> float:
    cosines = (first.rotations.as_matrix()[:, 2] * second.rotations.as_matrix()[:, 2]).sum(axis=1)
    return float(np.arccos(np.clip(np.median(cosines), -1, 1)))
