"""The `cameras.json` of OpenDroneMap and OpenSfM. Lengths are shares of the longer side, from the picture's centre."""

from __future__ import annotations

from ..._errors import IdekfError
from ._fields import Document, kalibr_keys, number

_MODELS = {
    **dict.fromkeys(["perspective", "brown", "radial", "simple_radial"], ("radtan", "k1 k2 p1 p2 k3")),
    **dict.fromkeys(["fisheye", "fisheye_opencv"], ("equidistant", "k1 k2 k3 k4")),
}


def cameras(document: Document) -> dict[str, Document] | None:
    lenses = [lens for lens in document.values() if isinstance(lens, dict) and "projection_type" in lens]
    return {f"cam{k}": _camera(lens) for k, lens in enumerate(lenses)} or None


def _camera(lens: Document) -> Document:
    if (kind := str(lens["projection_type"]).strip().lower()) not in _MODELS:
        raise IdekfError(f"the projection '{kind}' is not supported; process the survey with the brown lens model")
    model, terms = _MODELS[kind]
    width, height = number(lens, "width"), number(lens, "height")
    side, optional = max(width, height), dict.fromkeys(["c_x", "c_y", *terms.split()[1:]], 0.0) | lens
    fx, fy = (side * number(lens, "focal" if "focal" in lens else key) for key in ("focal_x", "focal_y"))
    cx, cy = (side * number(optional, key) + (size - 1) / 2 for key, size in (("c_x", width), ("c_y", height)))
    return kalibr_keys((width, height), (fx, fy, cx, cy), model, [number(optional, key) for key in terms.split()])
