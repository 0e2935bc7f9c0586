"""A list of intrinsics, as Kalibr, OpenVINS, EuRoC and Masala have it."""

from __future__ import annotations

from ..._errors import IdekfError
from ...sensors import Camera
from ._fields import Document, make_camera, numbers


def intrinsics(document: Document) -> Camera | None:
    if "intrinsics" not in document:
        return None
    projection = str(document.get("camera_model", "pinhole"))
    if projection.lower() != "pinhole":
        raise IdekfError(f"the camera model '{projection}' is not supported; calibrate it as pinhole")
    model = str(document.get("distortion_model", "none"))
    key = "distortion_coeffs" if "distortion_coeffs" in document else "distortion_coefficients"
    stated = model != "none" or any(str(known).startswith("dist") for known in document.keys() - {"distortion_model"})
    distortion = numbers(document, key) if stated else ()
    if len(distortion) and "distortion_model" not in document:
        raise IdekfError("has distortion coefficients but no 'distortion_model'; add radtan or equidistant")
    return make_camera(numbers(document, "resolution", 2), numbers(document, "intrinsics", 4), model, distortion)
