"""A camera's calibration: its lens in whichever format, its mounting and its time shift."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._errors import IdekfError
from ..._types import Array
from ...sensors import Camera
from .._text import naming, read_yaml
from . import _kalibr, _opencv, _vins
from ._fields import Document, first_key, number, numbers, section, transform

_FORMATS = (_kalibr.intrinsics, _vins.intrinsics, _opencv.intrinsics)
"""Each returns the camera of a document, or None if that is not of its kind."""


def read_camera(path: Path | str, name: str = "", imu_path: Path | str | None = None) -> Camera:
    """Read a EuRoC or Masala `sensor.yaml`, a Kalibr chain, a `camera_info`, or a VINS or OpenCV file.

    `name` picks `cam0` (the default), `cam1`, ... from a file with several. `imu_path` matters for EuRoC files
    alone, which place both sensors in a body frame that need not be the IMU's.
    """
    with naming(path):
        document = _choose(read_yaml(Path(path)), name, Path(path).parent)
        camera = replace(_intrinsics(document), imu_T_camera=_mounting(document), time_offset=_shift(document))
        readout, sigma = (number(document, key) if key in document else 0.0 for key in ("readout_time", "focal_sigma"))
        camera = replace(camera, readout=readout, focal_sigma=sigma)
    if imu_path and "T_BS" in document:
        with naming(imu_path):
            imu = read_yaml(Path(imu_path))
            if "T_BS" in imu:
                camera = replace(camera, imu_T_camera=np.linalg.inv(transform(imu, "T_BS")) @ camera.imu_T_camera)
    return camera


def _choose(document: Document, name: str, folder: Path) -> Document:
    """One camera's keys, from a file that may describe several."""
    names = sorted(match[1] for key in document if (match := re.fullmatch(r"(cam\d+)(_calib)?", str(key))))
    if name and name not in (names or ["cam0"]):
        raise IdekfError(f"has no camera '{name}'; choose from {', '.join(names or ['cam0'])}")
    if not names:
        return document
    name = name or names[0]
    if name in document:
        return section(document, name)
    second = folder / str(document[f"{name}_calib"])
    with naming(second):
        chosen = read_yaml(second)
    borrowed = {"T_imu_cam": f"body_T_{name}", "td": "td", "estimate_extrinsic": "estimate_extrinsic"}
    return chosen | {ours: document[theirs] for ours, theirs in borrowed.items() if theirs in document}


def _intrinsics(document: Document) -> Camera:
    for read in _FORMATS:
        if camera := read(document):
            return camera
    raise IdekfError("no 'intrinsics', 'camera_matrix' or 'projection_parameters'; is it the camera's file?")


def _mounting(document: Document) -> Array | None:
    """imu_T_camera from whichever keys give it; they must agree."""
    if document.get("estimate_extrinsic") == 2:  # VINS's way to say that its transform is a placeholder
        return None
    found = [transform(document, key) for key in ("T_BS", "T_imu_cam", "body_T_cam0") if key in document]
    if "T_cam_imu" in document:
        found.append(np.linalg.inv(transform(document, "T_cam_imu")))
    if "extrinsicRotation" in document:
        parts = numbers(document, "extrinsicRotation", 9).reshape(3, 3), numbers(document, "extrinsicTranslation", 3)
        found.append(transform({"extrinsicRotation": np.column_stack(parts).tolist()}, "extrinsicRotation"))
    if any(np.abs(other - found[0]).max() > 1e-3 for other in found):
        raise IdekfError("gives the camera's mounting twice, and differently; remove the wrong transform")
    return found[0] if found else None


def _shift(document: Document) -> float:
    key = first_key(document, "timeshift_cam_imu", "td")
    return number(document, key) if key else 0.0
