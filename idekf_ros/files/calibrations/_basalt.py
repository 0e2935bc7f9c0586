"""Basalt's `calibration.json`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..._errors import IdekfError
from ..._types import Array
from ...geometry import Pose
from ._fields import Document, kalibr_keys, number, numbers, section

_MODELS = {
    "pinhole": ("radtan", ""),
    "pinhole-radtan8": ("rational", "k1 k2 p1 p2 k3 k4 k5 k6"),
    "kb4": ("equidistant", "k1 k2 k3 k4"),
}
_WIDEST = math.radians(65)  # from the axis; a little more than is ever used of a picture


def cameras(document: Document) -> dict[str, Document] | None:
    if "value0" not in document:
        return None
    rig = section(document, "value0")
    lists: list[Any] = [rig.get(key) for key in ("intrinsics", "resolution", "T_imu_cam")]
    if not all(isinstance(each, list) and each and len(each) == len(lists[0]) for each in lists):
        raise IdekfError("needs 'intrinsics', 'resolution' and 'T_imu_cam', each a list with one entry per camera")
    shift = {"timeshift_cam_imu": number(rig, "cam_time_offset_ns") / 1e9} if "cam_time_offset_ns" in rig else {}
    entries = [
        dict(zip(("intrinsics", "resolution", "T_imu_cam"), row, strict=True)) for row in zip(*lists, strict=True)
    ]
    return {f"cam{k}": _lens(entry) | {"T_imu_cam": _mount(entry)} | shift for k, entry in enumerate(entries)}


def _lens(entry: Document) -> Document:
    lens, size = section(entry, "intrinsics"), numbers(entry, "resolution", 2)
    kind, terms = str(lens.get("camera_type")), section(lens, "intrinsics")
    intrinsics = np.array([number(terms, key) for key in ("fx", "fy", "cx", "cy")])
    if kind in ("ds", "eucm", "ucm"):
        scale, distortion = _as_equidistant(terms)
        return kalibr_keys(size, intrinsics * [scale, scale, 1, 1], "equidistant", distortion)
    if kind not in _MODELS:
        raise IdekfError(f"the camera model '{kind}' is not supported; calibrate it as kb4, ds or pinhole-radtan8")
    model, keys = _MODELS[kind]
    return kalibr_keys(size, intrinsics, model, [number(terms, key) for key in keys.split()])


def _as_equidistant(terms: Document) -> tuple[float, Array]:
    """A factor on the focal length and four coefficients, fitted to a double sphere or a unified model."""
    alpha, xi = number(terms, "alpha"), number(terms, "xi") if "xi" in terms else 0.0
    beta = number(terms, "beta") if "beta" in terms else 1.0
    if not (0 <= alpha <= 1 and abs(xi) < 1 and 0 < beta < 100):
        raise IdekfError("its alpha, beta or xi is that of no lens; calibrate again")
    angles = np.linspace(0.01, _WIDEST, 60)
    across, along = np.sin(angles), np.cos(angles) + xi
    radii = across / (alpha * np.sqrt(beta * across**2 + along**2) + (1 - alpha) * along)
    fit = np.linalg.lstsq(angles[:, None] ** np.arange(1, 10, 2), radii, rcond=None)[0]
    return float(fit[0]), fit[1:] / fit[0]


def _mount(entry: Document) -> Array:
    pose = np.array([number(section(entry, "T_imu_cam"), key) for key in ("px", "py", "pz", "qx", "qy", "qz", "qw")])
    if abs(math.hypot(*pose[3:]) - 1) > 0.02:
        raise IdekfError("the quaternion of 'T_imu_cam' is not of unit length; correct it")
    return Pose(pose[:3], Rotation.from_quat(pose[3:]).as_matrix()).matrix()
