"""Matches as measurements of the state.

A `Rows` is a measurement with unit white noise, as one matrix: a column per state, then the innovation.
"""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..alignment import Match, Placement
from ..geometry import skew
from ._state import KEYFRAME, MAP_ERROR
from ._terrain import Terrain

Rows = Array
_REPEAT_TIME = 1.0  # seconds
_COHERENCE = 4.0  # for the gate, neighbouring blocks that err alike


def against_map(camera: Array, terrain: Terrain, error_scale: Array) -> Array:
    """The camera offset that each state mimics in a match with the map; (6, states). `camera` is its own Jacobian."""
    apparent = camera.copy()
    apparent[:, MAP_ERROR] = error_scale
    apparent[2] -= terrain.mean_jacobian
    return apparent


def nearing(terrain: Terrain) -> Array:
    """How much nearer each state brings the ground to the keyframe; (states,)."""
    jacobian = terrain.mean_jacobian.copy()
    jacobian[KEYFRAME.start + 2] = -1.0
    return jacobian


def against_keyframe(camera: Array, terrain: Terrain, baseline: Array, clearance: float) -> Array:
    """The same in a match with a keyframe that lies `baseline` metres behind and `clearance` above the ground."""
    apparent = camera.copy()
    apparent[:, KEYFRAME] = -np.eye(6)
    apparent[:3, KEYFRAME][:, 3:] = skew(baseline)
    apparent[:3] += baseline[:, None] / clearance * nearing(terrain)
    return apparent


def map_jacobian(flow: Array, camera: Array, terrain: Terrain, error_scale: Array) -> Array:
    """Of the displacements with respect to the states; (2 blocks, states). `flow` is a `Flow`'s Jacobian."""
    jacobian = _through_camera_and_heights(flow, camera, terrain.jacobian)
    jacobian[:, MAP_ERROR] = flow[:6].reshape(6, -1).T @ error_scale
    return jacobian


def keyframe_jacobian(flow: Array, camera: Array, terrain: Terrain, placement: Placement) -> Array:
    """The same for a keyframe, whose points move with it but keep their heights."""
    jacobian = _through_camera_and_heights(flow, camera, terrain.parallax_jacobian)
    east, north, up = -flow[0], -flow[1], -flow[2] - flow[6]
    x, y, z = (placement.centres - placement.pose.position).T
    columns = (east, north, up, y * up - z * north, z * east - x * up, x * north - y * east)
    jacobian[:, KEYFRAME] = np.array(columns).reshape(6, -1).T
    return jacobian


def _through_camera_and_heights(flow: Array, camera: Array, heights: Array) -> Array:
    jacobian = flow[:6].reshape(6, -1).T @ camera
    jacobian += (flow[6][:, :, None] * heights).reshape(jacobian.shape)
    return jacobian


def whiten(match: Match, jacobian: Array, innovation: Array, since_last: float) -> Rows:
    """Weigh a match made this many seconds after the last with the same kind of reference.

    A reference's flaws come back in every frame, so the frames of one second count as one measurement.
    """
    share = min(since_last / _REPEAT_TIME, 1.0)
    return np.column_stack([jacobian, innovation.ravel()]) * np.sqrt(share * match.fit.weights.reshape(-1, 1))


def surprise(match: Match, covariance: Array) -> float:
    """The squared Mahalanobis distance of a match from a prediction with this covariance, (6, 6)."""
    information, offset = match.fit.information / _COHERENCE, match.fit.offset
    return float(offset @ np.linalg.solve(np.eye(6) + information @ covariance, information @ offset))
