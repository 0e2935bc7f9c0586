"""An IMU's noise densities."""

from __future__ import annotations

import math
from dataclasses import fields
from pathlib import Path

from ..._errors import IdekfError
from ...sensors import ImuNoise
from .._text import naming
from ._document import read_document
from ._fields import Document, first_key, number, numbers, section

# Each in the order of ImuNoise's fields.
_DENSITIES = (
    tuple(field.name for field in fields(ImuNoise)),
    ("IMU.NoiseAcc", "IMU.NoiseGyro", "IMU.AccWalk", "IMU.GyroWalk"),
    ("accel_noise_std", "gyro_noise_std", "accel_bias_std", "gyro_bias_std"),
)
_VINS = ("acc_n", "gyr_n", "acc_w", "gyr_w")
_USUAL_RATE = 200.0  # Hz


def read_imu(path: Path | str, rate: float | None = None) -> ImuNoise:
    """Read an IMU's noise in any of the formats of docs/input-files.md.

    VINS states it per sample, so the IMU's `rate` in Hz matters there. It defaults to the file's `rate_hz`, or 200.
    """
    with naming(path):
        document = read_document(Path(path))
        if inner := first_key(document, "imu0", "value0"):
            document = section(document, inner)
        for keys in _DENSITIES:
            if first_key(document, *keys):
                return ImuNoise(*(float(numbers(document, key, 3, 1).max()) for key in keys))
        if first_key(document, "Gyr", "Acc"):
            return _of_imu_utils(document)
        if first_key(document, *_VINS):
            return _of_vins(document, rate)
        raise IdekfError("no IMU noise densities such as 'accelerometer_noise_density'; is it the IMU's file?")


def _of_imu_utils(document: Document) -> ImuNoise:
    """Its manual calls these densities. Its later code multiplies them by the rate's root, which errs the safe way."""
    return ImuNoise(*(number(section(section(document, key[:3].title()), "avg-axis"), key) for key in _VINS))


def _of_vins(document: Document, rate: float | None) -> ImuNoise:
    """Its pre-integration gives each sample this sigma, and lets a bias change at that sigma's speed for one sample."""
    rate = number(document, "rate_hz") if "rate_hz" in document else rate or _USUAL_RATE
    if not 1 <= rate <= 1e5:
        raise IdekfError(f"{rate:g} Hz is no IMU's rate; correct 'rate_hz'")
    return ImuNoise(*(number(document, key) / math.sqrt(rate) for key in _VINS))
