"""Finding old ground again, once the pose is too uncertain to align with the keyframes that were kept of it."""

from __future__ import annotations

import math
from concurrent.futures import Executor

import numpy as np

from .._types import Array
from ..estimator import Frame, Rig, atlas_map
from ._finder import Finder
from ._tracker import Tracker

_SURER = 0.5  # the share of the present sigma that a keyframe may have, to be worth returning to
_PERIOD = 2.0  # seconds between looks for such keyframes


class Homing:
    def __init__(self, rig: Rig, executor: Executor | None) -> None:
        self._rig, self._executor = rig, executor
        self._finder: Finder | None = None
        self._laid: dict[int, float] = {}  # the keyframes in its map, and when each was taken
        self._looked_at = -math.inf

    def update(self, imu: Array, frame: Frame, tracker: Tracker) -> None:
        estimator, exposure = tracker.estimator, tracker.exposure
        if frame.stamp - self._looked_at >= _PERIOD:
            self._looked_at = frame.stamp
            self._choose(tracker)
        if self._finder is None or exposure is None:
            return
        self._finder.see(imu, frame, exposure.image.is_blank(self._rig.settings.min_contrast), tracker)
        find = self._finder.update(frame, exposure.image, tracker)
        if find and find.believed and find.sighted:
            atlas, ground = estimator.map.revisit.atlas, self._finder.map.ground_height
            apart = np.linalg.norm(atlas.positions - find.sighted.position, axis=1)
            still_kept = [k for k, time in self._laid.items() if atlas.sheets[k].time == time]
            if still_kept and tracker.is_astray:
                tracker.come_home(find.believed, find.sighted, ground, min(still_kept, key=apart.__getitem__))
            self._finder = None

    def _choose(self, tracker: Tracker) -> None:
        """Search for as long as the camera may be over keyframes that are far surer than it is."""
        estimator, state = tracker.estimator, tracker.estimator.state
        atlas, sigma = estimator.map.revisit.atlas, math.sqrt(abs(np.trace(state.covariance[:2, :2])))
        apart = np.linalg.norm(atlas.aims[:, :2] - state.mean[:2], axis=1)
        surer = atlas.sigmas < _SURER * sigma
        near = {int(k) for k in np.flatnonzero(surer & (apart < 3 * sigma + 0.5 * estimator.clearance))}
        if not tracker.is_astray or not near or estimator.terrain.geometry is None:
            self._finder = None
        elif self._finder is None or not near <= self._laid.keys():
            chosen = np.flatnonzero(surer & (apart < 3 * sigma + 4 * estimator.clearance)).tolist()
            self._laid = {k: atlas.sheets[k].time for k in chosen}
            self._finder = Finder(self._rig, self._executor, atlas_map(atlas, chosen, self._rig.optics.pinhole))
