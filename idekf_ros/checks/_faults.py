"""The mistakes of a rig that make the frames turn otherwise than the gyro says, and the correction of each."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..geometry import Pose, about_z
from ..sensors import Camera

IN_DEGREES = "the gyro reads about 57 times what it should, so it is in degrees; publish rad/s"
_INVERTED = "the frames turn as if the extrinsics were inverted; swap T_imu_cam and T_cam_imu"
_QUARTER = "the extrinsics are a quarter turn off about the optical axis; turn the camera by {:+} degrees about its z"
_FLIPS = {
    "both": ("the frames are a half turn, 180 degrees, off the calibration", (-1, -1, 1)),
    "left-right": ("the frames are mirrored", (1, -1, -1)),
    "up-down": ("the frames are mirrored", (-1, 1, -1)),
}


class FaultHypothesis(NamedTuple):
    text: str
    turn: Array
    """(3, 3); the gyro's rates, as rows, times this are those that the frames would then show."""
    camera: Camera | None = None
    """With the mistake corrected."""


def fault_hypotheses(camera: Camera) -> list[FaultHypothesis]:
    """Two that would look the same are named as one."""
    assert camera.imu_T_camera is not None
    mount = Pose.from_matrix(camera.imu_T_camera)

    def remounted(text: str, pose: Pose) -> FaultHypothesis:
        return FaultHypothesis(text, pose.rotation, replace(camera, imu_T_camera=pose.matrix()))

    found = [FaultHypothesis(IN_DEGREES, np.radians(mount.rotation))]
    for degrees in (90, -90):
        found.append(
            remounted(
                _QUARTER.format(degrees), mount._replace(rotation=mount.rotation @ about_z(math.radians(degrees)))
            )
        )
    for flip, (text, signs) in _FLIPS.items():
        advice = "remove 'flip' from" if camera.flip else f"undo that in the driver, or add 'flip: {flip}' to"
        corrected = None if camera.flip else replace(camera, flip=flip)
        found.append(FaultHypothesis(f"{text}; {advice} the calibration", mount.rotation * signs, corrected))

    inverted = remounted(_INVERTED, mount.inverse())
    if _alike(inverted.turn, mount.rotation):
        return found
    twins = [f"; or {each.text}" for each in found if _alike(each.turn, inverted.turn)]
    return [
        inverted._replace(text=inverted.text + "".join(twins)),
        *(s for s in found if not _alike(s.turn, inverted.turn)),
    ]


def cropped(camera: Camera, size: tuple[int, int]) -> tuple[str, Camera] | None:
    """The same for frames of this width and height that are the middle of the sensor, if they can be."""
    if abs(camera.cx - camera.width / 2) >= size[0] / 2 - 1 or abs(camera.cy - camera.height / 2) >= size[1] / 2 - 1:
        return None
    text = (
        f"the frames are a crop of the {camera.width}x{camera.height} that were calibrated, not the same view in "
        "fewer pixels; calibrate the camera in the mode that it runs in"
    )
    return text, camera.cropped(*size)


def _alike(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max() < 0.2)
