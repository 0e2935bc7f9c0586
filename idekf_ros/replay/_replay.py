"""Driving a localizer from a recording."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Iterator

from .._errors import DamagedMapError, IdekfError
from .._types import Array
from ..files import Setup, hint_radius
from ..files.recordings import Picture, Recording
from ..integrity import INCONSISTENT
from ..localizer import Estimate, RecentFrames, Status
from ..maps import Origin
from ..sensors import Fix, ImuSample, Reading

_BAD_FRAMES = 5  # at the start of a stream, this many mean that none will do
_MOST_WARNINGS = 100
_NO_FRAME = "no frame falls within the IMU's time, or within the part that was asked for; check the stamps"
OnFrame = Callable[[Estimate, Callable[[], Array], Origin | None], None]
_log = logging.getLogger(__name__)


class Replay:
    """Iterate over it for an estimate per frame."""

    def __init__(self, recording: Recording, setup: Setup, on_frame: OnFrame | None = None) -> None:
        """`on_frame` gets each estimate with a function that decodes its frame, and the origin."""
        self._on_frame, self._pictures = on_frame, RecentFrames()
        self._recording, self.setup = recording, setup.suited_to(recording)
        self.localizer = self.setup.localizer(self.setup.mounted_camera())
        self._frame_error = ""
        self._hinted = self.setup.settings.gnss_use != "off" and not setup.inputs.initial_position
        self._wants_hint = True
        self._alarms = Counter[str]()
        self.warnings: list[str] = []
        self.file = ""
        """The name of the one that holds the latest estimate's frame."""

    def __iter__(self) -> Iterator[Estimate]:
        localizer, counts = self.localizer, self.localizer.counts
        offset = self.setup.mounted_camera().time_offset
        self._warn(*self._recording.problems, *self.setup.warnings())
        for event in self._from_start_pose():
            if isinstance(event, Picture):
                self._add_picture(event)
            elif isinstance(event, ImuSample):
                localizer.add_imu(event, predict=False)
            else:
                self._add_reading(event)
            photo = isinstance(event, Picture) and event.tags.photo
            estimates = self._update(flush=False, photo=photo)
            if photo and not estimates:  # one that cannot be decoded still gets its row
                estimates = [Estimate.unknown(event[0] + offset, 0)]
            yield from estimates
        yield from self._update(flush=True, photo=False)
        if not counts["frames_used"]:
            cause = self._frame_error or "; ".join(localizer.rig_faults)
            raise IdekfError(f"{self._recording.path}: {cause or _NO_FRAME}")
        self._warn(*self._recording.problems, *localizer.rig_faults)
        self.warnings += localizer.notices  # it has logged them itself
        self._warn(*(localizer.calibration.warnings() if localizer.calibration else ()))
        if self._alarms:
            reason, count = self._alarms.most_common(1)[0][0], self._alarms.total()
            self._warn(f"for {count} frames the covariance was widened, mostly because {reason}")

    def _add_picture(self, picture: Picture) -> None:
        self.file = picture.file
        self.localizer.add_frame(picture.stamp, picture.decode, picture.tags)
        if self._on_frame:
            self._pictures.add(picture.stamp + self.setup.mounted_camera().time_offset, picture.decode)
        if picture.fix:
            self._add_reading(picture.fix._replace(time=picture.stamp))

    def _add_reading(self, reading: Reading) -> None:
        self.localizer.add_reading(reading)
        if isinstance(reading, Fix) and self._hinted and self._wants_hint:
            self._hint(reading)

    def _hint(self, fix: Fix) -> None:
        if origin := self.setup.map.origin:
            x, y, _ = origin.to_map(fix.latitude, fix.longitude, 0.0)
            try:
                self.localizer.hint(x, y, hint_radius(fix.horizontal_sigma, self.setup.inputs))
            except IdekfError:
                self._warn(f"{self._recording.path}: its GNSS lies far outside the map, so all the map is searched")

    def _from_start_pose(self) -> Iterator[ImuSample | Picture | Reading]:
        """The events from the first IMU sample, or with no IMU the first frame, that the pose file covers."""
        start, events = self.setup.start, self._recording.events()
        if start:
            kind = ImuSample if self.setup.settings.use_imu else Picture
            first = next((event for event in events if isinstance(event, kind) and start.start_at(event[0])), None)
            if first is None:
                raise IdekfError(
                    f"{self.setup.inputs.initial_pose_file}: runs from {start.times[0]:.2f} to {start.times[-1]:.2f} "
                    "s, not when this part of the flight was recorded; use the same clock, or a file of one pose"
                )
            yield first
        yield from events

    def _update(self, flush: bool, photo: bool) -> list[Estimate]:
        while True:
            try:
                estimates = self.localizer.update(flush=flush)
                if estimates and self.localizer.reason.startswith(INCONSISTENT):
                    self._alarms[self.localizer.reason] += len(estimates)
                for estimate in estimates:
                    if self._on_frame and (decode := self._pictures.take(estimate.time)):
                        self._on_frame(estimate, decode, self.localizer.origin)
                if estimates:
                    self._warn(*self.localizer.faults)
                    self._wants_hint = estimates[-1].status != Status.TRACKING and self.localizer.trusts_gnss
                return estimates
            except DamagedMapError:
                raise
            except IdekfError as error:
                counts, self._frame_error = self.localizer.counts, str(error)
                hopeless = not photo and not counts["frames_used"] and counts["frames_invalid"] >= _BAD_FRAMES
                if hopeless or not counts["frames_invalid"]:
                    raise IdekfError(f"{self._recording.path}: {error}") from None
                if photo or counts["frames_used"]:
                    self._warn(f"left out a frame: {error}")

    def _warn(self, *texts: str) -> None:
        for text in texts:
            if text not in self.warnings and len(self.warnings) < _MOST_WARNINGS:
                self.warnings.append(text)
                _log.warning("%s", text)
