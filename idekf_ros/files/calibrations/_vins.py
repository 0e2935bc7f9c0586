"""The lens files of VINS-Mono and VINS-Fusion."""

from __future__ import annotations

from ..._errors import IdekfError
from ...sensors import Camera
from ._fields import Document, image_size, make_camera, number, section


def intrinsics(document: Document) -> Camera | None:
    if "projection_parameters" not in document:
        return None
    kind, projection = str(document.get("model_type", "PINHOLE")).upper(), section(document, "projection_parameters")
    if kind == "KANNALA_BRANDT":
        values = [number(projection, key) for key in ("mu", "mv", "u0", "v0", "k2", "k3", "k4", "k5")]
        return make_camera(image_size(document), values[:4], "equidistant", values[4:])
    if kind != "PINHOLE":
        raise IdekfError(f"the camera model '{kind}' is not supported; calibrate it as PINHOLE or KANNALA_BRANDT")
    distortion = [number(section(document, "distortion_parameters"), key) for key in ("k1", "k2", "p1", "p2")]
    values = [number(projection, key) for key in ("fx", "fy", "cx", "cy")]
    return make_camera(image_size(document), values, "radtan", distortion)
