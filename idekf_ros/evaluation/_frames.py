"""Whether an estimate and a truth are in one frame, without which a score means nothing."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from .._errors import IdekfError
from .._types import Array
from ..files.poses import ENU_R_NED, Trajectory

_FAR = 2000.0  # metres
_APART = 5.0  # metres
_TILTED = np.radians(30)  # no estimate that has an IMU or a map is so wrong about the vertical
_log = logging.getLogger(__name__)


def in_one_frame(estimate: Trajectory, truth: Trajectory) -> Trajectory:
    """The truth in the estimate's frame, where the two at the same times show it to be in another."""
    distances = _distances(estimate.positions, truth.positions)
    turned = ENU_R_NED.apply(truth.positions.copy())
    if np.median(distances) > max(_APART, 10 * np.median(_distances(estimate.positions, turned))):
        _log.warning("the truth fits only as north, east and down (NED), so it is read so")
        return replace(truth, positions=turned, rotations=ENU_R_NED * truth.rotations)
    if distances.min() > _FAR:
        raise IdekfError(
            f"the estimate and the truth are never nearer than {distances.min() / 1000:.0f} km, so they are in "
            "different frames; for a projected or Earth-centred file give --origin and --pose-crs, or else --align"
        )
    ours, theirs = (np.ptp(each.positions[:, :2], axis=0).max() for each in (estimate, truth))
    if distances.min() > _APART and 0 < min(ours, theirs) < 1e-3 * max(ours, theirs):
        raise IdekfError(
            f"the estimate spans {ours:.3g} and the truth {theirs:.3g}, so they are not both in metres; "
            "for latitudes and longitudes, name those columns lat and lon"
        )
    error = estimate.positions - truth.positions
    rise = float(np.median(error[:, 2]))
    if abs(rise) > max(2 * _APART, 5 * np.median(_distances(error, np.array([0.0, 0.0, rise])))):
        _log.warning("the heights differ by a steady %.0f m, as those of two datums do; --align takes that out", rise)
    return truth


def of_one_body(estimate: Trajectory, truth: Trajectory) -> Trajectory:
    """The truth with attitudes that can be compared with the estimate's, or marked as having none."""
    if not (estimate.has_attitude and truth.has_attitude):
        _log.info("%s has no attitude, so yaw is not scored", "the truth" if estimate.has_attitude else "the estimate")
        return replace(truth, has_attitude=False)
    if _tilt_between(estimate, truth) < _TILTED:
        return truth
    how, other = min(truth.other_readings().items(), key=lambda pair: _tilt_between(estimate, pair[1]))
    if _tilt_between(estimate, other) < _TILTED / 4:
        _log.warning("the truth's attitudes fit only as those %s, so they are read so", how)
        return other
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
