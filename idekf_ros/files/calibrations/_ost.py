"""The ROS calibrator's `ost.txt`, and the `.ini` of `camera_calibration_parsers`."""

from __future__ import annotations

import re

from ..._errors import IdekfError
from ._fields import Document

_KEYS = {
    "width": "width",
    "height": "height",
    "camera matrix": "camera_matrix",
    "distortion": "distortion_coefficients",
    "rectification": "rectification_matrix",
    "projection": "projection_matrix",
}


def is_its(text: str) -> bool:
    return bool(re.search(r"(?im)^[ \t]*camera matrix[ \t]*$", text))


def parse(text: str) -> Document:
    """In the keys of `camera_info`. A stereo pair becomes `cam0` and `cam1`."""
    cameras: list[Document] = [{}]
    values: list[float] = []
    for number, line in enumerate(text.lower().split("\n"), 1):
        line = " ".join(re.split("[#;]", line)[0].split())
        if re.fullmatch(r"[a-z ]+", line):
            values = []
            if key := _KEYS.get(line):
                if key in cameras[-1]:
                    cameras.append({side: cameras[-1].get(side) for side in ("width", "height") if key != "width"})
                cameras[-1][key] = values
        elif not line.startswith("["):
            try:
                values += [float(word.replace(",", ".")) for word in line.split()]
            except ValueError:
                raise IdekfError(f"line {number} holds '{line[:40]}' where numbers belong; correct it") from None
    if empty := next((key for camera in cameras for key, numbers in camera.items() if not numbers), None):
        raise IdekfError(f"has no numbers for '{empty}'; add them")
    return cameras[0] if len(cameras) == 1 else {f"cam{k}": camera for k, camera in enumerate(cameras)}
