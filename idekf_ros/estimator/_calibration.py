"""A camera's calibration as a flight has refined it."""

from __future__ import annotations

from typing import NamedTuple

from ..sensors import Camera

_FAR = 3.0  # prior sigmas
_SETTINGS = {
    "focal_length": "focal_sigma",
    "k1": "distortion_sigma",
    "k2": "distortion_sigma",
    "readout_time": "readout_sigma",
    "time_offset": "time_offset_sigma",
}


class Term(NamedTuple):
    """In pixels for the focal length, seconds for times, and radians about the IMU's axes for the mount's error."""

    value: float
    stated: float
    """What the calibration said."""
    sigma: float
    prior_sigma: float


class Calibration(NamedTuple):
    camera: Camera
    terms: dict[str, Term]
    """By name, those that were not held fixed."""

    def warnings(self) -> list[str]:
        """One for each term that is far outside its prior."""
        return [
            f"the calibration's {name} is far off: it says {term.stated:.4g}, the flight {term.value:.4g}; "
            f"use the refined calibration, calibrate again, or raise {_SETTINGS.get(name, 'mount_sigma')}"
            for name, term in self.terms.items()
            if abs(term.value - term.stated) > _FAR * term.prior_sigma
        ]
