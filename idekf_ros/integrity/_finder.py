"""Searching the map while frames keep coming."""

from __future__ import annotations

import logging
import math
from concurrent.futures import Executor, Future
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..alignment import Pyramid
from ..estimator import COMPASS_SIGMA, POSITION, Frame, Rig, heading_rotation, tagged_attitude
from ..geometry import Pose, levelled, yaw_of
from ..maps import ReferenceMap
from ..search import Belief, Chunk, Mosaic, SearchPlan, Strip
from ..sensors import TIME, UP, Heading, RangeSample, vertical
from ._acceptance import Evidence, confirm
from ._thresholds import BETTER_THAN_STRIP, SIGHTING_VALIDITY
from ._tracker import Tracker

_LONGEST_SEARCH = 300  # frames; they are kept, to catch up on
FIRST_VERTICAL = 0.25  # seconds of IMU samples that give a first idea of it
_OLDEST_READING = 0.3  # seconds
_LARGE_MAP, _MANY_PLACES = 5e6, 3e7  # square metres; about two batches
_SENSED_TILT, _KNOWN_TILT, _GUESSED_TILT = 0.03, 0.07, 0.2  # radians
_PARALLAX_TIME = 0.7  # seconds
_Outcome = tuple[Pose | None, Pose | None, Pose | None]  # the last fields of a `Find`
_log = logging.getLogger(__name__)


class Find(NamedTuple):
    """The outcome of a batch of work."""

    frames: list[Frame]
    """The one that it is for, and those that have come since."""
    believed: Pose | None
    """Where the tracker then had the camera."""
    sighted: Pose | None
    """Where the strip puts it, if one place stands out."""
    matched: Pose | None
    """Where that frame alone does, if it matches there well enough to know better."""


class Finder:
    """With an `executor` the work runs there; without one, inside `update`."""

    def __init__(self, rig: Rig, executor: Executor | None, kept: ReferenceMap | None = None) -> None:
        """It searches the rig's map, or else a picture of the keyframes that a flight has `kept`."""
        self._rig, self._executor, self._is_own = rig, executor, kept is not None
        self.map, self._pinhole = kept or rig.optics.map, rig.optics.pinhole
        self.plan = SearchPlan(self._pinhole, self.map, rig.settings.min_height, rig.settings.max_height)
        self.strip, self.evidence = Strip(self._pinhole), Evidence(self._pinhole, self.map)
        self._finding: Future[_Outcome] | None = None
        self._since: list[Frame] = []
        self._strip_began, self._advised = math.inf, False

    def call_off(self, time: float) -> None:
        self._finding, self._since = None, []
        self.strip.cut()
        self.plan.satisfied(time)

    def see(self, imu: Array, frame: Frame, blank: bool, tracker: Tracker | None) -> None:
        """Add a frame to the strip."""
        if self._finding:
            self._since.append(frame)
        if blank or (self._rig.settings.use_imu and imu[-1, TIME] - imu[0, TIME] < FIRST_VERTICAL):
            self.strip.cut()
            return
        breaks = self.strip.breaks
        self.strip.add(frame.reduced.sample(), lambda: self._attitude(imu, frame, tracker))
        if self.strip.breaks != breaks:
            self.evidence, self._strip_began = Evidence(self._pinhole, self.map), frame.stamp

    def update(self, frame: Frame, image: Pyramid, tracker: Tracker | None) -> Find | None:
        """Begin a batch of work with the frame last seen if one is due, and collect one that is done."""
        mosaic = self.strip.mosaic() if not self._finding and frame.stamp >= self.plan.next_time else None
        # A place can be found at a tilt that no filter could start from. With no parallax there is no bank either.
        if mosaic and (mosaic.tilt_sigma < _KNOWN_TILT or frame.stamp - self._strip_began > _PARALLAX_TIME):
            self._begin(mosaic, frame, image, tracker)
        if not self._finding or not (self._finding.done() or len(self._since) > _LONGEST_SEARCH):
            return None
        finding, frames = self._finding, self._since
        self._finding, self._since = None, []  # first, since the search may have raised
        self.plan.rest(frames[0].stamp)
        return Find(frames, *finding.result()) if finding.done() else None

    def _begin(self, mosaic: Mosaic, frame: Frame, image: Pyramid, tracker: Tracker | None) -> None:
        rig, evidence, belief = self._rig, self.evidence, _belief(tracker, mosaic) if tracker else None
        belief = belief._replace(doubted=False) if belief and self._is_own else belief
        believed = tracker.estimator.camera.pose(frame.stamp)[0] if tracker else None
        # While the strip keeps bearing a tracker out, its leads are all that needs weighing.
        borne_out = tracker and evidence.leads and frame.stamp - tracker.record.sighted_at < SIGHTING_VALIDITY
        chunks = [] if borne_out else self._next_chunks(mosaic, frame, belief)
        hint = self.plan.hinted

        def work() -> _Outcome:
            pose = evidence.sight(mosaic, chunks, belief, hint)
            match = confirm(rig, image, pose) if pose and not (borne_out or self._is_own) else None
            return believed, pose, match.pose if match and match.correlation > BETTER_THAN_STRIP else None

        self._since = [frame]
        if self._executor:
            self._finding = self._executor.submit(work)
        else:
            self.plan.rest(frame.stamp)
            outcome, self._finding = work(), Future()
            self._finding.set_result(outcome)

    def _next_chunks(self, mosaic: Mosaic, frame: Frame, belief: Belief | None) -> list[Chunk]:
        rig, time, yaw = self._rig, frame.stamp + self._rig.camera.time_offset, None
        if heading := rig.readings.latest(Heading, time, _OLDEST_READING):
            map_R_camera = heading_rotation(heading) @ rig.imu_T_camera.rotation
            yaw = yaw_of(map_R_camera @ mosaic.strip_T_camera.rotation.T), 2.2 * COMPASS_SIGMA * (1 + rig.has_gimbal)
        below = rig.readings.latest(RangeSample, time, _OLDEST_READING)
        chunks = self.plan.next_chunks(mosaic.lead, belief, below.distance if below else frame.tags.height, yaw)
        if belief is None or belief.doubted:
            self._advise()
        return chunks

    def _advise(self) -> None:
        """Once, and only if the first batches have not been enough."""
        reference = self.map
        (west, south, east, north), long = reference.bounds, self.evidence.places > _MANY_PLACES
        if long and not (reference.index or self._advised) and (east - west) * (north - south) > _LARGE_MAP:
            self._advised = True
            _log.warning("this large map has no index; the search is faster after: idekf map index MAP")

    def _attitude(self, imu: Array, frame: Frame, tracker: Tracker | None) -> tuple[Array, float]:
        """map_R_camera with any heading, and the sigma of its tilt."""
        rig = self._rig
        if tracker and (tracker.record.ever_confirmed or self._is_own):
            estimator = tracker.estimator
            rotation, by_state = estimator.camera.mount.map_R_camera()
            sigma = math.sqrt(np.vdot(by_state[:2] @ estimator.state.covariance, by_state[:2]))
            if sigma < _GUESSED_TILT:
                return rotation, max(sigma, _SENSED_TILT)
        if rig.settings.senses_tilt:
            body = levelled(vertical(imu, frame.stamp + rig.camera.time_offset))
            return body @ rig.imu_T_camera.rotation, _SENSED_TILT if np.isfinite(imu[-1, UP]).all() else _GUESSED_TILT
        tagged = tagged_attitude(frame.tags)
        return rig.level_camera() if tagged is None else tagged, _GUESSED_TILT


def _belief(tracker: Tracker, mosaic: Mosaic) -> Belief:
    estimator, record, mount = tracker.estimator, tracker.record, tracker.estimator.camera.mount
    sigmas = np.sqrt(estimator.state.covariance.diagonal()[np.r_[POSITION, mount.attitude]])
    # A tracker that has merely left the map gives no cause to look further than its covariance.
    lost = 3 * math.hypot(*sigmas[:2]) > estimator.settings.lost_sigma
    sighted = estimator.state.time - record.sighted_at < 2 * SIGHTING_VALIDITY
    doubted = lost or not (sighted or (record.ever_confirmed and not record.contradicted))
    yaw = yaw_of(mount.map_R_camera()[0] @ mosaic.strip_T_camera.rotation.T)
    return Belief(estimator.state.mean[POSITION], estimator.clearance, yaw, sigmas, doubted)
