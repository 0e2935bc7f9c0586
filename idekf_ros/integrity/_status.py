"""Verdicts on frames, and the status of a pose."""

from __future__ import annotations

import math
from enum import Enum
from typing import NamedTuple

from ..estimator import Relief

INCONSISTENT = "the sensors do not fit the model"
"""How the reason begins while the consistency monitor objects."""


class Verdict(Enum):
    """Whether a reference backs a frame. The value says why not, for people."""

    ACCEPTED = ""
    NO_FRAME = "no frame has been used yet"
    NO_START = "the planar model needs a starting pose"
    SEARCHING = "searching the map"
    NOT_FOUND = "the photo was not found on the map"
    BLANK = "the frame is blank"
    FROZEN = "the image is frozen"
    NO_VIEW = "the camera is too near the ground, or not looking at it"
    OUTSIDE = "the camera is outside the map"
    TOO_UNCERTAIN = "the pose is too uncertain to align from"
    MISMATCH = "the frame does not match the map here"
    AMBIGUOUS = "the frame matches the map in more than one place"
    NEW_GROUND = "there is no map, and the camera has not seen this ground before"
    CHANGED_GROUND = "the frame does not match what the camera saw here before"
    UNPLACED = "there is no map; waiting for GNSS, use_heading or a starting pose to place the frame, or for motion"
    GATED = "the match disagrees with the prediction"


class Status(str, Enum):
    """What backs an estimate."""

    INITIALIZING = "initializing"
    """There is no pose yet."""
    TRACKING = "tracking"
    """The map backs this pose."""
    ODOMETRY = "odometry"
    """Keyframes alone: good velocity, drifting position. Or GNSS, where that is fused."""
    INERTIAL = "inertial"
    """The IMU alone."""
    LOST = "lost"
    """Too uncertain to use, or from a starting pose that the map contradicts."""

    def __str__(self) -> str:
        return self.value


class GnssStatus(str, Enum):
    """What the map says of GNSS."""

    NONE = "none"
    """There is no fix, or nothing to compare it with."""
    AGREES = "agrees"
    DISAGREES = "disagrees"
    """It may be spoofed, and is not fused."""

    def __str__(self) -> str:
        return self.value


class Health(NamedTuple):
    """Until when each kind of measurement backs the pose, and what the latest one showed."""

    map_until: float = -math.inf
    keyframe_until: float = -math.inf
    match: float = 0.0
    time_offset: float = 0.0
    jumps: int = 0
    verdict: Verdict = Verdict.NO_FRAME
    """Of the map, on the latest frame."""
    refuted: bool = False
    """The map has contradicted the starting pose, and has never borne it out."""
    leniency: float = 1.0
    """A factor on `tracking_sigma`."""
    alarm: str = ""
    """How the innovations do not fit the covariance; empty if they do."""
    gnss_until: float = -math.inf
    gnss_gated: bool = False
    """The latest fixes did not fit the motion."""
    faults: tuple[str, ...] = ()
    """Of the sensors that the filter has dropped."""
    next_frame_by: float = -math.inf
    """The stamp up to which the IMU alone will do."""
    relief: Relief = Relief.UNTESTED
    """Of the surface model, against parallax."""

    @property
    def reason(self) -> str:
        """Why the map does not back the pose; empty if it does."""
        return f"{INCONSISTENT}: {self.alarm}" if self.alarm else self.verdict.value

    def status(self, time: float, sigma: float, tracking_sigma: float, lost_sigma: float) -> Status:
        """The status at `time` of a pose with this horizontal sigma."""
        if self.refuted or not sigma <= lost_sigma:
            return Status.LOST
        if time <= self.map_until and sigma <= self.leniency * tracking_sigma and not self.alarm:
            return Status.TRACKING
        return Status.ODOMETRY if time <= max(self.keyframe_until, self.map_until, self.gnss_until) else Status.INERTIAL
