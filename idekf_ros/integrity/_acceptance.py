"""Which of a search's leads, if any, to follow."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..alignment import LOWEST, Match, Pyramid, looks_down
from ..estimator import Rig
from ..geometry import Pose
from ..maps import ReferenceMap
from ..search import Belief, Chunk, Hint, Lead, Mosaic, refine, same_place, weigh
from ..sensors import Pinhole
from ._thresholds import ALIKE, AMBIGUOUS, CHANCE_LEVEL, CHANCE_SPREAD, FALSE_FIX_RATE, SIGNIFICANT, UNRIVALLED

_KEPT = 6  # leads
_AROUND = np.array([(0, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)])
_FEWEST_PLACES, _FEWEST_UNEXPECTED = 1e6, 1e7  # chance was measured on no fewer, and each fit tries many itself


class Evidence:
    """The best places so far for one strip. Each is weighed again as the strip grows."""

    def __init__(self, pinhole: Pinhole, reference: ReferenceMap) -> None:
        self._pinhole, self._map, self.places = pinhole, reference, 0.0
        self.leads: list[Lead] = []

    def sight(
        self, mosaic: Mosaic, chunks: Sequence[Chunk], belief: Belief | None = None, hint: Hint | None = None
    ) -> Pose | None:
        """Search `chunks` too. Returns the latest frame's pose, if one place stands out. It may run on any thread."""
        reference = self._map
        self.places += sum(chunk.places for chunk in chunks)
        self.leads = weigh(reference, mosaic, [lead.placing for lead in self.leads[:_KEPT]], chunks)
        rivals = [lead for lead in self.leads if lead.significance >= UNRIVALLED * self.leads[0].significance]
        if hint and len(rivals) > 1:  # it settles between places that look alike, and no more
            hinted = [lead for lead in rivals if _is_within(hint, lead.placing.of(mosaic.aim))]
            rivals = hinted if hinted and hinted[0].significance >= ALIKE * rivals[0].significance else rivals
        if len(rivals) != 1 or (pose := rivals[0].camera(mosaic, self._pinhole)) is None:
            return None
        significance, placing, _ = rivals[0]
        expected = belief.places(placing, mosaic) if belief else math.inf
        if belief and not belief.doubted and math.isinf(expected):  # a fit has strayed from where it was to look
            return None
        if significance < least_significance(min(max(self.places, _FEWEST_UNEXPECTED), expected)):
            return None
        aim, height = placing.of(mosaic.aim), pose.position[2]
        grounds = [reference.ground(aim.real + x, aim.imag + y) for x, y in 0.25 * height * _AROUND]
        return Pose(pose.position + np.array([0.0, 0.0, np.mean(grounds)]), pose.rotation)


def _is_within(hint: Hint, point: complex) -> bool:
    return abs(point - complex(*hint[:2])) <= hint[2]


def least_significance(places: float) -> float:
    """What chance reaches at one of so many places no more often than `FALSE_FIX_RATE`."""
    return CHANCE_LEVEL + CHANCE_SPREAD * math.log(max(places, _FEWEST_PLACES) / 1e6 / FALSE_FIX_RATE)


def confirm(rig: Rig, frame: Pyramid, guess: Pose) -> Match | None:
    """The match, if a frame by itself fits at a guessed pose, and at no other shift."""
    ground = rig.optics.map.ground(*guess.position[:2])
    if guess.position[2] - ground < LOWEST or not looks_down(guess.rotation):
        return None
    found = refine(rig.optics, frame, guess, ground, rig.settings.min_match, rig.settings.relief)
    if found and found.surroundings.unique(SIGNIFICANT, AMBIGUOUS) and same_place(found.match.pose, guess, ground):
        return found.match
    return None
