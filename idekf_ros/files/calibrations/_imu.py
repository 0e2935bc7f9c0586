"""An IMU's noise densities."""

from __future__ import annotations

from dataclasses import fields
from pathlib import Path

from ..._errors import IdekfError
from ...sensors import ImuNoise
from .._text import naming, read_yaml
from ._fields import number, section

_VINS_NOISE = ("acc_n", "gyr_n", "acc_w", "gyr_w")  # in the order of ImuNoise's fields


def read_imu(path: Path | str) -> ImuNoise:
    """Read the noise densities from a EuRoC or Masala `sensor.yaml`, a Kalibr IMU file or a VINS configuration."""
    with naming(path):
        document = read_yaml(Path(path))
        document = section(document, "imu0") if "imu0" in document else document
        keys = _VINS_NOISE if "acc_n" in document else [field.name for field in fields(ImuNoise)]
        if not any(key in document for key in keys):
            raise IdekfError("no IMU noise densities such as 'accelerometer_noise_density'; is it the IMU's file?")
        return ImuNoise(*(number(document, key) for key in keys))
