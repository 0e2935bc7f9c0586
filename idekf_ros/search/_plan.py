"""When and where to search next."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..alignment import Optics
from ._correlator import FINE, QUICK, Chunk, Correlator, Grain, Region

PAUSE = 0.5
"""Seconds between searches at first; it grows with each fruitless round of the whole map."""
_LONGEST_PAUSE = 5.0


class Belief(NamedTuple):
    """Where a filter has the drone."""

    position: Array
    height: float
    """Above the ground."""
    sigmas: Array
    """Of position and attitude; (6,)."""
    doubted: bool
    """There is cause to look further than they allow."""


class SearchPlan:
    """Takes turns between where a belief allows, a wide ring around that, and everywhere.

    Everywhere is worked through in batches, each with a fresh frame. The first round is a quick one of the hint, or
    else of the map. After that, fine and quick rounds of it alternate with the whole map, since a hint may be wrong.
    """

    def __init__(self, optics: Optics, lowest: float, highest: float) -> None:
        """The heights above the ground to try, in metres."""
        self._correlators = {grain: Correlator(optics, grain) for grain in (QUICK, FINE)}
        self._centre, self._heights = optics.map.bounds.centre, (lowest, highest)
        self._under_way: dict[tuple[Grain, bool], Iterator[list[Chunk]]] = {}
        self._hint: tuple[float, float, float] | None = None
        self._expected: float | None = None
        self._attempts = self._batches = self._rounds = 0
        self.next_time = -math.inf

    def hint(self, x: float, y: float, radius: float) -> None:
        if self._hint is None or math.dist((x, y), self._hint[:2]) > radius:
            self._under_way, self._rounds = {}, 0
        self._hint = x, y, radius

    def expect(self, height: float | None) -> None:
        """Like a hint, a rough height above the ground says where to look first."""
        self._expected = height if height and height >= self._heights[0] else None

    def satisfied(self, time: float) -> None:
        """The pose is known, so the next search starts afresh, and a hint has served."""
        self._under_way, self._hint, self._attempts, self._rounds = {}, None, 0, 0
        self.rest(time)

    def rest(self, time: float) -> None:
        self.next_time = time + min(PAUSE * 1.3 ** min(self._rounds, 20), _LONGEST_PAUSE)

    def next_chunks(self, belief: Belief | None) -> list[Chunk]:
        turn, self._attempts = self._attempts % 3, self._attempts + 1
        if belief and (region := self._around(belief, turn)):
            # The map may be too coarse for the fine grain.
            grains = (FINE, QUICK) if self._attempts % 6 == 4 else (QUICK,)
            return next((batch for grain in grains for batch in self._correlators[grain].batches(region)), [])
        for _ in range(4):  # a round may turn out to be finished, or to hold nothing
            hinted, self._batches = bool(self._hint or self._expected), self._batches + 1
            kinds = [(QUICK, hinted), (FINE, hinted), *[(QUICK, False)] * hinted]
            kind = grain, narrow = kinds[self._batches % len(kinds) if self._rounds else 0]
            if kind not in self._under_way:
                self._under_way[kind] = self._correlators[grain].batches(self._everywhere(belief, narrow))
            if batch := next(self._under_way[kind], None):
                return batch
            del self._under_way[kind]
            if kind == kinds[0]:
                self._batches *= self._rounds > 0  # the fine round is the first to follow
                self._rounds += 1
        return []

    def _around(self, belief: Belief, turn: int) -> Region | None:
        (x, y, _), reach = belief.position, 3 * belief.sigmas
        radius = math.hypot(*reach[:2])
        low, high = np.clip([belief.height - reach[2], belief.height + reach[2]], *self._heights)
        if turn == 0 or not belief.doubted:
            return Region(x, y, radius, low / 1.1, high * 1.1, min(reach[5] + 0.1, math.pi))
        return Region(x, y, radius + 3 * high, low / 1.35, high * 1.35) if turn == 1 else None

    def _everywhere(self, belief: Belief | None, narrow: bool) -> Region:
        x, y, radius = self._hint or (*(belief.position[:2] if belief else self._centre), math.inf)
        heights = around_height(self._expected) if narrow and self._expected else self._heights
        return Region(x, y, radius if narrow else math.inf, *heights)


def around_height(height: float) -> tuple[float, float]:
    """The heights to try for one that is known only above the take-off, or for another picture."""
    return height / 1.25, height * 1.25
