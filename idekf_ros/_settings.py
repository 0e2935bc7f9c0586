"""Settings declared once, as dataclass fields with a unit, a range and help."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

from ._errors import IdekfError, suggestion

T = TypeVar("T")


class About(NamedTuple):
    """What there is to know about one setting."""

    default: Any
    help: str
    unit: str = ""
    limits: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    lengths: tuple[int, ...] = ()
    """For a list of numbers, how many it may hold besides none."""

    @property
    def allowed(self) -> str:
        """The valid values, in words."""
        if self.choices:
            return "one of " + ", ".join(self.choices)
        if self.lengths:
            return "a list of " + " or ".join(map(str, self.lengths)) + " numbers"
        if self.limits:
            kind = "a whole number" if isinstance(self.default, int) else "a number"
            return f"{kind} from {self.limits[0]:g} to {self.limits[1]:g}"
        return "true or false" if isinstance(self.default, bool) else "text"

    def parse(self, value: Any) -> Any:
        """`value` as this setting's type, or None if it is not allowed."""
        if self.lengths:
            items = value.strip("[]() ").replace(",", " ").split() if isinstance(value, str) else value
            numbers = tuple(map(_number, items)) if hasattr(items, "__len__") else (None,)
            return numbers if None not in numbers and len(numbers) in (0, *self.lengths) else None
        if self.limits:
            number = _number(value)
            if number is None or not self.limits[0] <= number <= self.limits[1]:
                return None
            return type(self.default)(number) if type(self.default)(number) == number else None
        if isinstance(self.default, bool) and isinstance(value, str):
            return {"true": True, "false": False}.get(value.lower())
        if value is False and "off" in self.choices:  # as YAML and ROS read that word
            return "off"
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        return value if type(value) is type(self.default) and value in (self.choices or [value]) else None


def setting(default: T, help: str, unit: str = "", **rules: Any) -> T:
    """A dataclass field; `rules` are the last fields of `About`."""
    return dataclasses.field(default=default, metadata={"about": About(default, help, unit, **rules)})


def describe(group: Any) -> dict[str, About]:
    """The settings of a dataclass, by name."""
    return {field.name: field.metadata["about"] for field in dataclasses.fields(group)}


class Checked:
    """A frozen dataclass of settings that converts and checks its values."""

    def __post_init__(self) -> None:
        for name, about in describe(self).items():
            given = getattr(self, name)
            value = about.parse(given)
            if value is None:
                raise IdekfError(f"the setting '{name}' must be {about.allowed}, not {str(given)[:60]!r}")
            if isinstance(value, str) and not name.endswith("_topic"):  # no shell has seen a parameter
                value = os.path.expanduser(value)  # noqa: PTH111 (Path would also rewrite the rest)
            object.__setattr__(self, name, value)


def build(group: type[T], values: Mapping[Any, Any], *others: Any) -> T:
    """Make `group` from named values. A name that neither it nor the `others` declare is refused."""
    ours = describe(group)
    known = [*ours, *(name for other in others for name in describe(other)), "use_sim_time"]
    for name in values:
        if name not in known:
            raise IdekfError(f"there is no setting '{name}'; {suggestion(str(name), known)}")
    return group(**{name: value for name, value in values.items() if name in ours})


def _number(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if abs(number) < float("inf") and not isinstance(value, bool) else None
