"""Which way is down, from how the ground moves through a second of frames.

In a banked turn the accelerometer points along the wing's lift, and a gimbal's pitch may be unknown. Ground that is
nearer at one side of the picture passes faster there, whatever the camera's own turning.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import cv2
import numpy as np

from .._types import Array
from ..alignment import Pyramid, zeroed
from ..sensors import Pinhole

_LEAST_BASELINE = 0.03  # heights above the ground; over less, the lens's errors outweigh the parallax
_FEWEST_POINTS = 15


def ground_normal(frames: Sequence[Pyramid], pinhole: Pinhole) -> Array | None:
    """The ground's upward normal along the last frame's axes, (3,), if they have moved enough to show it."""
    images = [np.clip(128 + 40 * zeroed(frame.level(0)), 0, 255).astype(np.uint8) for frame in reversed(frames)]
    last = earlier = cv2.goodFeaturesToTrack(images[0], 120, 0.01, 7)
    for newer, older in itertools.pairwise(images):
        if earlier is None or len(earlier) < _FEWEST_POINTS:
            return None
        earlier, found, _ = cv2.calcOpticalFlowPyrLK(newer, older, earlier, None, winSize=(11, 11), maxLevel=2)
        inside = (earlier[:, 0] > 4).all(axis=1) & (earlier[:, 0] < [pinhole.width - 5, pinhole.height - 5]).all(axis=1)
        last, earlier = (points[(found.ravel() > 0) & inside] for points in (last, earlier))
    if earlier is None or len(earlier) < _FEWEST_POINTS:
        return None
    homography, agree = cv2.findHomography(last, earlier, cv2.RANSAC, 0.7)
    if homography is None or agree.sum() < _FEWEST_POINTS:
        return None
    _, _, baselines, normals = cv2.decomposeHomographyMat(homography, pinhole.matrix)
    # The other solution swaps the normal with the direction of flight.
    baseline, normal = max(zip(baselines, normals, strict=True), key=lambda pair: float(pair[1][2, 0]))
    return -normal.ravel() if np.linalg.norm(baseline) > _LEAST_BASELINE else None
