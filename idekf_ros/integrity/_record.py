"""How well the map has backed a hypothesis so far."""

from __future__ import annotations

import math

from ._status import Verdict
from ._thresholds import GOOD_MATCH, MATCH_VALIDITY, RECORD_VALIDITY

_GOOD_MATCHES = 5  # validate a hypothesis without any travel


class Record:
    """Times are frame stamps."""

    def __init__(self, born: float, validated: bool) -> None:
        self._born, self._contradicted_for = born, 0.0
        self.validated_distance = float(validated)
        """Over which the map has backed it, in heights above the ground. From 1 on it counts as validated."""
        self.verdict = Verdict.NO_FRAME
        self.streak = 0
        """How many frames running have matched the map."""
        self.confirmed_at = -math.inf
        """When the map or an earlier keyframe last agreed for more than one frame."""
        self.mapped_at = -math.inf
        """The same, leaving out revisits, which say nothing of where on the map the flight is."""
        self.sighted_at, self.sightings = -math.inf, 0
        """When the search last found the strip where this hypothesis has it, and how often it has."""
        self.contradicted = False
        """Whether the latest frame should have matched the map and did not."""
        self.led_by_gnss = False
        """Whether GNSS has moved it since the map last agreed. A spoofer may have, so the record no longer counts."""

    @property
    def ever_confirmed(self) -> bool:
        return math.isfinite(self.mapped_at) or self.sightings > 0

    @property
    def refuted(self) -> bool:
        return not self.ever_confirmed and self._contradicted_for > MATCH_VALIDITY

    def note(self, verdict: Verdict, stamp: float, period: float, is_revisit: bool) -> None:
        """Take in the map's verdict on a frame that came `period` seconds after the last."""
        self.verdict = verdict
        self.streak = self.streak + 1 if verdict is Verdict.ACCEPTED else 0
        if self.contradicted:
            self._contradicted_for += period
        if self.streak >= 2 or (self.streak and stamp - self.confirmed_at < MATCH_VALIDITY):
            self.confirmed_at, self.mapped_at = stamp, self.mapped_at if is_revisit else stamp

    def validate(self, correlation: float, distance: float) -> None:
        """Count a match over `distance` of new ground, in heights above it."""
        self.validated_distance += 1 / _GOOD_MATCHES if correlation > GOOD_MATCH else distance

    def yields_to(self, correlation: float, stamp: float) -> bool:
        """Whether a match elsewhere should count for more than this record.

        Roofs and shadows lie metres off in an old map, so a poor match can be best at the wrong place for a while.
        """
        expired = stamp - max(self.mapped_at, self._born) > RECORD_VALIDITY
        return correlation > GOOD_MATCH or self.validated_distance < 0.5 or expired or self.led_by_gnss
