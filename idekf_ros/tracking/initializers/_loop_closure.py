"""Relocalization among kept keyframes, once the pose is too uncertain to close a loop by alignment alone."""

from __future__ import annotations

import math
from concurrent.futures import Executor

import numpy as np

from ..._types import Array
from ...estimator import MATCH_GATE, Measurement, Rejection, Rig, WorkingFrame, keyframe_map
from ...estimator.sources import coarse_fix
from ...geometry import Pose
from ...search import Hint, Relocalizer
from .._bank import Bank
from .._hypothesis import Hypothesis
from .._thresholds import SURE
from ._base import Initializer
from ._expectation import expectation, footprint_sigma

_SURER = 0.5  # the share of the present sigma that a keyframe may have, to be worth returning to
_PERIOD = 2.0  # seconds between looks for such keyframes


class KeyframeSearch(Initializer):
    """A fix here corrects the published hypothesis and begins none, since the keyframes share its errors."""

    def __init__(self, rig: Rig, executor: Executor | None) -> None:
        self._rig, self._executor = rig, executor
        self._relocalizer: Relocalizer | None = None
        self._laid: dict[int, float] = {}  # the keyframes in its map, and when each was taken
        self._looked_at = -math.inf
        self._family = 0

    def on_frame(self, bank: Bank, imu: Array, frame: WorkingFrame, hint: Hint | None) -> None:
        leader = bank.leader
        if not (self._rig.settings.use_revisits and leader and leader.exposure) or leader.matches_map:
            return
        if leader.family != self._family:
            self._family = leader.family
            self._relocalizer = None
        if frame.time - self._looked_at >= _PERIOD:
            self._looked_at = frame.time
            self._choose(leader)
        if (relocalizer := self._relocalizer) is None:
            return
        expected = expectation(leader, trusts_tilt=True)
        relocalizer.see(imu, frame, leader.exposure.image, expected)
        fix = relocalizer.update(frame, leader.exposure.image, expected)
        if fix and fix.found and (believed := fix.believed_by(leader.number)):
            database = leader.estimator.map.loop_closure.database
            apart = np.linalg.norm(database.positions - fix.found.position, axis=1)
            still_kept = [k for k, time in self._laid.items() if database.keyframes[k].time == time]
            if still_kept and _is_astray(leader):
                nearest = min(still_kept, key=apart.__getitem__)
                _fuse(leader, believed, fix.found, relocalizer.map.ground_height, nearest)
            self._relocalizer = None

    def _choose(self, leader: Hypothesis) -> None:
        """Search for as long as the camera may be over keyframes that are far surer than it is."""
        estimator, state = leader.estimator, leader.estimator.state
        database, sigma = estimator.map.loop_closure.database, math.sqrt(abs(np.trace(state.covariance[:2, :2])))
        apart = np.linalg.norm(database.aims[:, :2] - state.mean[:2], axis=1)
        surer = database.sigmas < _SURER * sigma
        near = {int(k) for k in np.flatnonzero(surer & (apart < 3 * sigma + 0.5 * estimator.clearance))}
        if not _is_astray(leader) or not near or estimator.terrain.geometry is None:
            self._relocalizer = None
        elif self._relocalizer is None or not near <= self._laid.keys():
            chosen = np.flatnonzero(surer & (apart < 3 * sigma + 4 * estimator.clearance)).tolist()
            self._laid = {k: database.keyframes[k].time for k in chosen}
            kept = keyframe_map(database, chosen, self._rig.optics.pinhole)
            self._relocalizer = Relocalizer(self._rig, self._executor, kept)


def _is_astray(hypothesis: Hypothesis) -> bool:
    """Whether it is too uncertain to align with anything but its own keyframe."""
    status = hypothesis.map_status
    return bool(status and status.rejection is Rejection.TOO_UNCERTAIN) or footprint_sigma(hypothesis) > 2 * SURE


def _fuse(hypothesis: Hypothesis, believed: Pose, found: Pose, ground: float, keyframe: int) -> None:
    """Correct with where the search found the mosaic: over ground of this z, and near this keyframe."""
    estimator, loop_closure = hypothesis.estimator, hypothesis.estimator.map.loop_closure
    loop_closure.hold(keyframe)
    if (fix := coarse_fix(estimator, believed, found, ground, loop_closure.anchor)) is None:
        return
    # It need only bring the pose within reach of an alignment, which then tells the scale far better.
    residual, jacobian, weights = (np.delete(part, 2, axis=0) for part in fix[1:])
    jacobian = loop_closure.blind_to_scale(jacobian)
    estimator.fusion.offer(Measurement(fix.source, residual, jacobian, weights / 2), MATCH_GATE)
    estimator.correct()
    hypothesis.discard_views()
