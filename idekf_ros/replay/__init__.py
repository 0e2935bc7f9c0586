"""Driving a localizer from a recording."""

from ._replay import Excerpt, Replay
