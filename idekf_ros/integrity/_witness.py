"""The map as a witness against GNSS, and the blend of the two while they agree."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import expit

from .._types import Array
from ..estimator import LATENCY, Kinematics, Settings
from ..sensors import MapFix, Readings
from ._status import GnssStatus, Health
from ._thresholds import (
    GNSS_AGREES,
    GNSS_AGREES_FOR,
    GNSS_DISAGREES,
    GNSS_DISAGREES_FOR,
    GNSS_DOUBTED,
    GNSS_LEAST_SIGMA,
    GNSS_VALIDITY,
    JUMP,
)

_PULL_TIME = 1.0  # seconds in which the pull of GNSS comes and goes
_LONGEST_GAP = 6.0  # seconds between comparisons that still count as running; photos come this far apart
_SMALLEST_GLIDE = 0.2  # m; a smaller step is a filter's everyday correction
_GLIDE_SPEED, _LONGEST_GLIDE = 1.0, 15.0  # m/s, and seconds


class Witness:
    """It sits after the filter and changes only what is published, so all that it does can be taken back."""

    def __init__(self, readings: Readings, settings: Settings) -> None:
        self._readings, self._fuses = readings, settings.gnss_use == "fuse"
        self.status = GnssStatus.NONE
        self.jumps = 0
        """How often a glide was cut short, since the pose that it began from was a spoofer's."""
        self._time, self._unlike_since = -math.inf, math.inf  # since when fixes have spoken against the verdict
        self._weighed_at = -math.inf
        self._pull = self._gap = np.zeros(3)
        self._gap_ends = self._gap_seconds = np.ones(3)

    def judge(self, time: float, pose: Kinematics, health: Health) -> None:
        """Compare the latest fix with a filter's own pose at `time`."""
        readings, target = self._readings, np.zeros(3)
        fix = readings.latest(MapFix, time, GNSS_VALIDITY)
        witnessed = fix is not None and time <= health.map_until
        if fix and witnessed:
            miss, covariance = _compare(fix, time, pose)
            sigmas = math.sqrt(miss @ np.linalg.solve(covariance, miss))
            self._weigh(fix.time, sigmas)
            if self._fuses and not readings.gnss_refused and time > health.gnss_until:
                honest = expit((GNSS_DOUBTED**2 - sigmas**2) / 2)
                target[:2] = honest * pose.covariance[:2, :2] @ np.linalg.solve(covariance, miss)
        self._pull = target + (self._pull - target) * math.exp(-max(time - self._time, 0.0) / _PULL_TIME)
        refused, self._time = fix and (readings.gnss_refused or (health.gnss_gated and not witnessed)), time
        self.status = GnssStatus.DISAGREES if refused else GnssStatus.AGREES if witnessed else GnssStatus.NONE

    def glides(self, time: float, before: Kinematics, after: Kinematics) -> bool:
        """Spread a filter's step over some seconds, if GNSS backs the pose and the step is no surprise."""
        step, readings = after.position - before.position, self._readings
        if not self._fuses or readings.gnss_refused or not readings.latest(MapFix, time, GNSS_VALIDITY):
            return False
        covariance = (before.covariance + after.covariance)[:3, :3] + GNSS_LEAST_SIGMA**2 * np.eye(3)
        if step @ np.linalg.solve(covariance, step) > GNSS_DISAGREES**2:
            self._gap = np.zeros(3)
            return False
        if math.hypot(*step) > _SMALLEST_GLIDE:
            self._gap = self._gap_at(time) - step
            self._gap_seconds = np.clip(np.abs(self._gap) / _GLIDE_SPEED, _PULL_TIME, _LONGEST_GLIDE)
            self._gap_ends = time + self._gap_seconds
        return True

    def blend(self, time: float, pose: Kinematics) -> Kinematics:
        """What to publish. GNSS never narrows its covariance, since a spoofer would then make it confidently wrong."""
        if not self._fuses:
            return pose
        gap, covariance = self._gap_at(time), pose.covariance.copy()
        covariance[:3, :3] += np.outer(gap, gap)
        return pose._replace(position=pose.position + self._pull + gap, covariance=covariance)

    def _gap_at(self, time: float) -> Array:
        return self._gap * np.clip((self._gap_ends - time) / self._gap_seconds, 0.0, 1.0)

    def _weigh(self, time: float, sigmas: float) -> None:
        refused = self._readings.gnss_refused
        unlike = sigmas < GNSS_AGREES if refused else sigmas > GNSS_DISAGREES
        if time - self._weighed_at > _LONGEST_GAP:  # what the fixes did meanwhile is not known
            self._unlike_since = math.inf
        self._weighed_at = time
        self._unlike_since = min(self._unlike_since, time) if unlike else math.inf
        if time - self._unlike_since >= (GNSS_AGREES_FOR if refused else GNSS_DISAGREES_FOR):
            self._readings.gnss_refused, self._unlike_since = not refused, math.inf
            if math.hypot(*self._gap_at(time)[:2]) > JUMP:
                self._gap, self.jumps = np.zeros(3), self.jumps + 1


def _compare(fix: MapFix, time: float, pose: Kinematics) -> tuple[Array, Array]:
    """How far a fix lies from a pose horizontally, (2,), and the covariance of that, (2, 2)."""
    ahead, velocity = fix.time - time, pose.velocity[:2]
    covariance = pose.covariance[:2, :2] + ahead**2 * pose.covariance[6:8, 6:8]
    covariance = covariance + (2 * LATENCY) ** 2 * np.outer(velocity, velocity)
    sigma = max(fix.sigmas[0], GNSS_LEAST_SIGMA)
    return fix.position[:2] - pose.position[:2] - ahead * velocity, covariance + sigma**2 * np.eye(2)
