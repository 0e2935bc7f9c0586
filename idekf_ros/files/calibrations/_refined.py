"""The calibration that a run hands back."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterable
from pathlib import Path

import yaml

from ...estimator import Calibration

_NAMES = ("camera.yaml", "camera-refined.yaml")


def refined_name(folder: Path, inputs: Iterable[Path | str | None]) -> str:
    """`camera.yaml`, unless the folder has one that is an input, or that the user wrote or edited."""
    sources = [Path(path) for path in inputs if path and Path(path).exists()]

    def is_free(path: Path) -> bool:
        if not path.exists():
            return True
        if not path.is_file() or any(map(path.samefile, sources)):
            return False
        mark, _, body = path.read_bytes().partition(b"\n")
        return mark == _mark(body)

    names = itertools.chain(_NAMES, (f"camera-refined-{k}.yaml" for k in itertools.count(2)))
    return next(name for name in names if is_free(folder / name))


def write_refined(calibration: Calibration, path: Path) -> None:
    """In Kalibr's keys, which `read_camera` takes back."""
    camera = calibration.camera
    document = {
        "camera_model": "pinhole",
        "resolution": [camera.width, camera.height],
        "intrinsics": [float(value) for value in (camera.fx, camera.fy, camera.cx, camera.cy)],
        "distortion_model": camera.model,
        "distortion_coeffs": [float(value) for value in camera.distortion],
        "timeshift_cam_imu": camera.time_offset,
        "readout_time": camera.readout,
        "focal_sigma": camera.focal_sigma,
    }
    if camera.flip:
        document["flip"] = camera.flip
    if camera.imu_T_camera is not None:
        document["T_imu_cam"] = camera.imu_T_camera.tolist()
    sigmas = ", ".join(f"{name} {term.sigma:.2g}" for name, term in calibration.terms.items())
    text = yaml.safe_dump(document, default_flow_style=None, sort_keys=False, width=200)
    body = f"# Sigmas: {sigmas or 'all was held fixed'}\n{text}".encode()
    path.write_bytes(_mark(body) + b"\n" + body)


def _mark(body: bytes) -> bytes:
    return (
        f"# Refined in flight by idekf_ros. Checksum {zlib.crc32(body):08x}: once edited, no run replaces it.".encode()
    )
