"""Where to search next, and when.

Each height of each region is swept again and again, since any one picture may not have shown enough. The least time to
a find comes from sweeping each at a rate of the root of its probability over its work.
"""

from __future__ import annotations

import cmath
import heapq
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..maps import Bounds, ReferenceMap
from ..sensors import Pinhole
from ._correlator import FINE, QUICK, Chunk, Grain, Placing
from ._mosaic import MosaicImage, view_span

PAUSE = 0.5
"""Seconds between batches, until nearly everything has been tried once."""
_LONGEST_PAUSE = 5.0
_BATCH = 60e6  # of `Chunk.work`: a third of a second on a desktop's core
_USUAL_HEIGHT = 90.0, 0.8  # metres, and the sigma of its logarithm
_EXPECTED_HEIGHT = 0.15  # the same sigma, of one that is known only above the take-off
_MISLED = 0.05  # the probability that a hint, a heading or an expected height is wrong
_GRAINS = {QUICK: 0.9, FINE: 0.1}  # how often each is the coarsest that shows a place
_SWEPT = 0.8  # of the probability
Hint = tuple[float, float, float]
"""x, y and a radius, in metres."""
_Key = tuple[str, Grain, float]  # Names a sweep by its region, its grain and its height.


class Region(NamedTuple):
    """Where the camera may be. Heights are above the ground."""

    x: float
    y: float
    radius: float
    lowest: float
    highest: float
    yaw: float = 0.0
    """By which the mosaic's frame is turned in the map frame, give or take `yaw_reach`."""
    yaw_reach: float = math.pi


class Belief(NamedTuple):
    """Where a filter has the drone."""

    position: Array
    height: float
    """Above the ground."""
    yaw: float
    """As that of a `Region`."""
    sigmas: Array
    """Of position and attitude; (6,)."""
    doubted: bool
    """There is cause to look further than they allow."""

    def places(self, placing: Placing, mosaic: MosaicImage) -> float:
        """About how many the correlator tells apart in what this allows; infinite if it does not allow `placing`."""
        below, height = placing.of(complex(*mosaic.mosaic_T_camera.position[:2])), abs(placing.turn) * mosaic.height
        turned = cmath.phase(placing.turn * cmath.rect(1.0, -self.yaw))
        misses = np.abs([below.real - self.position[0], below.imag - self.position[1], height - self.height, turned])
        reach = 3 * self.sigmas[[0, 1, 2, 5]] + 0.1 * np.array([height, height, height, 1.0])
        steps = np.array([0.03 * height, 0.03 * height, 0.1 * height, 0.1])
        return float(np.prod(2 * reach / steps)) if (misses <= reach).all() else math.inf


class _Sweep:
    """A region at one height, in chunks from its middle outward."""

    def __init__(
        self, pinhole: Pinhole, reference: ReferenceMap, region: Region, grain: Grain, height: float, lead: float
    ) -> None:
        """The template's middle may lie `lead` heights from the camera."""
        step, self._region = view_span(pinhole) * height / grain.across, region
        area = Bounds.around(region.x, region.y, region.radius + lead * height).overlap(reference.bounds)
        turn = math.tau / grain.headings
        middle, reach = round(region.yaw / turn), math.ceil(region.yaw_reach / turn - 0.25)
        headings = range(middle - reach, middle + reach + 1) if 2 * reach < grain.headings else range(grain.headings)
        self.count, self.work = 0, 0
        if area and step >= 1.2 * reference.resolution:  # else a frame would span too few of the map's pixels
            side = (256 - 2 * grain.radius - 2) * step
            self._xs, self._ys = (np.linspace(a, b, math.ceil((b - a) / side) + 1) for a, b in (area[::2], area[1::2]))
            self._first = Chunk(
                Bounds(self._xs[0], self._ys[0], self._xs[1], self._ys[1]), height, headings, grain, step
            )
            self.count = (len(self._xs) - 1) * (len(self._ys) - 1)
            self.work = self.count * self._first.work

    def chunks(self, start: int) -> Iterator[Chunk]:
        """Each once, from the one with this number on."""
        xs, ys = self._xs, self._ys
        distance = np.hypot((xs[:-1] + xs[1:])[:, None] / 2 - self._region.x, (ys[:-1] + ys[1:]) / 2 - self._region.y)
        for index in np.roll(np.argsort(distance, axis=None, kind="stable"), -start):
            i, j = divmod(int(index), len(ys) - 1)
            yield self._first._replace(bounds=Bounds(xs[i], ys[j], xs[i + 1], ys[j + 1]))


class SearchSchedule:
    """Deals out batches of equal work, for as long as the pose is not known."""

    def __init__(self, pinhole: Pinhole, reference: ReferenceMap, lowest: float, highest: float) -> None:
        """The heights above the ground to try, in metres."""
        self._pinhole, self._map, self._heights = pinhole, reference, (lowest, highest)
        self._done: Counter[_Key] = Counter()  # chunks of each sweep
        self.hint: Hint | None = None
        self._pause = PAUSE
        self.next_time = -math.inf

    def follow(self, hint: Hint | None) -> None:
        """Take the present hint. One that names a new place starts the sweeps afresh."""
        if hint and (self.hint is None or math.dist(hint[:2], self.hint[:2]) > hint[2]):
            self._start_afresh()
        self.hint = hint

    def satisfied(self, time: float) -> None:
        """The pose is known, so the next search starts afresh."""
        self._start_afresh()
        self.rest(time)

    def _start_afresh(self) -> None:
        self._done = Counter()
        self._pause = PAUSE

    def rest(self, time: float) -> None:
        self.next_time = time + self._pause

    def next_chunks(
        self, lead: float, belief: Belief | None, height: float | None, heading: tuple[float, float] | None = None
    ) -> list[Chunk]:
        """`height` is a rough one above the ground, and `heading` a `Region`'s yaw and its reach; they may be wrong."""
        regions = self._regions(belief, heading)
        batch, swept = self._deal(regions, lead, height)
        # A filter that has merely left the map costs little to look for, and may be back on it any moment.
        idle = swept > _SWEPT and (belief is None or belief.doubted)
        self._pause = min(1.15 * self._pause, _LONGEST_PAUSE) if idle else PAUSE
        return batch

    def sweep(self, region: Region, lead: float) -> Iterator[list[Chunk]]:
        """Batches of one region alone, until all of it has been tried."""
        schedule, swept = SearchSchedule(self._pinhole, self._map, region.lowest, region.highest), 0.0
        while swept < 1:
            batch, swept = schedule._deal({"": (region, 1.0)}, lead, None, once=True)
            yield batch

    def _regions(self, belief: Belief | None, heading: tuple[float, float] | None) -> dict[str, tuple[Region, float]]:
        """By name, with the probability of each."""
        regions, rest, middle = {}, 1.0, self._map.bounds.centre
        if belief:
            middle, reach = (belief.position[0], belief.position[1]), 3 * belief.sigmas
            radius = math.hypot(*reach[:2])
            low, high = np.clip([belief.height - reach[2], belief.height + reach[2]], *self._heights)
            regions["belief"] = Region(*middle, radius, low / 1.1, high * 1.1, belief.yaw, reach[5] + 0.1), 0.5
            if not belief.doubted:
                return regions
            regions["ring"], rest = (Region(*middle, radius + 3 * high, low / 1.35, high * 1.35), 0.3), 0.2
        places = {"map": (Region(*middle, math.inf, *self._heights), rest * (_MISLED if self.hint else 1.0))}
        if self.hint:
            places["hint"] = Region(*self.hint, *self._heights), rest
        for name, (region, probability) in places.items():
            regions[name] = region, probability * (_MISLED if heading else 1.0)
            if heading:
                regions[f"{name}, heading"] = region._replace(yaw=heading[0], yaw_reach=heading[1]), probability
        return regions

    def _deal(
        self, regions: dict[str, tuple[Region, float]], lead: float, expected: float | None, once: bool = False
    ) -> tuple[list[Chunk], float]:
        """The chunks that are due first, and the share of the probability that has then been swept."""
        sweeps, queues = {}, []
        for (name, (region, probability)), (grain, share) in itertools.product(regions.items(), _GRAINS.items()):
            heights = _heights(region, grain)
            for height, likelihood in zip(heights, _likelihoods(heights, expected), strict=True):
                if (sweep := _Sweep(self._pinhole, self._map, region, grain, height, lead)).count:
                    key = name, grain, height
                    sweeps[key] = sweep.count, probability * share * likelihood
                    queues.append(self._queue(key, sweep, sweeps[key][1], once))
        batch, work = [], 0
        for _, key, chunks in heapq.merge(*queues, key=lambda entry: entry[0]):
            batch.append(next(chunks))
            self._done[key] += 1
            if (work := work + batch[-1].work) > _BATCH:
                break
        left = sum(probability for key, (count, probability) in sweeps.items() if self._done[key] < count)
        return batch, 1 - left / (sum(probability for _, probability in sweeps.values()) + 1e-12)

    def _queue(
        self, key: _Key, sweep: _Sweep, probability: float, once: bool
    ) -> Iterator[tuple[float, _Key, Iterator[Chunk]]]:
        """When each of a sweep's next chunks is due. They are put in order only if one is taken."""
        done, period = self._done[key], math.sqrt(sweep.work / probability)
        chunks = sweep.chunks(done % sweep.count)
        for number in range(done, sweep.count if once else done + sweep.count):
            rounds, part = divmod(number / sweep.count, 1)
            yield period * (1 + rounds + part / 2), key, chunks


def _heights(region: Region, grain: Grain) -> list[float]:
    """Those of the grain's own ladder, so that a region that changes a little keeps them."""
    low, high = (round(math.log(height, grain.height_step)) for height in (region.lowest, region.highest))
    return [grain.height_step**rung for rung in range(low, max(high, low) + 1)]


def _likelihoods(heights: Sequence[float], expected: float | None) -> Array:
    """They add up to one."""

    def about(height: float, sigma: float) -> Array:
        return np.exp(-0.5 * (np.log(np.array(heights) / height) / sigma) ** 2) / sigma

    density = about(*_USUAL_HEIGHT) + 1e-9
    if expected and expected > 0:
        density = 2 * _MISLED * density + about(expected, _EXPECTED_HEIGHT)
    return density / density.sum()


def around_height(height: float) -> tuple[float, float]:
    """The heights to try for one that is known only above the take-off, or for another picture."""
    return height / 1.25, height * 1.25
