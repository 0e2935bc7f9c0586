"""When and where to search next."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..alignment import Optics
from ._correlator import FINE, QUICK, Chunk, Correlator, Grain, Region
from ._inertial import POSITION
from ._settings import Settings
from ._tracker import Tracker

PAUSE = 0.5
"""Seconds between searches at first; it grows with each fruitless round of the whole map."""
_LONGEST_PAUSE = 5.0


class SearchPlan:
    """Takes turns between where a tracker's covariance allows, a wide ring around that, and everywhere.

    Everywhere is worked through in batches, each with a fresh frame. The first round is a quick one of the hint, or
    else of the map. After that, fine and quick rounds of it alternate with the whole map, since a hint may be wrong.
    """

    def __init__(self, optics: Optics, settings: Settings) -> None:
        self._correlators = {grain: Correlator(optics, grain) for grain in (QUICK, FINE)}
        self._centre, self._settings = optics.map.bounds.centre, settings
        self._under_way: dict[tuple[Grain, bool], Iterator[list[Chunk]]] = {}
        self._hint: tuple[float, float, float] | None = None
        self._attempts = self._batches = self._rounds = 0
        self.next_time = -math.inf

    def hint(self, x: float, y: float, radius: float) -> None:
        if self._hint is None or math.dist((x, y), self._hint[:2]) > radius:
            self._under_way, self._rounds = {}, 0
        self._hint = x, y, radius

    def satisfied(self, time: float) -> None:
        """The pose is known, so the next search starts afresh, and a hint has served."""
        self._under_way, self._hint, self._attempts, self._rounds = {}, None, 0, 0
        self.rest(time)

    def rest(self, time: float) -> None:
        self.next_time = time + min(PAUSE * 1.3 ** min(self._rounds, 20), _LONGEST_PAUSE)

    def next_chunks(self, tracker: Tracker | None) -> list[Chunk]:
        turn, self._attempts = self._attempts % 3, self._attempts + 1
        if tracker and (region := self._around(tracker, turn)):
            # The map may be too coarse for the fine grain.
            grains = (FINE, QUICK) if self._attempts % 6 == 4 else (QUICK,)
            return next((batch for grain in grains for batch in self._correlators[grain].batches(region)), [])
        for _ in range(4):  # a round may turn out to be finished, or to hold nothing
            hinted, self._batches = self._hint is not None, self._batches + 1
            kinds = [(QUICK, hinted), (FINE, hinted), *[(QUICK, False)] * hinted]
            kind = grain, narrow = kinds[self._batches % len(kinds) if self._rounds else 0]
            if kind not in self._under_way:
                self._under_way[kind] = self._correlators[grain].batches(self._everywhere(tracker, narrow))
            if batch := next(self._under_way[kind], None):
                return batch
            del self._under_way[kind]
            if kind == kinds[0]:
                self._batches *= self._rounds > 0  # the fine round is the first to follow
                self._rounds += 1
        return []

    def _around(self, tracker: Tracker, turn: int) -> Region | None:
        settings, position = self._settings, tracker.state.mean[POSITION]
        reach = 3 * np.sqrt(tracker.state.covariance.diagonal()[:6])
        height, radius = position[2] - tracker.terrain.ground(position), math.hypot(*reach[:2])
        low, high = np.clip([height - reach[2], height + reach[2]], settings.min_height, settings.max_height)
        # A tracker that has merely left the map gives no cause to look further than its covariance.
        doubted = tracker.contradicted or math.isinf(tracker.confirmed_at) or radius > settings.lost_sigma
        if turn == 0 or not doubted:
            return Region(position[0], position[1], radius, low / 1.1, high * 1.1, min(reach[5] + 0.1, math.pi))
        return Region(position[0], position[1], radius + 3 * high, low / 1.35, high * 1.35) if turn == 1 else None

    def _everywhere(self, tracker: Tracker | None, narrow: bool) -> Region:
        x, y, radius = self._hint or (*(tracker.state.mean[:2] if tracker else self._centre), math.inf)
        return Region(x, y, radius if narrow else math.inf, self._settings.min_height, self._settings.max_height)
