"""A camera matrix, as OpenCV and `camera_info` have it."""

from __future__ import annotations

import logging

import numpy as np

from ..._errors import IdekfError
from ..._types import Array
from ...sensors import Camera
from ._fields import Document, first_key, image_size, make_camera, numbers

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


def camera_from_matrix(width: float, height: float, matrix: Array, model: str, distortion: Array) -> Camera:
    """A camera from the fields of `camera_info`; `matrix` is K, (9,)."""
    if abs(matrix[1]) > 1e-3 * abs(matrix[0]) or np.abs(matrix[[3, 6, 7, 8]] - [0, 0, 0, 1]).max() > 1e-9:
        raise IdekfError("the camera matrix is not [fx 0 cx, 0 fy cy, 0 0 1]; give it row by row, once calibrated")
    return make_camera((width, height), matrix[[0, 4, 2, 5]], model, distortion)
