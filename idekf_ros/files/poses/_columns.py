"""Pose files as tables of numbers: TUM (which Masala's are), EuRoC and VINS."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ..._errors import IdekfError
from ..._types import Array
from .._table import Table, read_table
from .._text import naming
from ._trajectory import Trajectory

_SCALAR_LAST, _SCALAR_FIRST = [0, 1, 2, 3, 4, 5, 6, 7], [0, 1, 2, 3, 5, 6, 7, 4]
_TIME_NAMES = (r".*stamp.*", r"t|.*time.*|secs?")  # a header's stamp before the time of receipt
_POSITION_NAMES = [rf"(t|p.*|.*position.*)?({names})m?" for names in ("x|east", "y|north", "z|up")]
_QUATERNION_NAMES = [rf"(q.*|o|r|rot.*|.*orientation.*){axis}|q{k}" for axis, k in zip("xyzw", "1230", strict=True)]


def read_trajectory(path: Path) -> Trajectory:
    """Read a pose file in any order of rows, with stamps in seconds, milliseconds, microseconds or nanoseconds."""
    with naming(path):
        table = read_table(path, 8)
        rows = np.unique(table.columns(_columns(table)), axis=0)
        if np.abs(rows[:, 1:]).max() > 1e9 or np.abs(np.linalg.norm(rows[:, 4:], axis=1) - 1).max() > 0.02:
            raise IdekfError("a row's quaternion is not of unit length; the columns must be t x y z qx qy qz qw")
        times = rows[:, 0] / _ticks_per_second(rows[:, 0])
        repeated = np.diff(times) <= 0
        if repeated.sum() > 0.1 * len(rows):
            raise IdekfError("many poses share a stamp, as when a spreadsheet rounds them; export it with all digits")
        keep = np.r_[True, ~repeated]
        return Trajectory(times[keep], rows[keep, 1:4], Rotation.from_quat(rows[keep, 4:]))


def _columns(table: Table) -> list[int]:
    """Where t x y z qx qy qz qw are: by name if the header says, else by the format that has this many columns."""
    names, width = [re.sub(r"[\[(].*|[^a-z0-9]", "", name) for name in table.header], table.values.shape[1]

    def named(rules: Sequence[str]) -> list[int]:
        found = (next((k for k, name in enumerate(names) if re.fullmatch(rule, name)), None) for rule in rules)
        return [column for column in found if column is not None]

    if len(quaternion := named(_QUATERNION_NAMES)) == 4:
        time, position = (named(_TIME_NAMES) or [0])[0], named(_POSITION_NAMES)
        others = [k for k in range(width) if k not in (time, *quaternion)]
        if len(position) < 3 and len(others) != 3:
            raise IdekfError("its header does not say which columns are the position; name them x y z")
        return [time, *(position if len(position) == 3 else others), *quaternion]
    if "w" in names[:-1] and width == 8:
        raise IdekfError("its header puts w before the end but does not name the quaternion; call it qw qx qy qz")
    if width in (11, 17) or (width == 8 and table.trailing_comma and table.values[0, 0] > 1e17):
        return _SCALAR_FIRST  # VINS odometry, EuRoC, VINS pose graph
    if width == 8:
        return _SCALAR_LAST
    raise IdekfError(
        f"{width} columns are neither TUM (8), VINS (11) nor EuRoC (17); name them in a header: t x y z qx qy qz qw"
    )


def _ticks_per_second(stamps: Array) -> float:
    """Stamps since 1970 show their unit by their size; nanoseconds from zero show it by their spacing."""
    if len(stamps) > 1 and np.median(np.diff(stamps)) >= 1e5 and stamps[-1] < 1e15:
        return 1e9
    return next((ticks for ticks in (1e9, 1e6, 1e3) if stamps[-1] > 1e8 * ticks), 1.0)
