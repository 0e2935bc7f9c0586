"""Poses that no drone could have flown: single outliers, and noise on all of them."""

from __future__ import annotations

import logging

import numpy as np
from scipy.spatial.transform import Rotation

from ..._types import Array
from ._trajectory import Trajectory

_ROUGH = 0.05, 0.005  # metres and radians between a pose and its neighbours, from which smoothing helps
_WINDOWS = 1.0, 0.4  # seconds each way, over which a position and an attitude are about a parabola
_FEWEST = 4  # poses each way
_log = logging.getLogger(__name__)


def scatter(poses: Trajectory) -> tuple[float, float]:
    """How far the median pose lies from the line between its neighbours, in metres and radians."""
    if len(poses) < 5:
        return 0.0, 0.0
    shifts, twists, _ = _swerves(poses)
    return float(np.median(shifts)), float(np.median(twists))


def smoothed(poses: Trajectory) -> Trajectory:
    """With their noise averaged out, if they are noisy and come often enough for that."""
    period = float(np.median(np.diff(poses.times))) if len(poses) > 1 else np.inf
    quaternions = poses.rotations.as_quat().reshape(-1, 4)
    flips = np.cumprod(np.sign(np.append(1.0, (quaternions[1:] * quaternions[:-1]).sum(axis=1) + 1e-12)))
    parts = [poses.positions, quaternions * flips[:, None]]
    rough = [
        size > limit and span >= _FEWEST * period
        for size, limit, span in zip(scatter(poses), _ROUGH, _WINDOWS, strict=True)
    ]
    if not any(rough):
        return poses
    positions, quaternions = (
        _fit_parabolas(poses.times, part, span, round(span / period)) if is_rough else part
        for part, span, is_rough in zip(parts, _WINDOWS, rough, strict=True)
    )
    return Trajectory(poses.times, positions, Rotation.from_quat(quaternions))


def without_outliers(poses: Trajectory) -> Trajectory:
    """Drop poses that lie further from their neighbours than a drone can swerve, and than the others do."""
    count, usual = len(poses), scatter(poses)
    while len(poses) > 4:
        shifts, twists, room = _swerves(poses)
        excess = np.maximum(shifts / (0.7 + 6 * room + 3 * usual[0]), twists / (0.1 + 6 * room + 3 * usual[1]))
        # An outlier makes its neighbours look bad too, so only the worst of each run goes.
        padded = np.pad(excess, 1)
        worst = (excess > 1) & (excess >= padded[:-2]) & (excess >= padded[2:])
        if not worst.any():
            break
        poses = poses[np.r_[True, ~worst, True]]
    if len(poses) < count:
        _log.info("left out %d of %d poses as outliers", count - len(poses), count)
    return poses


def turns(rotations: Rotation) -> Array:
    """From each to the next, as rotation vectors along its own axes; (n - 1, 3)."""
    return (rotations[:-1].inv() * rotations[1:]).as_rotvec()


def _swerves(poses: Trajectory) -> tuple[Array, Array, Array]:
    """For all but the ends: metres and radians from the line between its neighbours, and those per unit of thrust."""
    before, after = np.diff(poses.times)[:-1], np.diff(poses.times)[1:]
    share, steps = (before / (before + after))[:, None], turns(poses.rotations)
    shift = poses.positions[1:-1] - (1 - share) * poses.positions[:-2] - share * poses.positions[2:]
    twist = (1 - share) * steps[:-1] - share * steps[1:]
    return np.linalg.norm(shift, axis=1), np.linalg.norm(twist, axis=1), before * after / 2


def _fit_parabolas(times: Array, values: Array, span: float, reach: int) -> Array:
    """Each row of `values` from a weighted parabola through those up to `reach` rows and `span` seconds away."""
    normal, pull = np.zeros((len(times), 3, 3)), np.zeros((len(times), 3, values.shape[1]))
    for shift in range(-reach, reach + 1):
        rows = np.arange(len(times)) + shift
        others = np.clip(rows, 0, len(times) - 1)
        lag = (times[others] - times) / span
        powers = lag[:, None] ** np.arange(3)
        weighted = powers * ((rows == others) * np.maximum(1 - lag**2, 0.0))[:, None]
        normal += weighted[:, :, None] * powers[:, None]
        pull += weighted[:, :, None] * (values[others] - values)[:, None]
    return values + np.linalg.solve(normal + 1e-6 * np.eye(3), pull)[:, 0]
