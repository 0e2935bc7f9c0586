"""Which of a search's candidates, if any, to follow."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from .._types import Array
from ..alignment import LOWEST, Match, Pyramid, looks_down
from ..estimator import Rig
from ..geometry import Pose
from ..search import Candidate, Chunk, candidates, refine, same_place
from ._thresholds import AMBIGUOUS, SEARCH_EVIDENCE, SEARCH_SIGNIFICANT, SEARCH_STRICTNESS, SIGNIFICANT


def locate(rig: Rig, frame: Pyramid, attitudes: Sequence[Array], chunks: Sequence[Chunk]) -> Match | None:
    """The match, if the frame fits one place in `chunks` and only one. It may run on any thread.

    It is laid flat by each of the `attitudes`, map_R_camera, in turn.
    """
    least = SEARCH_STRICTNESS * rig.settings.min_match
    tries = (candidates(rig.optics, frame, attitude, chunks, least, rig.settings.relief) for attitude in attitudes)
    found = [*filter(_stands_out, itertools.chain.from_iterable(tries))]
    if not found:
        return None
    best = max(found, key=lambda candidate: candidate.match.correlation)
    rivals = [each.match.pose for each in found if each.match.correlation > AMBIGUOUS * best.match.correlation]
    return best.match if all(same_place(pose, best.match.pose, best.ground) for pose in rivals) else None


def _stands_out(candidate: Candidate) -> bool:
    significance = max(SEARCH_SIGNIFICANT, SEARCH_EVIDENCE / candidate.match.correlation)
    return candidate.surroundings.unique(significance, AMBIGUOUS)


def confirm(rig: Rig, frame: Pyramid, guess: Pose) -> Match | None:
    """The match, if the frame fits where other evidence puts it. That is one try, so less will do than in a search."""
    ground = rig.optics.map.ground(*guess.position[:2])
    if guess.position[2] - ground < LOWEST or not looks_down(guess.rotation):
        return None
    found = refine(rig.optics, frame, guess, ground, rig.settings.min_match, rig.settings.relief)
    if found and found.surroundings.unique(SIGNIFICANT, AMBIGUOUS) and same_place(found.match.pose, guess, ground):
        return found.match
    return None
