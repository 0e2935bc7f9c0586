"""Comparing a trajectory with recorded GNSS, which has no attitude, and heights in a datum of its own."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from .._errors import IdekfError
from ..files.poses import Trajectory
from ..maps import Origin
from ..sensors import Fix
from ._metrics import Comparison, Run, scored

_LONGEST_GAP = 1.5  # seconds between fixes to interpolate across
_SAME_TIME = 0.002  # seconds


def gnss_track(fixes: list[Fix], origin: Origin | None) -> Trajectory:
    """The fixes in the map frame, with z NaN where they have no height."""
    if origin is None:
        raise IdekfError(
            "the run's map is not georeferenced, so it cannot be compared with GNSS; place it with --origin"
        )
    rows = np.array(fixes)
    rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
    positions = np.array([origin.to_map(*row[1:4]) for row in rows])
    return Trajectory(rows[:, 0], positions, Rotation.identity(len(rows)))


def compare_with_gnss(run: Run, gnss: Trajectory) -> Comparison:
    """At the run's own times. Heights count after their median difference is taken out."""
    times = run.trajectory.times
    nearest = gnss.times[np.searchsorted((gnss.times[1:] + gnss.times[:-1]) / 2, times)]
    shared = np.abs(nearest - times) <= _SAME_TIME
    if len(gnss) > 1:
        shared |= gnss.covers(times, _LONGEST_GAP)
    if not shared.any():
        raise IdekfError(
            f"the estimate ({times[0]:.1f} to {times[-1]:.1f} s) and the GNSS ({gnss.times[0]:.1f} to "
            f"{gnss.times[-1]:.1f} s) share no time; check that they are of one flight, and time_zone"
        )
    estimate = run.trajectory[shared]
    positions = np.column_stack([np.interp(estimate.times, gnss.times, axis) for axis in gnss.positions.T])
    error = estimate.positions - positions
    horizontal, has_height = np.hypot(error[:, 0], error[:, 1]), np.isfinite(error[:, 2])
    scores = {
        "horizontal_rmse": np.sqrt(np.mean(horizontal**2)),
        "horizontal_median": np.median(horizontal),
        "horizontal_max": horizontal.max(),
    }
    if has_height.any():
        scores["height_offset"] = offset = np.median(error[has_height, 2])
        positions[:, 2], error[:, 2] = positions[:, 2] + offset, error[:, 2] - offset
        scores["position_rmse"] = np.sqrt(np.mean(np.sum(error[has_height] ** 2, axis=1)))
    truth = Trajectory(estimate.times, positions, estimate.rotations)
    errors = np.column_stack([error, np.full(len(error), np.nan)])
    return Comparison(estimate, truth, errors, scored(run, estimate.times, error[:, :2], scores), gnss)
