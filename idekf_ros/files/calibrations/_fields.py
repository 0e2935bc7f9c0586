"""Checked values out of a parsed calibration."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..._errors import IdekfError, suggestion
from ..._types import Array
from ...sensors import Camera

Document = dict[Any, Any]
_MODELS = {
    **dict.fromkeys(["radtan", "radial-tangential", "radial_tangential", "plumb_bob", "none", ""], "radtan"),
    **dict.fromkeys(["rational", "rational_polynomial"], "rational"),
    **dict.fromkeys(["equidistant", "equi", "fisheye", "kannala_brandt"], "equidistant"),
}


def make_camera(size: Any, intrinsics: Any, model: str, distortion: Any) -> Camera:
    if model.lower() not in _MODELS:
        raise IdekfError(
            f"the distortion model '{model}' is not supported; calibrate as radtan, rational or equidistant"
        )
    if any(side != int(side) or not 4 <= side <= 100_000 for side in size):
        raise IdekfError(f"{size[0]:g}x{size[1]:g} is not an image size; give the width and height in pixels")
    kind, coefficients = _MODELS[model.lower()], [float(value) for value in distortion]
    if kind != "equidistant" and len(coefficients) >= 8 and not any(coefficients[8:]):
        kind, coefficients = "rational", coefficients[:8]
    if kind == "equidistant" and not any(coefficients[4:]):
        coefficients = coefficients[:4]
    fx, fy, cx, cy = map(float, intrinsics)
    return Camera(int(size[0]), int(size[1]), fx, fy, cx, cy, kind, tuple(coefficients))


def kalibr_keys(size: Any, intrinsics: Any, model: str, distortion: Any) -> Document:
    """What other formats are translated to."""
    model = model if len(distortion) else "radtan"
    return {"resolution": size, "intrinsics": intrinsics, "distortion_model": model, "distortion_coeffs": distortion}


def image_size(document: Document) -> tuple[float, float]:
    prefix = "" if "width" in document else "image_"
    return number(document, f"{prefix}width"), number(document, f"{prefix}height")


def transform(document: Document, key: str) -> Array:
    matrix = np.eye(4)
    values = numbers(document, key, 12, 16).reshape(-1, 4)
    matrix[: len(values)] = values
    rotation = matrix[:3, :3]
    if (
        np.abs(matrix).max() > 1e6
        or np.abs(rotation @ rotation.T - np.eye(3)).max() > 0.02
        or np.linalg.det(rotation) < 0
        or np.abs(matrix[3] - [0, 0, 0, 1]).max() > 1e-6
    ):
        raise IdekfError(f"'{key}' is not a rigid transform; give a right-handed 4x4 matrix row by row")
    matrix[:3, :3] = Rotation.from_matrix(rotation).as_matrix()
    return matrix


def first_key(document: Document, *keys: str) -> str | None:
    return next((key for key in keys if key in document), None)


def section(document: Document, key: str) -> Document:
    section = _value(document, key)
    if not isinstance(section, dict):
        raise IdekfError(f"'{key}' must hold indented 'key: value' lines")
    return section


def number(document: Document, key: str) -> float:
    return float(numbers(document, key, 1)[0])


def numbers(document: Document, key: str, *counts: int) -> Array:
    """A number, a list, a list of rows or a `data` matrix, flattened."""
    value = _value(document, key)
    try:
        values = np.array(value.get("data") if isinstance(value, dict) else value, float).ravel()
    except (ValueError, TypeError, OverflowError):
        values = np.array([np.nan])
    if not np.isfinite(values).all() or isinstance(value, bool):
        raise IdekfError(f"'{key}' must hold numbers with decimal points, not {str(value)[:60]!r}")
    if counts and len(values) not in counts:
        raise IdekfError(f"'{key}' has {len(values)} numbers, not {counts[-1]}; write decimals with a point")
    return values


def _value(document: Document, key: str) -> Any:
    if key not in document:
        raise IdekfError(f"'{key}' is missing; add it (of the keys there, {suggestion(key, map(str, document))})")
    return document[key]
