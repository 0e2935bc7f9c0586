"""A mean and a covariance over named blocks of states, and the paper's update."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import ekf
from .._types import Array
from ..geometry import exp, skew

POSITION, ATTITUDE, VELOCITY = slice(0, 3), slice(3, 6), slice(6, 9)
"""Every motion model begins with these three blocks: the body's, along the map's axes."""

BIASES = ("gyro bias", "accelerometer bias")
CALIBRATION = (*BIASES, "time offset", "mount", "lens")
"""The blocks that describe the rig, as far as a state has them."""

Rows = Array
"""A measurement with unit white noise, as one matrix: a column for each state, then the innovation."""

_UNIT_NOISE = ekf.WhiteNoise(1.0)


class LastingStates(NamedTuple):
    """The mean and the covariance of the blocks that describe the rig."""

    mean: Array
    covariance: Array


class State:
    """Whoever models something adds a block for it, and keeps the slice that says where the block lies.

    The covariance changes only through the methods of this class.
    """

    def __init__(self, time: float) -> None:
        self.time = time
        self.mean, self._covariance = np.zeros(0), np.zeros((0, 0))
        self.blocks: dict[str, slice] = {}
        self._rotations: dict[int, Array] = {}  # by where their blocks start
        self._arms: dict[int, tuple[slice, slice]] = {}
        self.lengths = np.zeros(0, int)
        """The states that would grow in proportion if the whole world did."""
        self.horizontal = np.zeros(0, int)
        """Those of them that run east or north."""
        self._corrections = np.zeros(())
        self._lasting: dict[str, Array] = {}  # the variances that they began with

    @property
    def covariance(self) -> Array:
        """A read-only view; (states, states)."""
        view = self._covariance.view()
        view.flags.writeable = False
        return view

    def add(
        self, name: str, sigmas: Sequence[float] | Array, mean: float | Array = 0.0, lasting: bool = False
    ) -> slice:
        """Append independent states. `lasting` ones describe the rig, so they outlive a lost pose."""
        block = self.blocks[name] = slice(len(self.mean), len(self.mean) + len(sigmas))
        self.mean, self._covariance = np.pad(self.mean, (0, len(sigmas))), np.pad(self._covariance, (0, len(sigmas)))
        self.mean[block], self._covariance[block, block] = mean, np.diag(np.square(sigmas))
        if lasting:
            self._lasting[name] = np.square(sigmas)
        return block

    def add_rotation(self, name: str, sigmas: Sequence[float], rotation: Array) -> slice:
        """Append the error of a (3, 3) rotation, about the map's axes. Its place in `mean` stays zero."""
        block = self.add(name, sigmas)
        self.set_rotation(block, np.array(rotation, float, order="C"))
        return block

    def rotation(self, block: slice) -> Array:
        return self._rotations[block.start]

    def set_rotation(self, block: slice, rotation: Array) -> None:
        self._rotations[block.start] = rotation

    def turns_with(self, vector: slice, rotation: slice) -> None:
        """Declare a vector of the map frame, which a turn of the whole world would move along with this rotation."""
        self._arms[vector.start] = vector, rotation
        self.stretches(vector, horizontal=2)

    def stretches(self, block: slice, horizontal: int = 0) -> None:
        """Declare a block of `lengths`, of which so many at its start are `horizontal`."""
        self.horizontal = np.union1d(self.horizontal, np.r_[block][:horizontal])
        self.lengths = np.union1d(self.lengths, np.r_[block])

    def select(self, block: slice) -> Array:
        """The Jacobian of a block; (its size, states)."""
        return np.eye(block.stop - block.start, len(self.mean), block.start)

    def reopen(self, share: float) -> None:
        """Give the lasting states back this share of the variance that they began with, as far as they have less."""
        for name, variances in self._lasting.items():
            index = np.r_[self.blocks[name]]
            self._covariance[index, index] += share * np.maximum(variances - self._covariance[index, index], 0.0)

    def lasting(self, inflation: float = 1.0) -> LastingStates:
        """For a later filter to inherit, with their variance times `inflation`."""
        indices = self._lasting_indices()
        return LastingStates(self.mean[indices], inflation * self._covariance[np.ix_(indices, indices)])

    def inherit(self, lasting: LastingStates) -> None:
        """Take over the lasting blocks of a state that had the same ones."""
        indices = self._lasting_indices()
        self.mean[indices] = lasting.mean
        self.initialize(indices, lasting.covariance)

    def _lasting_indices(self) -> Array:
        return np.r_[tuple(self.blocks[name] for name in self._lasting)]

    def initialize(self, indices: Array, covariance: Array) -> None:
        """Give some states this covariance, and make them independent of all others."""
        self._covariance[indices] = self._covariance[:, indices] = 0.0
        self._covariance[np.ix_(indices, indices)] = covariance

    def add_noise(self, indices: Array, noise: Array) -> None:
        """Add process noise to some states: a covariance, (n, n), or independent variances, (n,)."""
        if noise.ndim == 1:
            self._covariance[indices, indices] += noise
        else:
            self._covariance[np.ix_(indices, indices)] += noise

    def shear(self, lever: Array, direction: Array) -> None:
        """Redefine the errors as themselves plus `lever` times their part along `direction`; both (states,)."""
        along = direction @ self._covariance
        change = lever[:, None] * (along + lever * (along @ direction) / 2)
        self._covariance += change + change.T

    def propagate(self, block: slice, transition: Array, covariance: Array) -> None:
        """Line 6 for a block that moves by itself, given its own new covariance. The rest costs one product."""
        cross = transition @ self._covariance[block]
        self._covariance[block], self._covariance[:, block] = cross, cross.T
        self._covariance[block, block] = covariance

    def diffuse(self, indices: Array, transition: Array, noise: Array) -> None:
        """Line 6 for some states that move by themselves."""
        self._covariance[indices] = transition @ self._covariance[indices]
        self._covariance[:, indices] = self._covariance[:, indices] @ transition.T
        self._covariance[indices[:, None], indices] += noise

    def redraw(self, block: slice, sigma: float, mean: float = 0.0) -> None:
        """Make a block independent of all that went before."""
        self.mean[block] = mean
        self.initialize(np.r_[block], sigma**2 * np.eye(block.stop - block.start))

    def replace(self, block: slice, mean: Array, jacobian: Array, noise: Array) -> None:
        """Redefine a block as a function of all states, plus noise."""
        cross = jacobian @ self._covariance
        self._covariance[block], self._covariance[:, block] = cross, cross.T
        self._covariance[block, block] = cross @ jacobian.T + noise
        self.mean[block] = mean

    def forget(self, block: slice, keep: float) -> None:
        """One step of a Gauss-Markov process of unit variance."""
        self.mean[block] *= keep
        self._covariance[block] *= keep
        self._covariance[:, block] *= keep
        self._covariance[block, block] += (1 - keep**2) * np.eye(block.stop - block.start)

    def take_corrections(self) -> Array:
        """The sum of the corrections since the last call, and the variance that it should have; (2, states)."""
        corrections, self._corrections = self._corrections + np.zeros((2, len(self.mean))), np.zeros(())
        return corrections

    def nis(self, rows: Rows) -> float:
        """The normalized innovation squared of a measurement of a few rows."""
        jacobian, innovation = rows[:, :-1], rows[:, -1]
        return float(
            innovation @ np.linalg.solve(jacobian @ self._covariance @ jacobian.T + np.eye(len(rows)), innovation)
        )

    def correct_only(self, block: slice, rows: Rows) -> None:
        """Correct one block alone, and consider the rest (Schmidt)."""
        jacobian, innovation = rows[:, :-1], rows[:, -1]
        cross = jacobian @ self._covariance
        gain = np.linalg.solve(cross @ jacobian.T + np.eye(len(rows)), cross[:, block]).T
        self.replace(block, self.mean[block] + gain @ innovation, self.select(block) - gain @ jacobian, gain @ gain.T)

    def correct(self, rows: Rows) -> Array:
        """Algorithm 1's update. Returns the correction."""
        # Line 4, phi = G^T R^-1: the rows are whitened, so phi is G^T. Line 10: z = zeta - g.
        G, z = rows[:, None, :-1], rows[:, None, -1]
        # Line 5: S = integral of phi G, and beside it the integral of phi z.
        evidence = _UNIT_NOISE.evidence(G, z)
        # Line 7: P = P (I + S P)^-1. Lines 8 and 11: x = x + P (integral of phi z).
        before = self._covariance.diagonal()
        step, self._covariance = ekf.correct(self._covariance, evidence)
        self._corrections = self._corrections + np.array([step, before - self._covariance.diagonal()])
        self.mean += step
        for start, rotation in self._rotations.items():
            self._rotations[start] = exp(step[start : start + 3]) @ rotation
            self.mean[start : start + 3] = 0.0
        self._keep_invariance(step)
        return step

    def _keep_invariance(self, step: Array) -> None:
        """Turning the whole world moves each point by its own position, so a moved point answers to it differently.

        Without this, the change from one linearization to the next passes for evidence about tilt and heading.
        """
        for vector, rotation in self._arms.values():
            shear = skew(step[vector])
            self._covariance[vector] -= shear @ self._covariance[rotation]
            self._covariance[:, vector] -= self._covariance[:, rotation] @ shear.T
