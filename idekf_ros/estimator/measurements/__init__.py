"""What corrects the state: two references to align frames with, aids that need no alignment, and sensors."""

from __future__ import annotations

from collections.abc import Callable

from .._platform import Platform
from ._aid import Aid
from ._barometer import Barometer
from ._compass import COMPASS_SIGMA, Compass, heading_rotation
from ._gnss import LATENCY, Gnss
from ._keyframe import KeyframeReference
from ._map import MapReference
from ._rangefinder import Rangefinder
from ._reference import Prediction
from ._sensor import Sensor
from ._sighting import sighting_rows
from ._steady import SteadyTilt
from ._still import Still, resting_rows
from ._tags import HeightTag, TiltTag

AIDS: tuple[Callable[[Platform], Aid], ...] = (Still, HeightTag, TiltTag, SteadyTilt)
"""Each is asked for a measurement with every frame."""
SENSORS: tuple[Callable[[Platform], Sensor], ...] = (Barometer, Compass, Rangefinder)
"""These have readings of their own, so they work while the camera is blind."""
