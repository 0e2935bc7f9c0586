"""Where the search has found the local mosaic. That is far coarser than a match, but survives more change."""

from __future__ import annotations

import numpy as np

from ...geometry import Pose, skew, yaw_of
from .._fusion import AidSource, Measurement
from .._platform import Platform
from ._loop_closure import Slot

_SHIFT, _SCALE, _YAW = 0.02, 0.05, 0.03  # shares of the height, and radians


def coarse_fix(
    platform: Platform, believed: Pose, found: Pose, stated: float | None, anchor: Slot | None = None
) -> Measurement | None:
    """From two poses of the camera at one recent time: the ground that it aims at, its height, and its heading.

    Tilt is left out, since the mosaic takes sloping ground for level. `stated` is the z that the search took the ground
    to have, or None if it had a surface model. What it searched may have been laid by an `anchor`.
    """
    geometry, state = platform.terrain.geometry, platform.state
    if geometry is None:
        return None
    level = float(geometry.in_map[:, 2].mean() + platform.terrain.heights().mean())
    ours, theirs = (
        pose.rotation[:, 2] * ((ground - pose.position[2]) / pose.rotation[2, 2])
        for pose, ground in ((believed, level), (found, level if stated is None else stated))
    )
    by_pose = platform.camera.pose_now()[1]
    by_height, moved = by_pose[2] - platform.terrain.mean_jacobian, -skew(ours) @ by_pose[3:]
    by_aim = by_pose[:2] + moved[:2] - np.outer(ours[:2] / ours[2], by_height + moved[2])
    shift = (found.position + theirs - believed.position - ours)[:2]
    innovation = [*shift, ours[2] - theirs[2], yaw_of(found.rotation @ believed.rotation.T)]
    noise = np.append(geometry.clearance * np.array([_SHIFT, _SHIFT, _SCALE]), _YAW)
    jacobian = np.vstack([by_aim, by_height, by_pose[5]])
    if anchor:
        arm, by_anchor = found.position + theirs - anchor.pose.position, state.select(anchor.block)
        jacobian[:2] -= by_anchor[:2] - skew(arm)[:2] @ by_anchor[3:]
        jacobian[3] -= by_anchor[5]
    return Measurement(AidSource.COARSE_FIX, np.array(innovation), jacobian, 1 / noise)
