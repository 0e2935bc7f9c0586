"""An earlier keyframe in the map's place, where there is no map.

It is cast onto the relief under the present keyframe, so it needs no heights of its own. Where the ground is higher
than believed its points slide along its own rays, and they move with its pose, which is brought into the state.
"""

from __future__ import annotations

import math

import cv2
import numpy as np

from ..._types import Array
from ...alignment import Geometry, Placement, displacements
from ...geometry import Pose, skew
from ...sensors import ANTI_ALIAS
from .._keyframes import Keyframe, KeyframeDatabase
from .._platform import Platform
from .._scale import GAIN
from .._state import BIASES, CALIBRATION, State
from ._keyframe import DOMING, KeyframeReference, by_own_pose

_SCALE_DRIFT = 0.05  # the most by which odometry's scale is expected to change between two visits


class Slot:
    """A kept keyframe's pose, as states."""

    def __init__(self, state: State, name: str) -> None:
        self._state, self._position = state, state.add(f"{name} position", np.zeros(3))
        self._attitude = state.add_rotation(f"{name} attitude", [0.0] * 3, np.eye(3))
        state.turns_with(self._position, self._attitude)
        self.block = slice(self._position.start, self._attitude.stop)
        self.index: int | None = None

    @property
    def pose(self) -> Pose:
        return Pose(self._state.mean[self._position].copy(), self._state.rotation(self._attitude))

    def hold(self, index: int, pose: Pose, jacobian: Array, noise: Array) -> None:
        self._state.replace(self.block, np.append(pose.position, np.zeros(3)), jacobian, noise)
        self._state.set_rotation(self._attitude, pose.rotation)
        self.index = index


class LoopClosure:
    """Holds two of the database's poses: the one aligned with, and the newest, which ties the rest to the filter."""

    def __init__(self, platform: Platform, keyframe: KeyframeReference) -> None:
        self._platform, self._state, self._keyframe = platform, platform.state, keyframe
        blocks = self._state.blocks
        drifting = [index for name in BIASES if name in blocks for index in np.r_[blocks[name]]]
        constant = [blocks[name] for name in (*CALIBRATION, GAIN, DOMING) if name in blocks and name not in BIASES]
        self._drifting = np.array(drifting, int)
        # The scale and the biases drift, so the database gets a copy of them as they were at the last exchange.
        self._link = self._state.add("keyframe link", np.zeros(1 + len(drifting)))
        self._state.stretches(slice(self._link.start, self._link.start + 1))
        self._shared = np.r_[(*constant, self._link)]
        self.database = KeyframeDatabase(platform.settings.max_keyframes, self._state.mean[self._shared])
        self.anchor, self._newest = Slot(self._state, "anchor"), Slot(self._state, "newest kept")
        self._rays = self._lens_offsets = np.zeros(0)

    def take_over(self, other: LoopClosure) -> None:
        """Carry on with the database of a filter that this one replaces."""
        other.write_back()
        self.database, self.anchor.index, self._newest.index = other.database, None, None
        self._state.redraw(self._link, 0.0)
        size = self._link.stop - self._link.start
        self.database.relink(np.zeros(size), [], np.zeros((size, size + len(self._shared))))

    def visit(self, geometry: Geometry) -> bool:
        """Keep the present keyframe if it shows new ground. Returns whether there is an earlier one to align with."""
        exposure = self._keyframe.exposure
        if exposure is None or self._keyframe.view is None:
            return False
        earlier, is_new = self.database.visit(geometry, exposure.frame.time)
        if not self._platform.settings.use_revisits:
            earlier = None
        elif earlier is not None:
            self.hold(earlier)
        if is_new:
            grey, ground = exposure.image.grey(0).astype(np.float16), geometry.centres.mean(axis=0)
            lens, time = exposure.rectified.terms, exposure.frame.time
            self._keep(Keyframe(grey, ground, lens, exposure.twist, self._keyframe.pose, time, 0.0))
        return earlier is not None

    def hold(self, index: int) -> None:
        """Make this keyframe the anchor."""
        if index != self.anchor.index:
            held, columns = self._relink()
            (gain, noise), jacobian = self.database.given(index, held), np.zeros((6, len(self._state.mean)))
            jacobian[:, columns] = gain
            self.anchor.hold(index, self.database.pose(index), jacobian, noise)

    def blind_to_scale(self, jacobian: Array) -> Array:
        """A loop closure's Jacobian, (rows, states), less what it would claim to show of the world's size.

        A mismatch of millimetres between the kept poses and their covariance would seem to measure that size. So it may
        never change the accelerometer's gain, and the scale only as far as that could have drifted since the anchor.
        """
        for reading, drift in ((self._stretch(), _SCALE_DRIFT), (self._state.select(self._state.blocks[GAIN])[0], 0.0)):
            cross = self._state.covariance @ reading
            variance = float(reading @ cross)
            jacobian = jacobian - np.outer(jacobian @ cross, reading) * (variance / (variance**2 + drift**4))
        return jacobian

    def _stretch(self) -> Array:
        """By what share each state enlarges the world; (states,). With no keyframe, it is as at the last exchange."""
        return self._keyframe.stretch() if self._keyframe.view else self._state.select(self._link)[0]

    def snapshot(self, shift: Array) -> KeyframeDatabase:
        """A copy that is up to date, with `shift`, (states,), added to the mean."""
        database = self.database.copy()
        self._revise(database, shift)
        return database

    def write_back(self) -> tuple[list[int], Array]:
        """Bring the database up to date. Returns the keyframes that are held, and where the state has all that is."""
        return self._revise(self.database, np.zeros_like(self._state.mean))

    def _revise(self, database: KeyframeDatabase, shift: Array) -> tuple[list[int], Array]:
        slots = {slot.index: slot for slot in (self._newest, self.anchor) if slot.index is not None}
        state, columns = self._state, np.r_[(self._shared, *(slot.block for slot in slots.values()))]
        poses = [slot.pose.moved(shift[slot.block]) for slot in slots.values()]
        database.revise([*slots], (state.mean + shift)[self._shared], poses, state.covariance[np.ix_(columns, columns)])
        return [*slots], columns

    def render(self, geometry: Geometry) -> Array:
        """The anchor's picture as a camera with this geometry would see it; (H, W), NaN where it saw nothing."""
        (position, rotation), keyframe, pinhole = self.anchor.pose, self._anchored, geometry.optics.pinhole
        to_pixels = pinhole.matrix @ rotation.T
        x, y, w = np.tensordot(to_pixels @ geometry.pose.rotation, geometry.points(0), 1)
        shift = to_pixels @ (geometry.pose.position - position)
        depth = np.maximum(w + shift[2], 1e-3)
        pixels = np.nan_to_num(np.dstack([(x + shift[0]) / depth, (y + shift[1]) / depth]), nan=-9.0)
        grey, finer = keyframe.grey.astype(np.float32), geometry.clearance / -(rotation @ keyframe.ground)[2]
        if finer > 1.2:
            grey = cv2.GaussianBlur(grey, (3, 3), ANTI_ALIAS * math.sqrt(finer**2 - 1))
        self._rays = (geometry.in_map - position) @ rotation
        return cv2.remap(grey, pixels.astype(np.float32), None, cv2.INTER_CUBIC, borderValue=(math.nan,) * 4)

    def place(self, geometry: Geometry, heights: Array) -> Placement:
        """The rendering's blocks, where the ground is higher by `heights` and the anchor is as now believed."""
        pose = self.anchor.pose
        rays = self._rays @ pose.rotation.T
        lifts = rays / np.minimum(rays[:, 2:], -1e-3)
        centres = pose.position + lifts * (geometry.in_map[:, 2] + heights - pose.position[2])[:, None]
        self._lens_offsets = self._platform.camera.lens_offsets(pose, self._anchored.twist, centres)
        return Placement(geometry.pose, geometry.centres, centres, lifts, False)

    def linearize(self, placement: Placement, flow: Array, jacobian: Array) -> Array:
        """Add the anchor's part to a Jacobian, (2 blocks, states). Returns the displacements that its lens causes."""
        by_pose, lens = by_own_pose(flow, placement.centres - self.anchor.pose.position), self._platform.camera.lens
        by_lens = displacements(by_pose, self._lens_offsets)
        jacobian[:, self.anchor.block] = by_pose.reshape(6, -1).T
        jacobian[:, lens] += by_lens
        return by_lens @ (self._state.mean[lens] - self._anchored.lens)

    def add_apparent(self, apparent: Array, position: Array, geometry: Geometry) -> None:
        """Turn the offset against a map that each state mimics for a camera here, (6, states), into that against it."""
        baseline, terrain = position - self.anchor.pose.position, self._platform.terrain
        apparent[2] += terrain.mean_jacobian
        apparent[:, self.anchor.block] = -np.eye(6)
        apparent[:3, self.anchor.block.start + 3 : self.anchor.block.stop] = skew(baseline)
        apparent[:, self._platform.camera.lens] -= geometry.common_offset(self._lens_offsets)
        nearing = terrain.mean_jacobian - self._state.select(self.anchor.block)[2]
        apparent[:3] += baseline[:, None] / max(geometry.clearance - baseline[2], 1.0) * nearing

    @property
    def _anchored(self) -> Keyframe:
        assert self.anchor.index is not None
        return self.database.keyframes[self.anchor.index]

    def _keep(self, keyframe: Keyframe) -> None:
        (held, columns), ours, pose = self.write_back(), np.r_[self._keyframe.block], self._keyframe.pose
        index = self.database.add(keyframe, pose, held, self._state.covariance[np.ix_(ours, np.r_[ours, columns])])
        self._newest.hold(index, pose, self._state.select(self._keyframe.block), np.zeros((6, 6)))
        self._relink()

    def _relink(self) -> tuple[list[int], Array]:
        """Tie the database to the present scale and biases. Returns as `write_back` does.

        Poses alone would not carry their common error of scale, and a return to one of them would seem to measure it.
        """
        (held, columns), state = self.write_back(), self._state
        jacobian = np.vstack([self._stretch(), np.eye(len(state.mean))[self._drifting]])
        cross, mean = jacobian @ state.covariance, np.append(1.0, state.mean[self._drifting])
        self.database.relink(mean, held, np.hstack([cross @ jacobian.T, cross[:, columns]]))
        state.replace(self._link, mean, jacobian, np.zeros((len(mean),) * 2))
        return held, columns
