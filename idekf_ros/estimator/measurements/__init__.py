"""What corrects the state: two references that frames are aligned with, and aids that need no alignment."""

from __future__ import annotations

from collections.abc import Callable

from .._platform import Platform
from ._aid import Aid
from ._keyframe import KeyframeReference
from ._map import MapReference
from ._reference import Prediction
from ._steady import SteadyTilt
from ._still import Still
from ._tags import HeightTag, TiltTag

AIDS: tuple[Callable[[Platform], Aid], ...] = (Still, HeightTag, TiltTag, SteadyTilt)
"""Each is asked for a measurement with every frame."""
