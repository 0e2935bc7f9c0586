"""Camera and IMU calibrations, recognized by their content."""

from __future__ import annotations

import logging
import re
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from .._errors import IdekfError, suggestion
from .._types import Array
from ..sensors import Camera, ImuNoise
from ._text import naming, read_yaml

_Mapping = dict[Any, Any]
_MODELS = {
    **dict.fromkeys(["radtan", "radial-tangential", "radial_tangential", "plumb_bob", "none", ""], "radtan"),
    **dict.fromkeys(["rational", "rational_polynomial"], "rational"),
    **dict.fromkeys(["equidistant", "equi", "fisheye", "kannala_brandt"], "equidistant"),
}
_VINS_NOISE = ("acc_n", "gyr_n", "acc_w", "gyr_w")  # in the order of ImuNoise's fields
_log = logging.getLogger(__name__)


def read_camera(path: Path | str, name: str = "", imu_path: Path | str | None = None) -> Camera:
    """Read a EuRoC or Masala `sensor.yaml`, a Kalibr chain, a `camera_info`, or a VINS or OpenCV file.

    `name` picks `cam0` (the default), `cam1`, ... from a file with several. `imu_path` matters for EuRoC files
    alone, which place both sensors in a body frame that need not be the IMU's.
    """
    with naming(path):
        document = _choose(read_yaml(Path(path)), name, Path(path).parent)
        camera = replace(_intrinsics(document), imu_T_camera=_mounting(document), time_offset=_shift(document))
    if imu_path and "T_BS" in document:
        with naming(imu_path):
            imu = read_yaml(Path(imu_path))
            if "T_BS" in imu:
                camera = replace(camera, imu_T_camera=np.linalg.inv(_transform(imu, "T_BS")) @ camera.imu_T_camera)
    return camera


def read_imu(path: Path | str) -> ImuNoise:
    """Read the noise densities from a EuRoC or Masala `sensor.yaml`, a Kalibr IMU file or a VINS configuration."""
    with naming(path):
        document = read_yaml(Path(path))
        document = _section(document, "imu0") if "imu0" in document else document
        keys = _VINS_NOISE if "acc_n" in document else [field.name for field in fields(ImuNoise)]
        if not any(key in document for key in keys):
            raise IdekfError("no IMU noise densities such as 'accelerometer_noise_density'; is it the IMU's file?")
        return ImuNoise(*(_number(document, key) for key in keys))


def camera_from_matrix(width: float, height: float, matrix: Array, model: str, distortion: Array) -> Camera:
    """A camera from the fields of `camera_info`; `matrix` is K, (9,)."""
    if abs(matrix[1]) > 1e-3 * abs(matrix[0]) or np.abs(matrix[[3, 6, 7, 8]] - [0, 0, 0, 1]).max() > 1e-9:
        raise IdekfError("the camera matrix is not [fx 0 cx, 0 fy cy, 0 0 1]; give it row by row, once calibrated")
    return _camera((width, height), matrix[[0, 4, 2, 5]], model, distortion)


def _camera(size: Any, intrinsics: Any, model: str, distortion: Any) -> Camera:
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


def _choose(document: _Mapping, name: str, folder: Path) -> _Mapping:
    """One camera's keys, from a file that may describe several."""
    names = sorted(match[1] for key in document if (match := re.fullmatch(r"(cam\d+)(_calib)?", str(key))))
    if name and name not in (names or ["cam0"]):
        raise IdekfError(f"has no camera '{name}'; choose from {', '.join(names or ['cam0'])}")
    if not names:
        return document
    name = name or names[0]
    if name in document:
        return _section(document, name)
    second = folder / str(document[f"{name}_calib"])
    with naming(second):
        chosen = read_yaml(second)
    borrowed = {"T_imu_cam": f"body_T_{name}", "td": "td", "estimate_extrinsic": "estimate_extrinsic"}
    return chosen | {ours: document[theirs] for ours, theirs in borrowed.items() if theirs in document}


def _intrinsics(document: _Mapping) -> Camera:
    if "intrinsics" in document:
        projection = str(document.get("camera_model", "pinhole"))
        if projection.lower() != "pinhole":
            raise IdekfError(f"the camera model '{projection}' is not supported; calibrate it as pinhole")
        model = str(document.get("distortion_model", "none"))
        key = "distortion_coeffs" if "distortion_coeffs" in document else "distortion_coefficients"
        unstated = model == "none" and not any(
            str(known).startswith("dist") for known in document.keys() - {"distortion_model"}
        )
        distortion = () if unstated else _numbers(document, key)
        if len(distortion) and "distortion_model" not in document:
            raise IdekfError("has distortion coefficients but no 'distortion_model'; add radtan or equidistant")
        return _camera(_numbers(document, "resolution", 2), _numbers(document, "intrinsics", 4), model, distortion)
    if "projection_parameters" in document:
        return _vins_intrinsics(document)
    if matrix := _first(document, "camera_matrix", "cameraMatrix", "K", "k"):
        key = _first(document, "distCoeffs", "dist_coeffs", "dist_coeff", "D", "d") or "distortion_coefficients"
        model = "equidistant" if document.get("fisheye_model") else str(document.get("distortion_model", "radtan"))
        if "distortion_model" not in document and "fisheye_model" not in document and len(_numbers(document, key)) == 4:
            _log.warning("taking four coefficients as radtan; for a fisheye, add 'distortion_model: equidistant'")
        return camera_from_matrix(*_size(document), _numbers(document, matrix, 9), model, _numbers(document, key))
    raise IdekfError("no 'intrinsics', 'camera_matrix' or 'projection_parameters'; is it the camera's file?")


def _vins_intrinsics(document: _Mapping) -> Camera:
    kind, projection = str(document.get("model_type", "PINHOLE")).upper(), _section(document, "projection_parameters")
    if kind == "KANNALA_BRANDT":
        values = [_number(projection, key) for key in ("mu", "mv", "u0", "v0", "k2", "k3", "k4", "k5")]
        return _camera(_size(document), values[:4], "equidistant", values[4:])
    if kind != "PINHOLE":
        raise IdekfError(f"the camera model '{kind}' is not supported; calibrate it as PINHOLE or KANNALA_BRANDT")
    distortion = [_number(_section(document, "distortion_parameters"), key) for key in ("k1", "k2", "p1", "p2")]
    intrinsics = [_number(projection, key) for key in ("fx", "fy", "cx", "cy")]
    return _camera(_size(document), intrinsics, "radtan", distortion)


def _size(document: _Mapping) -> tuple[float, float]:
    prefix = "" if "width" in document else "image_"
    return _number(document, f"{prefix}width"), _number(document, f"{prefix}height")


def _mounting(document: _Mapping) -> Array | None:
    """imu_T_camera from whichever keys give it; they must agree."""
    if document.get("estimate_extrinsic") == 2:  # VINS's way to say that its transform is a placeholder
        return None
    found = [_transform(document, key) for key in ("T_BS", "T_imu_cam", "body_T_cam0") if key in document]
    if "T_cam_imu" in document:
        found.append(np.linalg.inv(_transform(document, "T_cam_imu")))
    if "extrinsicRotation" in document:
        parts = _numbers(document, "extrinsicRotation", 9).reshape(3, 3), _numbers(document, "extrinsicTranslation", 3)
        found.append(_transform({"extrinsicRotation": np.column_stack(parts).tolist()}, "extrinsicRotation"))
    if any(np.abs(other - found[0]).max() > 1e-3 for other in found):
        raise IdekfError("gives the camera's mounting twice, and differently; remove the wrong transform")
    return found[0] if found else None


def _shift(document: _Mapping) -> float:
    key = _first(document, "timeshift_cam_imu", "td")
    return _number(document, key) if key else 0.0


def _transform(document: _Mapping, key: str) -> Array:
    matrix = np.eye(4)
    values = _numbers(document, key, 12, 16).reshape(-1, 4)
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


def _first(document: _Mapping, *keys: str) -> str | None:
    return next((key for key in keys if key in document), None)


def _value(document: _Mapping, key: str) -> Any:
    if key not in document:
        raise IdekfError(f"'{key}' is missing; add it (of the keys there, {suggestion(key, map(str, document))})")
    return document[key]


def _section(document: _Mapping, key: str) -> _Mapping:
    section = _value(document, key)
    if not isinstance(section, dict):
        raise IdekfError(f"'{key}' must hold indented 'key: value' lines")
    return section


def _number(document: _Mapping, key: str) -> float:
    return float(_numbers(document, key, 1)[0])


def _numbers(document: _Mapping, key: str, *counts: int) -> Array:
    """A number, a list, a list of rows or a `data` matrix, flattened."""
    value = _value(document, key)
    try:
        numbers = np.array(value.get("data") if isinstance(value, dict) else value, float).ravel()
    except (ValueError, TypeError, OverflowError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all() or isinstance(value, bool):
        raise IdekfError(f"'{key}' must hold numbers with decimal points, not {str(value)[:60]!r}")
    if counts and len(numbers) not in counts:
        raise IdekfError(f"'{key}' has {len(numbers)} numbers, not {counts[-1]}; write decimals with a point")
    return numbers
