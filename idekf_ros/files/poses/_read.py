"""A pose file as poses in the map frame. docs/input-files.md lists what is read."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ..._errors import IdekfError
from .._table import read_table
from .._text import naming
from ._attitudes import from_angles, from_geocentric, from_quaternions
from ._columns import find_layout
from ._places import Place, recognize, to_map_frame
from ._stamps import ticks_per_second
from ._trajectory import ENU_R_NED, Trajectory

_NOWHERE = Place()
_FRAMES = {"ned": "north, east and down", "ecef": "Earth-centred", "geographic": "geographic", "lon lat": "geographic"}
_log = logging.getLogger(__name__)


def read_trajectory(path: Path, place: Place = _NOWHERE) -> Trajectory:
    """Its rows may come in any order."""
    with naming(path):
        table = read_table(path, 4)
        layout = find_layout(table)
        rows = table.columns([layout.time, *layout.position, *layout.quaternion, *layout.angles])
        rows[:, 0] += table.columns([*layout.nanoseconds]).sum(axis=1) / 1e9
        rows[:, 1:4] *= [unit or 1.0 for unit in layout.units]
        rows = np.unique(rows, axis=0)
        if np.abs(rows[:, 1:]).max() > 1e10:
            raise IdekfError("holds a number too large for a pose; the columns must be t x y z qx qy qz qw")
        repeated = np.diff(rows[:, 0]) <= 0
        if repeated.sum() > 0.1 * len(rows):
            raise IdekfError("many poses share a stamp, as when a spreadsheet rounds them; export it with all digits")
        rows = rows[np.r_[True, ~repeated]]

        placed = rows[:, 1:3].any(axis=1)  # a receiver with no fix reports zeros
        frame = recognize(layout.frame, rows[placed if placed.any() else ~placed, 1:4], place)
        if frame not in ("cartesian", "ned") and placed.any() and not placed.all():
            _log.warning("%s: passing over %d rows at zero, which have no fix", path, (~placed).sum())
            rows = rows[placed]
        positions = rows[:, 1:4]
        if frame == "ned":
            positions = positions[:, [1, 0, 2]] * [1, 1, -1]
        elif frame != "cartesian":
            positions = to_map_frame(frame, positions, layout.units, place)
        if frame in _FRAMES:
            _log.info("%s: its positions are %s; converting them to the map frame", path, _FRAMES[frame])

        rotations = None
        if layout.quaternion:
            rotations = from_quaternions(rows[:, 4:], layout.order, moves=bool(np.ptp(positions, axis=0).max() > 1))
        elif layout.angles:
            rotations = from_angles(rows[:, 4:], [table.header[column] for column in layout.angles], frame)
        times = rows[:, 0] / ticks_per_second(rows[:, 0], positions, layout.ticks)
        keep = np.r_[True, np.diff(times) > 0]  # nanoseconds that seconds cannot tell apart
        if rotations is None:
            return Trajectory(times, positions, Rotation.identity(len(times)), has_attitude=False)[keep]
        if frame == "ecef" and place.origin:
            rotations = from_geocentric(rotations, place.origin)
        return Trajectory(times, positions, ENU_R_NED * rotations if frame == "ned" else rotations)[keep]
