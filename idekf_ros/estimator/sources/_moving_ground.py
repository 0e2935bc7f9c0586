"""Ground whose texture moves, as waves do with the wind.

Each block of the keyframe either stands still, or moves at one velocity that all such blocks share. At a shore both
kinds are in view, which shows that velocity. Over open water the keyframe then still tells the drone's own.
"""

from __future__ import annotations

import math

import cv2
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

from ..._types import Array
from ...alignment import Geometry, Match, Optics, Pyramid
from .._state import State

_SPEED = 2.0  # m/s; the sigma of that velocity along each axis
_STEADY_TIME = 2000.0  # seconds over which it changes while waves are in view
_UNSEEN_TIME = 3.0  # The same while none are, since the next water may be another.
_UNMAPPED = -4.0  # the log odds that a block moves, where the map has detail or there is no map
_FEATURELESS = 4.0  # The same where the map is blank, since texture that it lacks is seldom fixed to the ground.
_FAINT = 0.8  # grey levels of contrast in the map, at which the odds are even
_COARSEST = 3  # the pyramid level that is still large enough to tell
_MOST_EVIDENCE = 8.0  # log odds that the motion of a block can add or take
_MEMORY = 0.3  # seconds over which that evidence follows the matches
_TAIL = 4.0  # the degrees of freedom of a block's residual, which walls and the edges of trees make heavy-tailed
_NEGLIGIBLE = 0.1  # A probability this near to 0 or 1 is taken for that; otherwise all firm ground would creep.


class MovingGround:
    def __init__(self, state: State, optics: Optics) -> None:
        self._state, self._optics = state, optics
        self.velocity = state.add("ground velocity", np.ones(2))
        """East and north, in units of `_SPEED`."""
        state.stretches(self.velocity, horizontal=2)
        blocks = len(optics.block_rays)
        self.mobility = np.zeros(blocks)
        """The probability that each block moves."""
        self._by_map = np.full(blocks, _UNMAPPED)
        self._by_motion = np.zeros(blocks)
        self._places: Array | None = None
        self._taken_at = self._classified_at = state.time

    def renew(self, geometry: Geometry) -> None:
        """Carry what motion has shown over to the blocks of a new keyframe, each from the nearest old one."""
        state, places, in_view = self._state, geometry.in_map[:, :2], min(10 * self.mobility.mean(), 1.0)
        seconds = state.time - self._taken_at
        state.forget(self.velocity, math.exp(-seconds * (in_view / _STEADY_TIME + (1 - in_view) / _UNSEEN_TIME)))
        if self._places is not None:
            apart = cdist(places, self._places)
            self._by_motion = self._by_motion[apart.argmin(axis=1)] * np.exp(-apart.min(axis=1) / geometry.clearance)
        self._places = places
        self._taken_at = self._classified_at = state.time

    def see_map(self, rendered: Pyramid, geometry: Geometry) -> None:
        """Take in the map as the keyframe would see it."""
        optics = self._optics
        mapped = optics.per_block(np.isfinite(rendered.grey(0)).astype(np.float32)) > 0.9
        # From low down any map looks blank, unless it is seen in pixels of its own size.
        level = max(round(math.log2(optics.map.resolution * optics.pinhole.focal / geometry.clearance)), 0)
        mapped &= geometry.on_ground & (level <= _COARSEST)
        faintness = np.log(_FAINT**2 / (optics.per_block(rendered.variance(min(level, _COARSEST))) + 1e-6))
        self._by_map = np.where(mapped, np.clip(2 * faintness, _UNMAPPED, _FEATURELESS), _UNMAPPED)
        self._update_mobility()

    @property
    def blank_share(self) -> float:
        """Of the view, in which the map shows nothing."""
        return float(np.mean(self._by_map > 0))

    def drift(self) -> Array | float:
        """How far each block has moved since the keyframe, in metres; (blocks, 3), or 0 if none moves."""
        if not self.mobility.any():
            return 0.0
        return np.outer(self.mobility * self._age, np.append(self._state.mean[self.velocity], 0.0))

    def jacobian(self, flow: Array) -> Array:
        """Of the blocks' displacements by `velocity`, (2 blocks, 2). `flow` is a `Flow`'s Jacobian."""
        return (flow[:2] * (-self._age * self.mobility)).reshape(2, -1).T

    def mean_drift(self) -> float:
        """How many metres a unit of `velocity` has moved the view as a whole."""
        return self._age * float(self.mobility.mean())

    def classify(self, match: Match, height_variance: Array) -> tuple[Array, Array]:
        """Weigh, for each block of a match with the keyframe, whether it stands or moves.

        Returns the displacements that the changed labels add to the prediction, and the variance that the chance of
        a wrong label adds; both (2 blocks,).
        """
        state, flow, before = self._state, match.flow, self.mobility
        by_velocity = flow.jacobian[:2] * -self._age
        moved = np.tensordot(state.mean[self.velocity], by_velocity, 1)
        unknown = np.einsum("iab,ij,jcb->acb", by_velocity, state.covariance[self.velocity, self.velocity], by_velocity)
        noise = flow.jacobian[6, :, None] * flow.jacobian[6] * height_variance
        noise[[0, 1], [0, 1]] += 1 / (flow.precision + 1e-6) + match.fit.scatter**2
        # The fit has taken up what all blocks share, so a fault of the IMU does not set the ground moving.
        residual = match.residual()
        if_moving = _log_density(residual - (1 - before) * moved, noise + (1 - before) ** 2 * unknown)
        if_standing = _log_density(residual + before * moved, noise + before**2 * unknown)
        # Water comes in sheets, so the blocks around each one have a say.
        ratio = (if_moving - if_standing).reshape(self._optics.grid)
        shown = np.clip(4 * cv2.GaussianBlur(ratio, (3, 3), 0.6).ravel(), -_MOST_EVIDENCE, _MOST_EVIDENCE)
        self._by_motion += (shown - self._by_motion) * -math.expm1((self._classified_at - state.time) / _MEMORY)
        self._classified_at = state.time
        self._update_mobility()
        after = self.mobility
        mislabelled = after * (1 - after) * (moved**2 + unknown[[0, 1], [0, 1]])
        return ((after - before) * moved).ravel(), mislabelled.ravel()

    @property
    def _age(self) -> float:
        """Of the keyframe, as the metres that a unit of `velocity` has covered since."""
        return _SPEED * (self._state.time - self._taken_at)

    def _update_mobility(self) -> None:
        probability = expit(self._by_map + self._by_motion)
        self.mobility = np.clip((probability - _NEGLIGIBLE) / (1 - 2 * _NEGLIGIBLE), 0.0, 1.0)


def _log_density(residual: Array, covariance: Array) -> Array:
    """Of Student's distribution in two dimensions, up to a constant. The shapes are (2, n) and (2, 2, n)."""
    (x, y), ((xx, xy), (_, yy)) = residual, covariance
    determinant = xx * yy - xy * xy
    distance = (yy * x * x - 2 * xy * x * y + xx * y * y) / determinant
    return -np.log(determinant) / 2 - (_TAIL + 2) / 2 * np.log1p(distance / _TAIL)
