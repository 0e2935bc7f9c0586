"""Which columns of a pose file hold what."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..._errors import IdekfError
from .._table import Table

_TIMES = (r".*stamp.*", r"t|.*time.*|[mun]?secs?")  # a header's stamp before the time of receipt
_UNITS = {"ms|msec|millis": 1e3, "us|µs|usec|micros": 1e6, "ns|nsec|nanos": 1e9}
_HEIGHT = r"(.*altitude|alt|height|ellips|elevation|hae|amsl).*|h|z|up"
_QUATERNION = [rf"(q.*|o|r|rot.*|.*orientation.*){axis}" for axis in "xyzw"]
_NUMBERED = r"(q|quat|quaternion|orientation)"
_ANGLES = [rf"(att|attitude|euler)?({angle})(deg|degrees|rad|radians)?" for angle in ("roll", "pitch", "yaw|heading")]
_NOT_A_POSITION = r"roll|pitch|yaw|heading|phi|theta|psi|omega|kappa|gyr.*|acc.*|vel.*|[vwar][xyz]"
_PX4 = {"timestampsample", "xyvalid", "poseframe", "refalt"}


def _axes(pattern: str, axes: Sequence[str]) -> list[str]:
    return [pattern.format(axis) for axis in axes]


_POSITIONS = (
    ("ned", _axes("(p|pos|position)?(({0})|ned({0}))m?", ("n|north", "e|east", "d|down"))),
    ("ned", _axes("(p|pos|position)?(ned{0}|{0}ned)m?", "xyz")),
    ("ecef", _axes("(.*ecef.*{0}|{0}ecef)m?", "xyz")),
    ("projected", [".*easting.*|utm[xe]|[xe]utm", ".*northing.*|utm[yn]|[yn]utm", _HEIGHT + "|utmz"]),
    ("cartesian", _axes("(t|p.*|.*position.*|.*translation.*)?({0})m?", ("x|east", "y|north", "z|up"))),
    ("cartesian", _axes("(p|pos|position){0}", "012")),
    (
        "geographic",
        [r"(gps|gnss|pos)?lat(deg)?|.*latitude.*", r"(gps|gnss|pos)?(lon|lng|long)(deg)?|.*longitude.*", _HEIGHT],
    ),
    ("cartesian", ["e|east|xm?", "n|north|ym?", _HEIGHT + "|u"]),
)


class Layout(NamedTuple):
    time: int
    position: list[int]
    quaternion: list[int]
    """x, y, z, w; empty if there is none."""
    frame: str = "cartesian"
    """Or `ned`, `ecef`, `projected` or `geographic`. A cartesian one may yet prove to be one of these."""
    order: str = "stated"
    """Of the quaternion. Or `usual`, where only a custom says so, or `unknown`."""
    angles: Sequence[int] = ()
    """Roll, pitch and yaw, where there is no quaternion."""
    ticks: float | None = None
    """Per second, where the header says."""


def find_layout(table: Table) -> Layout:
    """By name if the header says, else by the format that has this many columns."""
    names, width = [_plain(name) for name in table.header], table.values.shape[1]
    if re.search(r"(?m)^timestamp\S* q p v\b", table.preamble) and width >= 8:  # OpenVINS's state
        return Layout(0, [5, 6, 7], [1, 2, 3, 4])
    quaternion, order = _quaternion(names)
    if not quaternion and sum(bool(_named(names, [rule])) for rule in _axes("q{}", "xyzw")) > 1:
        raise IdekfError("its header names only a part of a quaternion; give all of qx qy qz qw")
    angles = _named(names, _ANGLES) if not quaternion else []
    frame, position = next(((frame, found) for frame, rules in _POSITIONS if (found := _named(names, rules))), ("", []))
    if frame == "cartesian" and (_PX4 & set(names) or set(re.findall(r"\b(ned|enu)\b", table.preamble)) == {"ned"}):
        frame = "ned"
    time = next((found[0] for rule in _TIMES if (found := _named(names, [rule]))), 0)
    if quaternion or (position and (angles or width != 8)):
        others = [k for k in range(width) if k not in (time, *quaternion)]
        if not position and (len(others) != 3 or any(re.fullmatch(_NOT_A_POSITION, names[k]) for k in others)):
            raise IdekfError("its header names no position; give a file that has one, in columns x y z or lat lon alt")
        if time in position:
            raise IdekfError("its header names no time; add a column t")
        ticks = 1e6 if _PX4 & set(names) else _stated_ticks(table.header[time])
        return Layout(time, position or others, quaternion, frame or "cartesian", order, angles, ticks)
    if any(re.fullmatch(_NOT_A_POSITION, name) for name in names[1:4]):
        raise IdekfError("its header names no position; give a file that has one, in columns x y z or lat lon alt")
    if "w" in names[:-1] and width == 8:
        raise IdekfError("its header puts w before the end but does not name the quaternion; call it qw qx qy qz")
    layout = _by_width(table)
    return layout._replace(frame=frame, position=position) if sorted(position) == layout.position else layout


def _by_width(table: Table) -> Layout:
    width = table.values.shape[1]
    if width in (11, 17) or (width == 8 and table.trailing_comma and table.values[0, 0] > 1e17):
        return Layout(0, [1, 2, 3], [5, 6, 7, 4], order="usual")  # VINS odometry, EuRoC, VINS pose graph
    if width == 8:
        return Layout(0, [1, 2, 3], [4, 5, 6, 7], order="usual")
    if width == 4:
        return Layout(0, [1, 2, 3], [])
    raise IdekfError(
        f"{width} columns are neither TUM (8), VINS (11) nor EuRoC (17); name them in a header: t x y z qx qy qz qw"
    )


def _plain(name: str) -> str:
    """Without its unit and its punctuation, but with an index."""
    return re.sub(r"[\[(](?!\d[\])]).*|[^a-z0-9]", "", name)


def _named(names: list[str], rules: Sequence[str]) -> list[int]:
    """The first column that fits each rule; empty unless each has its own."""
    found = [next((k for k, name in enumerate(names) if re.fullmatch(rule, name)), -1) for rule in rules]
    return found if len(set(found) - {-1}) == len(rules) else []


def _quaternion(names: list[str]) -> tuple[list[int], str]:
    for rules, order in (
        (_QUATERNION, "stated"),
        (_axes("q{}", "ijk") + ["q[wr]"], "stated"),
        (_axes(_NUMBERED + "{}", "1230"), "usual"),
        (_axes(_NUMBERED + "{}", "1234"), "unknown"),
    ):
        if found := _named(names, rules):
            return found, order
    return [], "stated"


def _stated_ticks(name: str) -> float | None:
    return next(
        (ticks for unit, ticks in _UNITS.items() if re.search(rf"(^|time|[^a-z])({unit})(econds)?\b", name)), None
    )
