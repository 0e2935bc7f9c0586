"""ORB-SLAM's settings, in the keys of version 1.0 and in the older ones."""

from __future__ import annotations

from ..._errors import IdekfError
from ._fields import Document, first_key, kalibr_keys, number, transform


def cameras(document: Document) -> dict[str, Document] | None:
    if not (key := first_key(document, "Camera1.fx", "Camera.fx")):
        return None
    mount, baseline = first_key(document, "IMU.T_b_c1", "Tbc"), first_key(document, "Stereo.T_c1_c2", "Tlr")
    found = {"cam0": _camera(document, key.partition(".")[0])}
    if "Camera2.fx" in document:
        found["cam1"] = _camera(document, "Camera2")
    if "LEFT.K" in document:  # the older stereo settings, whose Camera is the rectified one
        found = {name: _raw(document, side) for name, side in (("cam0", "LEFT"), ("cam1", "RIGHT"))}
    if mount:
        found["cam0"]["T_imu_cam"] = imu_T_first = transform(document, mount)
        if baseline and "cam1" in found:
            found["cam1"]["T_imu_cam"] = imu_T_first @ transform(document, baseline)
    return found


def _raw(document: Document, side: str) -> Document:
    """In the keys of `camera_info`."""
    keys = {str(key).partition(".")[2]: value for key, value in document.items() if str(key).startswith(f"{side}.")}
    return keys | {"distortion_model": "radtan"}


def _camera(document: Document, prefix: str) -> Document:
    kind = str(document.get("Camera.type", "PinHole"))
    terms = {"pinhole": "k1 k2 p1 p2 k3", "kannalabrandt8": "k1 k2 k3 k4", "rectified": ""}.get(kind.lower())
    if terms is None:
        raise IdekfError(f"the camera model '{kind}' is not supported; calibrate it as PinHole or KannalaBrandt8")
    keys = [f"{prefix}.{term}" for term in terms.split()]
    if not first_key(document, *keys):  # it then takes the frames to have no distortion
        keys = []
    return kalibr_keys(
        [number(document, f"Camera.{side}") for side in ("width", "height")],
        [number(document, f"{prefix}.{term}") for term in ("fx", "fy", "cx", "cy")],
        "equidistant" if "k4" in terms else "radtan",
        [number(document, key) for k, key in enumerate(keys) if k < 4 or key in document],
    )
