"""Bundle adjustment: all shots moved together until their pictures agree, with the given poses as priors."""

from __future__ import annotations

import logging
import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

from .._types import Array
from ..geometry import Pose
from ._survey import Survey
from ._tracks import Tracks

_NOISE = 0.4  # pixels, of a feature
_GOOD_ENOUGH = 0.3  # pixels; the median miss of poses that are left as they are
_HOPELESS = 1.5  # and of those that no adjustment has mended
_FIRST_SIGMAS = np.repeat([3.0, 0.05], 3)  # metres and radians; then learned from how far the poses had to move
_LEAST_SIGMAS = np.repeat([0.05, 5e-4], 3)
_REACHES = (100.0, 30.0, 10.0, 4.0, 2.0, 1.5, 1.5, 1.5, 1.5)  # pixels, at which a miss has half weight in each round
_RELIEF = 0.5  # of the height; it holds a point that was seen from one place only
_MOST_TURNED = 0.35  # radians; poses that need more are of another frame
_log = logging.getLogger(__name__)


def adjust(survey: Survey, tracks: Tracks) -> bool:
    """Mend the shots' poses if their pictures ask for it, and give each its ground. False if the two do not agree."""
    bundle = _Bundle(survey, tracks)
    for reach in _REACHES[:5]:
        bundle.step(reach, None)
    if (before := bundle.median_miss()) > _GOOD_ENOUGH:
        bundle, sigmas = _Bundle(survey, tracks), _FIRST_SIGMAS
        for reach in _REACHES:
            bundle.step(reach, sigmas)
            if reach < 2:
                sigmas = np.maximum(1.5 * np.median(np.abs(bundle.moves()), axis=0), _LEAST_SIGMAS)
        shift, turn = (np.median(np.linalg.norm(part, axis=1)) for part in np.hsplit(bundle.moves(), 2))
        if not (bundle.median_miss() < _HOPELESS and turn < _MOST_TURNED):
            return False
        figures = shift, math.degrees(turn), before, bundle.median_miss()
        _log.info("moved the poses by %.2f m and %.2f deg; the frames missed by %.2f pixels, now by %.2f", *figures)
    good = np.hypot(*bundle.misses()[0].T) < 3 * _NOISE
    for index, shot in enumerate(survey.shots):
        heights = bundle.points[tracks.points[good & (np.abs(tracks.shots - index) <= 2)], 2]
        shot.pose = Pose(bundle.positions[index], bundle.rotations[index])
        shot.ground = min(np.percentile(heights, 15) if len(heights) > 20 else shot.ground, shot.pose.position[2] - 1.0)
    return True


class _Bundle:
    def __init__(self, survey: Survey, tracks: Tracks) -> None:
        self._tracks, self._shots, self._of = tracks, tracks.shots, tracks.points
        self.positions = self._given_positions = np.array([shot.pose.position for shot in survey.shots])
        self.rotations = self._given_rotations = np.array([shot.pose.rotation for shot in survey.shots])
        heights = np.array([shot.clearance for shot in survey.shots])[self._shots]
        rays = np.einsum(
            "nij,nj->ni", self.rotations[self._shots], np.column_stack([tracks.rays, np.ones(len(heights))])
        )
        sightings = self.positions[self._shots] + rays * (heights / np.maximum(-rays[:, 2], 0.3))[:, None]
        counts = np.bincount(self._of)
        self.points = self._first_points = _sums(self._of, sightings, len(counts)) / counts[:, None]
        self._stiffness = (_RELIEF * np.bincount(self._of, heights) / counts) ** -2.0

    def moves(self) -> Array:
        """Of each shot from its given pose; (shots, 6)."""
        turns = Rotation.from_matrix(self.rotations @ self._given_rotations.transpose(0, 2, 1)).as_rotvec()
        return np.hstack([self.positions - self._given_positions, turns])

    def misses(self) -> tuple[Array, Array, Array]:
        """Of each observation in pixels, (n, 2); their Jacobian by the point, (n, 2, 3); and the arms to it, (n, 3)."""
        arms, rotations = self.points[self._of] - self.positions[self._shots], self.rotations[self._shots]
        local = np.einsum("nij,ni->nj", rotations, arms)
        depth = np.maximum(local[:, 2:], 0.1)
        rays = local[:, :2] / depth
        by_point = rotations.transpose(0, 2, 1)[:, :2] - rays[:, :, None] * rotations[:, None, :, 2]
        return (self._tracks.rays - rays) / self._tracks.pixel, by_point / (depth[..., None] * self._tracks.pixel), arms

    def median_miss(self) -> float:
        return float(np.median(np.hypot(*self.misses()[0].T)))

    def step(self, reach: float, sigmas: Array | None) -> None:
        """One of Gauss-Newton's, with Cauchy weights. With no `sigmas`, (6,), of the given poses, only points move."""
        misses, by_point, arms = self.misses()
        roots = (1 + (misses**2).sum(axis=1, keepdims=True) / reach**2) ** -0.5 / max(_NOISE, reach / 10)
        misses, by_point, count = misses * roots, by_point * roots[..., None], len(self.points)
        hessian = _sums(self._of, by_point.transpose(0, 2, 1) @ by_point, count) + self._stiffness[
            :, None, None
        ] * np.eye(3)
        gradient = _sums(self._of, np.einsum("nai,na->ni", by_point, misses), count)
        gradient += self._stiffness[:, None] * (self._first_points - self.points)
        inverse = np.linalg.inv(hessian)
        if sigmas is not None:
            by_pose = np.concatenate([-by_point, np.cross(by_point, arms[:, None])], axis=2)
            gradient -= self._move_shots(by_pose, by_point, misses, inverse, gradient, sigmas)
        self.points = self.points + np.einsum("nij,nj->ni", inverse, gradient)

    def _move_shots(
        self, by_pose: Array, by_point: Array, misses: Array, inverse: Array, gradient: Array, sigmas: Array
    ) -> Array:
        """With the points eliminated (Schur). Returns what that takes from their gradient; (points, 3)."""
        count, moves, turned = len(self.positions), self.moves(), by_pose.transpose(0, 2, 1)
        prior = sigmas**-2.0 / (1 + ((moves / sigmas) ** 2).sum(axis=1, keepdims=True) / 30)
        own = _sums(self._shots, turned @ by_pose, count) + prior[:, :, None] * np.eye(6)
        pull = _sums(self._shots, np.einsum("nia,na->ni", turned, misses), count) - prior * moves
        starts, shape = np.searchsorted(self._shots, np.arange(count + 1)), (6 * count, 3 * len(self.points))
        blocks = turned @ by_point
        cross, weighted = (
            sparse.bsr_matrix((each, self._of, starts), shape) for each in (blocks, blocks @ inverse[self._of])
        )
        reduced = sparse.bsr_matrix((own, np.arange(count), np.arange(count + 1))) - weighted @ cross.T
        steps = spsolve(reduced.tocsc(), pull.ravel() - weighted @ gradient.ravel())
        shifts, turns = np.hsplit(steps.reshape(-1, 6), 2)
        self.positions, self.rotations = (
            self.positions + shifts,
            Rotation.from_rotvec(turns).as_matrix() @ self.rotations,
        )
        return (cross.T @ steps).reshape(-1, 3)


def _sums(groups: Array, values: Array, count: int) -> Array:
    members = sparse.csr_matrix((np.ones(len(groups)), (groups, np.arange(len(groups)))), (count, len(groups)))
    return (members @ values.reshape(len(groups), -1)).reshape(count, *values.shape[1:])
