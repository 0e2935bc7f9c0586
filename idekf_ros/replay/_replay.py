"""Driving a localizer from a recording."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

from .._errors import DamagedMapError, IdekfError
from .._types import Array
from ..files import Setup, hint_radius
from ..files.recordings import Picture, Recording
from ..integrity import INCONSISTENT
from ..localizer import Estimate, RecentFrames, Status
from ..maps import Origin
from ..sensors import Fix, ImuSample, Reading, SensorCheck

_BAD_FRAMES = 5  # at the start of a stream, this many mean that none will do
_CHECKED_SAMPLES = 2000
_CHECKED_FRAMES = 64  # compared with the gyro at the start
_MOST_CHECKED_FRAMES = 300  # with those for which the map is not backing the pose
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
        camera, settings = self.setup.mounted_camera(), self.setup.settings
        self.localizer = self.setup.localizer(camera)
        self._check = SensorCheck(camera, settings.camera_fixed) if settings.use_imu else None
        self._checked_frames, self._frame_error = 0, ""
        self._hinted = settings.gnss_use != "off" and not setup.inputs.initial_position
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
            check = self._check if counts["imu_used"] < _CHECKED_SAMPLES else None
            if isinstance(event, Picture):
                self._add_picture(event, check)
            elif isinstance(event, ImuSample):
                localizer.add_imu(event)
                if check:
                    check.add_imu(event)
            else:
                self._add_reading(event)
            photo = isinstance(event, Picture) and event.tags.photo
            estimates = self._update(flush=False, photo=photo)
            # A photo that cannot be decoded still gets its row.
            yield from estimates or [Estimate.unknown(event[0] + offset, 0)] * photo
        yield from self._update(flush=True, photo=False)
        if not counts["frames_used"]:
            cause = self._frame_error or (self._check and self._check.clock_fault())
            raise IdekfError(f"{self._recording.path}: {cause or _NO_FRAME}")
        self._warn(*self._recording.problems, *(self._check.faults() if self._check else ()))
        self._warn(*(localizer.calibration.warnings() if localizer.calibration else ()))
        if self._alarms:
            reason, count = self._alarms.most_common(1)[0][0], self._alarms.total()
            self._warn(f"for {count} frames the covariance was widened, mostly because {reason}")

    def _add_picture(self, picture: Picture, check: SensorCheck | None) -> None:
        localizer, decode, self.file = self.localizer, picture.decode, picture.file
        if check:
            check.add_stamp(picture.stamp)
            if self._checked_frames < (_MOST_CHECKED_FRAMES if localizer.reason else _CHECKED_FRAMES):
                self._checked_frames, decode = self._checked_frames + 1, partial(_decode_and_check, picture, check)
        localizer.add_frame(picture.stamp, decode, picture.tags)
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


def _decode_and_check(picture: Picture, check: SensorCheck) -> Array:
    image = picture.decode()
    check.add_frame(picture.stamp, image)
    return image
