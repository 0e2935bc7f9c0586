"""A camera matrix, as OpenCV and `camera_info` have it."""

from __future__ import annotations

import logging
import re
from dataclasses import replace

import numpy as np

from ..._errors import IdekfError
from ..._types import Array
from ...sensors import Camera
from ._fields import Document, first_key, image_size, make_camera, numbers, transform

_log = logging.getLogger(__name__)


def intrinsics(document: Document) -> Camera | None:
    matrix = first_key(document, "camera_matrix", "cameraMatrix", "K", "k")
    if matrix is None:
        return None
    key = first_key(document, "distCoeffs", "dist_coeffs", "dist_coeff", "D", "d") or "distortion_coefficients"
    model = "equidistant" if document.get("fisheye_model") else str(document.get("distortion_model", "radtan"))
    if "distortion_model" not in document and "fisheye_model" not in document and len(numbers(document, key)) == 4:
        _log.warning("taking four coefficients as radtan; for a fisheye, add 'distortion_model: equidistant'")
    return camera_from_matrix(*image_size(document), numbers(document, matrix, 9), model, numbers(document, key))


def rectification(document: Document) -> tuple[Array, Array] | None:
    """P, (12,), and R, (9,), where the file has them."""
    projection, turn = (
        first_key(document, "projection_matrix", "P", "p"),
        first_key(document, "rectification_matrix", "R", "r"),
    )
    if projection is None:
        return None
    return numbers(document, projection, 12), numbers(document, turn, 9) if turn else np.eye(3).ravel()


def is_rectified(topic: str) -> bool:
    """Whether a topic is named as one of rectified frames."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[^A-Za-z]+", " ", topic).lower()
    return bool(re.search(r"(?<!\bun )(?<!\bno )(?<!\bno[nt] )\b(rect|rectified|undist|undistort(ed)?)\b", words))


def rectified(camera: Camera, projection: Array, turn: Array) -> Camera:
    """The camera of the rectified frames, given P, (12,), and R, (9,). A driver may leave either at zero."""
    matrix = projection.reshape(3, 4)[:, :3].ravel()
    ideal = camera_from_matrix(camera.width, camera.height, matrix, "radtan", np.zeros(0)) if matrix.any() else camera
    mount = None if camera.imu_T_camera is None else camera.imu_T_camera @ rectified_mount(turn)
    lens = {name: getattr(ideal, name) for name in ("fx", "fy", "cx", "cy")}
    return replace(camera, **lens, model="radtan", distortion=(), imu_T_camera=mount)


def rectified_mount(turn: Array) -> Array:
    """camera_T_rectified, (4, 4), from R."""
    rotation = turn.reshape(3, 3).T if turn.any() else np.eye(3)
    return transform({"R": np.column_stack([rotation, np.zeros(3)])}, "R")


def camera_from_matrix(width: float, height: float, matrix: Array, model: str, distortion: Array) -> Camera:
    """A camera from the fields of `camera_info`; `matrix` is K, (9,)."""
    if abs(matrix[1]) > 1e-3 * abs(matrix[0]) or np.abs(matrix[[3, 6, 7, 8]] - [0, 0, 0, 1]).max() > 1e-9:
        raise IdekfError("the camera matrix is not [fx 0 cx, 0 fy cy, 0 0 1]; give it row by row, once calibrated")
    return make_camera((width, height), matrix[[0, 4, 2, 5]], model, distortion)
