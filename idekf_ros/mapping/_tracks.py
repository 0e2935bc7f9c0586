"""Points of the ground that several shots show."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from typing import NamedTuple

import cv2
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._progress import progress
from .._types import Array
from ..alignment import normalize
from ._survey import Survey

_PIXELS = 140_000
_FEATURES = 500
_NEIGHBOURS = (1, 3, 7)  # later shots that each is compared with
_CROSSINGS = 2  # and the nearest of other passes
_RATIO = 0.75  # of the nearest descriptor's distance to the next one's
_FEWEST_MATCHES = 15
_MOST_MISPLACED = 0.25  # heights, by which the poses may have two shots' ground apart


class Tracks(NamedTuple):
    """Observations; all (n,) but the rays."""

    shots: Array
    points: Array
    rays: Array
    """(x/z, y/z); (n, 2)."""
    pixel: float
    """The angle that one of the pixels in which they were found subtends."""


class _Link(NamedTuple):
    shots: tuple[int, int]
    first: Array
    second: Array
    """Which feature of each shot."""
    baseline: float
    """In heights above the ground."""


def find_tracks(survey: Survey, pool: Executor) -> Tracks | None:
    """Also gives each shot a rough ground. None if no two shots overlap and lie apart."""
    count, pinhole = len(survey.shots), survey.pinhole
    scale = min(math.sqrt(_PIXELS / pinhole.width / pinhole.height), 1.0)
    pixel = 1 / (scale * pinhole.focal)
    features = list(progress(pool.map(lambda k: _describe(survey, k, scale), range(count)), "features", count))

    def links_of(pairs: list[tuple[int, int]]) -> list[_Link]:
        tried = pool.map(lambda pair: _link(pair, features, pixel), pairs)
        return [link for link in progress(tried, "pairs", len(pairs)) if link]

    links = links_of([(k, k + step) for k in range(count) for step in _NEIGHBOURS if k + step < count])
    if not _range_ground(survey, links):
        return None
    links += [link for link in links_of(_crossings(survey)) if _is_in_place(survey, link, features)]

    starts = np.cumsum([0, *(len(rays) for rays, _ in features)])
    ends = [np.concatenate([starts[link.shots[side]] + link[1 + side] for link in links]) for side in (0, 1)]
    graph = sparse.coo_matrix((np.ones(len(ends[0])), tuple(ends)), (starts[-1],) * 2)
    points, shots = connected_components(graph, directed=False)[1], np.repeat(np.arange(count), np.diff(starts))
    # A point that one shot shows twice is two.
    in_shots = np.bincount(np.unique(np.column_stack([points, shots]), axis=0)[:, 0])
    kept = ((in_shots == np.bincount(points)) & (in_shots > 1))[points]
    rays = np.concatenate([rays for rays, _ in features])[kept]
    return Tracks(shots[kept], np.unique(points[kept], return_inverse=True)[1], rays, pixel) if kept.any() else None


def _describe(survey: Survey, index: int, scale: float) -> tuple[Array, Array]:
    """Rays, (n, 2), and descriptors as bytes, (n, 128)."""
    image, pinhole = survey.load("image", index), survey.pinhole
    small = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA).astype(np.float32)
    evened = np.clip(128 + 30 * normalize(small)[0] + 0.5 * (small - small.mean()), 0, 255).astype(np.uint8)
    points, descriptors = cv2.SIFT_create(_FEATURES).detectAndCompute(evened, None)
    if descriptors is None:
        return np.zeros((0, 2)), np.zeros((0, 128), np.uint8)
    # SIFT doubles the image, and so reports its points a quarter of a pixel too far on.
    pixels, once = np.unique((np.array([point.pt for point in points]) + 0.25) / scale - 0.5, axis=0, return_index=True)
    return (pixels - [pinhole.cx, pinhole.cy]) / pinhole.focal, descriptors[once].astype(np.uint8)


def _link(pair: tuple[int, int], features: list[tuple[Array, Array]], pixel: float) -> _Link | None:
    (ours, our_descriptors), (theirs, their_descriptors) = (features[k] for k in pair)
    if min(len(ours), len(theirs)) < _FEWEST_MATCHES:
        return None
    first, second = (each.astype(np.float32) for each in (our_descriptors, their_descriptors))
    distances = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T
    nearest, least = distances.argmin(axis=1), np.partition(distances, 1, axis=1)
    mutual = distances.argmin(axis=0)[nearest] == np.arange(len(ours))
    chosen = np.flatnonzero(mutual & (least[:, 0] < _RATIO**2 * least[:, 1]))
    if len(chosen) < _FEWEST_MATCHES:
        return None
    a, b = ours[chosen], theirs[nearest[chosen]]
    homography, level = cv2.findHomography(a, b, cv2.RANSAC, 2 * pixel)
    if homography is None or level.sum() < max(_FEWEST_MATCHES, len(chosen) / 5):
        return None
    baseline = float(np.linalg.norm(cv2.decomposeHomographyMat(homography, np.eye(3))[2][0]))
    # Treetops leave the ground's homography by their parallax; the adjustment sorts them from mismatches.
    near = np.linalg.norm(cv2.perspectiveTransform(a[None], homography)[0] - b, axis=1) < 2 * pixel + 0.5 * baseline
    return _Link(pair, chosen[near], nearest[chosen[near]], baseline)


def _range_ground(survey: Survey, links: list[_Link]) -> bool:
    """From how far the poses have moved for a baseline in heights, summed over the links nearby."""
    links = [link for link in links if link.baseline > 0.02]
    middles, baselines = np.array([np.mean(link.shots) for link in links]), np.array([link.baseline for link in links])
    metres = np.array([math.dist(*(survey.shots[k].pose.position for k in link.shots)) for link in links])
    for index, shot in enumerate(survey.shots if links else []):
        near = np.argsort(np.abs(middles - index), kind="stable")[:30]
        shot.ground = shot.pose.position[2] - max(baselines[near] @ metres[near] / np.sum(baselines[near] ** 2), 1.0)
    return bool(links)


def _on_ground(survey: Survey, index: int, rays: Array) -> Array:
    (position, rotation), clearance = survey.shots[index].pose, survey.shots[index].clearance
    world = np.column_stack([rays, np.ones(len(rays))]) @ rotation.T
    return position[:2] + world[:, :2] * clearance / np.maximum(-world[:, 2:], 0.3)


def _crossings(survey: Survey) -> list[tuple[int, int]]:
    """For every other shot, the nearest of each of a few other passes over its ground."""
    aims = np.concatenate([_on_ground(survey, k, np.zeros((1, 2))) for k in range(len(survey.shots))])
    flown = np.append(0, np.cumsum(np.linalg.norm(np.diff(aims, axis=0), axis=1)))
    pairs = set()
    for index in range(0, len(aims), 2):
        apart, clearance = np.linalg.norm(aims - aims[index], axis=1), survey.shots[index].clearance
        apart[(np.abs(flown - flown[index]) < 2 * apart + clearance / 2) | (apart > 0.7 * clearance)] = np.inf
        for _ in range(_CROSSINGS):
            if math.isinf(apart[other := int(apart.argmin())]):
                break
            pairs.add((min(index, other), max(index, other)))
            apart[np.abs(flown - flown[other]) < clearance] = np.inf
    return sorted(pairs)


def _is_in_place(survey: Survey, link: _Link, features: list[tuple[Array, Array]]) -> bool:
    """A match with the next field but one would bend the map."""
    ours, theirs = (_on_ground(survey, k, features[k][0][link[1 + side]]) for side, k in enumerate(link.shots))
    return math.hypot(*np.median(ours - theirs, axis=0)) < _MOST_MISPLACED * survey.shots[link.shots[0]].clearance
