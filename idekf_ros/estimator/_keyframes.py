"""The keyframes that a flight keeps, with the joint covariance of their poses."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from .._types import Array
from ..alignment import Geometry
from ..geometry import Pose

_SPACING = 0.3  # heights above the ground, between the places that keyframes aim at
_REACH = 0.45  # likewise, up to which one shares enough of the view
_HEIGHT_WEIGHT = 0.7  # of the logarithm of a ratio of heights, against such a distance
_YOUNGEST = 10.0  # seconds
_DETOUR = 3.0  # times the distance to a keyframe that must have been flown since, for it to be a return
_HOVER = 0.05  # heights


class Keyframe(NamedTuple):
    """What a keyframe saw."""

    grey: Array
    """Rectified; float16 with NaN."""
    ground: Array
    """The mean of its blocks, along its camera's axes; (3,)."""
    lens: Array
    """The terms that it was rectified with."""
    twist: Array
    first_pose: Pose
    """As it was estimated then."""
    time: float
    flown: float
    """Metres, when it was taken."""


class KeyframeDatabase:
    """A filter holds a few of the poses as states. Given those, the rest are taken to be independent of its others.

    It always holds some shared states too, such as the calibration, which has bent the whole flight alike.
    So the filter's cost does not grow, and yet what it learns on a return reaches every keyframe.
    """

    def __init__(self, capacity: int, shared: Array) -> None:
        self._capacity, self._shared = capacity, shared
        self.keyframes: list[Keyframe] = []
        self.positions, self.rotations = np.zeros((0, 3)), np.zeros((0, 3, 3))
        self._covariance, self._used_at = np.zeros((len(shared),) * 2), np.zeros(0)
        self._flown, self._last = 0.0, np.full(3, np.nan)

    def pose(self, index: int) -> Pose:
        return Pose(self.positions[index].copy(), self.rotations[index].copy())

    @property
    def aims(self) -> Array:
        """The middle of the ground that each sees; (n, 3)."""
        grounds = np.reshape([keyframe.ground for keyframe in self.keyframes], (-1, 3))
        return self.positions + np.einsum("nij,nj->ni", self.rotations, grounds)

    @property
    def sigmas(self) -> Array:
        """Horizontal, of each; (n,)."""
        return np.sqrt(np.abs(self._covariance.diagonal()[len(self._shared) :].reshape(-1, 6)[:, :2].sum(axis=1)))

    def copy(self) -> KeyframeDatabase:
        twin = copy.copy(self)
        twin.keyframes = [*self.keyframes]
        twin._covariance, twin._used_at = self._covariance.copy(), self._used_at.copy()
        twin.positions, twin.rotations = self.positions.copy(), self.rotations.copy()
        return twin

    def __deepcopy__(self, memo: object) -> KeyframeDatabase:
        """The keyframes' pictures never change, so a copy of a filter shares them."""
        return self.copy()

    def visit(self, geometry: Geometry, time: float) -> tuple[int | None, bool]:
        """The earlier keyframe to align with from a view, if any, and whether that view is of new ground."""
        position, aims = geometry.pose.position, self.aims
        self._flown, self._last = self._flown + np.nan_to_num(math.dist(position, self._last)), position
        apart = np.linalg.norm(aims[:, :2] - geometry.in_map[:, :2].mean(axis=0), axis=1)
        higher = np.log(np.maximum(self.positions[:, 2] - aims[:, 2], 1e-3) / geometry.clearance)
        unlike = np.hypot(apart / geometry.clearance, _HEIGHT_WEIGHT * higher)
        taken, flown = np.reshape([(keyframe.time, keyframe.flown) for keyframe in self.keyframes], (-1, 2)).T
        # Those that merely trail behind have drifted along with the camera.
        returned = (self._flown - flown > _DETOUR * apart) | (unlike < _HOVER)
        usable = np.flatnonzero(returned & (time - taken > _YOUNGEST) & (unlike < _REACH))
        best = int(usable[np.argmin(unlike[usable] * (self.sigmas[usable] + 1e-3) ** 0.25)]) if len(usable) else None
        if best is not None:
            self._used_at[best] = time
        return best, not (unlike < _SPACING).any()

    def revise(self, held: Sequence[int], shared: Array, poses: Sequence[Pose], covariance: Array) -> None:
        """Take back what a filter has held, with its covariance, and move all other keyframes along."""
        rows, moved = self._rows(held), [shared - self._shared]
        for index, (position, rotation) in zip(held, poses, strict=True):
            turn = Rotation.from_matrix(rotation @ self.rotations[index].T).as_rotvec()
            moved += [position - self.positions[index], turn]
        before = self._covariance[np.ix_(rows, rows)]
        gain = self._covariance[:, rows] @ _inverse(before)
        gain[rows] = np.eye(len(rows))
        if self.keyframes:
            steps = (gain @ np.concatenate(moved))[len(shared) :].reshape(-1, 6)
            self.positions = self.positions + steps[:, :3]
            self.rotations = Rotation.from_rotvec(steps[:, 3:]).as_matrix() @ self.rotations
        self._shared = shared
        self._covariance += gain @ (covariance - before) @ gain.T

    def given(self, index: int, held: Sequence[int]) -> tuple[Array, Array]:
        """A pose's error as a matrix, (6, n), times those of what is held, plus noise of a covariance, (6, 6)."""
        ours, theirs = self._rows([index])[-6:], self._rows(held)
        cross = self._covariance[np.ix_(ours, theirs)]
        gain = cross @ _inverse(self._covariance[np.ix_(theirs, theirs)])
        return gain, self._covariance[np.ix_(ours, ours)] - gain @ cross.T

    def add(self, keyframe: Keyframe, pose: Pose, held: Sequence[int], covariance: Array) -> int:
        """`covariance` is that of the new pose, (6, 6 + n), with itself and with what is held. Returns its index.

        When the database is full, it takes the place of the one that has gone unused the longest.
        """
        if (index := len(self.keyframes)) < self._capacity:
            self.keyframes.append(keyframe)
            self.positions, self.rotations, self._used_at = (
                np.concatenate([each, np.zeros((1, *each.shape[1:]))])
                for each in (self.positions, self.rotations, self._used_at)
            )
            self._covariance = np.pad(self._covariance, (0, 6))
        else:
            index = next(int(k) for k in np.argsort(self._used_at) if k not in held)
        self._replace(self._rows([index])[-6:], held, covariance)
        self.keyframes[index], self._used_at[index] = keyframe._replace(flown=self._flown), keyframe.time
        self.positions[index], self.rotations[index] = pose
        return index

    def relink(self, mean: Array, held: Sequence[int], covariance: Array) -> None:
        """Replace the last m of the shared states by others, with this mean, (m,). `covariance` is as for `add`."""
        rows = np.arange(len(self._shared))[-len(mean) :]
        self._replace(rows, held, covariance)
        self._shared = np.append(self._shared[: rows[0]], mean)

    def _replace(self, rows: Array, held: Sequence[int], covariance: Array) -> None:
        own, with_held = np.hsplit(covariance, [len(rows)])
        theirs = self._rows(held)
        cross = with_held @ _inverse(self._covariance[np.ix_(theirs, theirs)]) @ self._covariance[theirs]
        cross[:, rows] = own
        self._covariance[rows], self._covariance[:, rows] = cross, cross.T

    def _rows(self, indices: Sequence[int]) -> Array:
        """Of the shared states, and then of these keyframes."""
        first = len(self._shared)
        return np.append(np.arange(first), first + 6 * np.array(indices, int)[:, None] + np.arange(6))


def _inverse(covariance: Array) -> Array:
    """Of a covariance that may be singular, as when the first pose defines the frame."""
    scale = np.outer(*[np.sqrt(np.abs(covariance.diagonal()) + 1e-18)] * 2)
    return np.linalg.pinv(covariance / scale, 1e-9, hermitian=True) / scale
