"""Where the search looks first. A hint only narrows the search, so a bad one cannot move a pose."""

from __future__ import annotations

import math

from .._errors import IdekfError
from .._types import Array
from ..maps import ReferenceMap
from ..search import Hint
from ..sensors import MapFix
from ..tracking import GNSS_VALIDITY

_STRAYED = 100.0  # metres that a drone may fly while the filter starts again


class Hints:
    """A user's hint comes first, then GNSS, then where the drone was before a clock stepped.

    Each stands until a pose is tracking.
    """

    def __init__(self, radius: float) -> None:
        """`radius` is the least to search around a GNSS fix, in metres."""
        self._radius = radius
        self._given: Hint | None = None
        self._from_gnss: Hint | None = None
        self._from_track: Hint | None = None
        self._last_tracked: Hint | None = None
        self._far_at = -math.inf

    def fault(self, now: float) -> str:
        """Why GNSS gives no hint; empty if it does, or is silent."""
        is_far = abs(now - self._far_at) <= GNSS_VALIDITY
        return "GNSS lies far outside the map, so all the map is searched" if is_far else ""

    def current(self, trusts_gnss: bool) -> Hint | None:
        return self._given or (self._from_gnss if trusts_gnss else None) or self._from_track

    def give(self, hint: Hint) -> None:
        self._given = hint

    def take_fix(self, fix: MapFix, reference: ReferenceMap, now: float) -> None:
        x, y = fix.position[:2].tolist()
        try:
            reference.require_near(x, y, "GNSS")
        except IdekfError:
            self._from_gnss = None
            self._far_at = now
        else:
            self._from_gnss = x, y, hint_radius(float(fix.sigmas[0]), self._radius)

    def tracked(self, position: Array) -> None:
        """A pose here is tracking, so the hints have served."""
        self._given = self._from_gnss = self._from_track = None
        self._last_tracked = float(position[0]), float(position[1]), _STRAYED

    def recall_track(self) -> None:
        """The filter has to start again, but the drone cannot have gone far."""
        self._from_track = self._last_tracked


def hint_radius(sigma: float, least: float) -> float:
    """For a position that is off by `sigma` metres, or by an unknown distance if that is NaN."""
    return max(least, 3 * sigma) if sigma < 1e6 else least
