"""Driving a localizer from a recording."""

from ..files.recordings import Excerpt
from ._replay import Replay
