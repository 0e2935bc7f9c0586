"""Finding a frame on the map: the correlator's best guesses, each tried by dense alignment."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._types import Array
from ..alignment import AMBIGUOUS, Geometry, Match, Optics, Pyramid, View, align, correlate
from ..geometry import Pose, angle_between
from ._correlator import Chunk, Correlator
from ._settings import Settings

_VERIFIED = 24
# The best of millions of guesses has to match better than one prediction does.
_STRICTER = 1.7
_SIGNIFICANT = 5.5
_EVIDENCE = 1.9  # correlation times significance


def locate(
    optics: Optics, settings: Settings, frame: Pyramid, map_R_camera: Array, chunks: Sequence[Chunk]
) -> Match | None:
    """The match, if the frame fits one place in `chunks` and only one. It may run on any thread."""
    if map_R_camera[2, 2] > -0.4 or not chunks:
        return None
    guesses = itertools.islice(Correlator(optics, chunks[0].grain).guesses(frame, map_R_camera, chunks), _VERIFIED)
    found = [(match, ground) for pose, ground in guesses if (match := _verify(optics, settings, frame, pose, ground))]
    if not found:
        return None
    best, ground = max(found, key=lambda pair: pair[0].correlation)
    rivals = [match.pose for match, _ in found if match.correlation > AMBIGUOUS * best.correlation]
    return best if all(same_place(pose, best.pose, ground) for pose in rivals) else None


def same_place(first: Pose, second: Pose, ground: float) -> bool:
    """Whether two poses are no further apart than the flaws of a map can put two matches of one frame."""
    near = math.dist(first.position, second.position) <= 0.2 * (second.position[2] - ground)
    return near and angle_between(first.rotation, second.rotation) < 0.25


def found_covariance(height: float, tilt: float, heading: float) -> Array:
    """Of a pose found this high above the ground; (6, 6).

    The middle of the image is pinned to the map, so an error in tilt comes with one in position.
    """
    modes = np.diag([0.015 * height, 0.015 * height, 0.03 * height, tilt, tilt, heading])
    modes[1, 3], modes[0, 4] = -tilt * height, tilt * height
    return modes @ modes.T


def _verify(optics: Optics, settings: Settings, frame: Pyramid, pose: Pose, ground: float) -> Match | None:
    """Align densely from a guess, rendering the map anew as the pose improves."""
    covariance = found_covariance(pose.position[2] - ground, tilt=0.015, heading=0.03)
    for share in (0.6, 0.8, 1.0):
        heights, known = optics.surface(pose, ground)
        geometry = Geometry(optics, pose, heights)
        view = View(geometry, Pyramid(optics.render(geometry)), np.ones((1, 1), np.float32))
        variance = known * 0.5**2 + (1 - known) * settings.relief**2
        match = align(view, view.as_map(np.zeros(len(known))), frame, pose, covariance, variance)
        if match is None or not match.convincing(share * _STRICTER * settings.min_match):
            return None
        pose = match.pose
    assert match
    unique = correlate(view.whitened, match.warped).unique(max(_SIGNIFICANT, _EVIDENCE / match.correlation))
    return match if unique else None
