"""Driving a localizer from a bag."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from .._errors import DamagedMapError, IdekfError
from ..files import Setup
from ..files.recordings import Bag
from ..localizer import Estimate
from ..sensors import SensorCheck, decode, imu_sample, stamp_of

_BAD_FRAMES = 5  # at the start of a bag, this many mean that none will do
_CHECKED_SAMPLES = 2000
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Excerpt:
    """The part of a bag to use. Seconds count from the bag's start."""

    bag: Bag
    image_topic: str
    imu_topic: str
    start: float = 0.0
    duration: float = math.inf

    @property
    def frames(self) -> int:
        """About how many there are."""
        return round(
            self.bag.count(self.image_topic) * min(self.duration, self.bag.duration - self.start) / self.bag.duration
        )

    def messages(self) -> Iterator[tuple[bool, Any]]:
        """Whether each is the IMU's, and the message."""
        for record in self.bag.records([self.image_topic, self.imu_topic], self.start, self.duration):
            yield record.topic == self.imu_topic, self.bag.message(record)


class Replay:
    """Iterate over it for an estimate per frame."""

    def __init__(self, excerpt: Excerpt, setup: Setup) -> None:
        self._excerpt, self._setup = excerpt, setup
        camera = setup.mounted_camera()
        self.localizer, self._check = setup.localizer(camera), SensorCheck(camera)
        self.warnings: list[str] = []
        self._frame_error = ""

    def __iter__(self) -> Iterator[Estimate]:
        localizer, counts = self.localizer, self.localizer.counts
        for from_imu, message in self._from_start_pose():
            if from_imu:
                sample = imu_sample(message)
                localizer.add_imu(sample)
                if counts["imu_used"] < _CHECKED_SAMPLES:
                    self._check.add_imu(sample)
            else:
                localizer.add_frame(stamp_of(message), partial(decode, message))
                if counts["imu_used"] < _CHECKED_SAMPLES:
                    self._check.add_stamp(stamp_of(message))
            yield from self._update(flush=False)
        yield from self._update(flush=True)
        if not counts["frames_used"]:
            cause = (
                self._frame_error
                or self._check.clock_fault()
                or "no frame falls within the IMU's time; check the stamps"
            )
            raise IdekfError(f"{self._excerpt.bag.path}: {cause}")
        for fault in self._check.faults():
            self._warn(fault)

    def _from_start_pose(self) -> Iterator[tuple[bool, Any]]:
        """The messages from the first IMU sample that the pose file covers."""
        start, messages = self._setup.start, self._excerpt.messages()
        if start:
            first = next((pair for pair in messages if pair[0] and start.start_at(stamp_of(pair[1]))), None)
            if first is None:
                raise IdekfError(
                    f"{self._setup.inputs.initial_pose_file}: runs from {start.times[0]:.2f} to {start.times[-1]:.2f} "
                    "s, not when this part of the bag was recorded; use the same clock, or a file of one pose"
                )
            yield first
        yield from messages

    def _update(self, flush: bool) -> list[Estimate]:
        while True:
            try:
                return self.localizer.update(flush=flush)
            except DamagedMapError:
                raise
            except IdekfError as error:
                counts, self._frame_error = self.localizer.counts, str(error)
                if not counts["frames_invalid"] or (
                    not counts["frames_used"] and counts["frames_invalid"] >= _BAD_FRAMES
                ):
                    raise IdekfError(f"{self._excerpt.bag.path}: {error}") from None
                if counts["frames_used"]:
                    self._warn(f"left out a frame: {error}")

    def _warn(self, text: str) -> None:
        if text not in self.warnings and len(self.warnings) < 20:
            self.warnings.append(text)
            _log.warning("%s", text)
