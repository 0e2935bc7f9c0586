"""Driving a localizer from a bag."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cv2

from .._errors import DamagedMapError, IdekfError
from .._progress import progress
from ..files._bag import Bag
from ..files._output import staged
from ..files._runfiles import RUN_FILES, RunWriter
from ..files._setup import Setup
from ..files._trajectory import Trajectory
from ..localizer import Estimate, Status
from ..localizer._preview import side_by_side
from ..sensors._checkup import SensorCheck
from ..sensors._image import decode
from ..sensors._messages import imu_sample, stamp_of
from ._metrics import Run, compare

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


def run(
    excerpt: Excerpt,
    setup: Setup,
    folder: Path,
    truth: Trajectory | None = None,
    report: bool = True,
    protect: tuple[Path | str | None, ...] = (),
) -> dict[str, Any]:
    """Localize a flight into `folder`, and return the summary. `truth` is only compared with, afterwards."""
    inputs = setup.inputs
    replay, frames, pictured = Replay(excerpt, setup), excerpt.frames, False
    with staged(folder, RUN_FILES, (excerpt.bag.path, *inputs.files, *protect)) as scratch:
        with RunWriter(scratch) as writer:
            for count, estimate in enumerate(progress(replay, "frames", frames)):
                writer.add(estimate)
                if not pictured and count >= frames / 2 and estimate.status == Status.TRACKING:
                    pictured = _save_preview(replay, scratch)
        if not pictured:
            _save_preview(replay, scratch)
        posed = any(status != Status.INITIALIZING for status in writer.statuses)
        if not writer.statuses[Status.TRACKING.value]:
            reason = replay.localizer.reason or "too short a match"
            _log.warning("no frame was located on the map (last state: %s); idekf check may find the cause", reason)
        result = Run.read(scratch) if posed and (truth or report) else None
        try:
            comparison = compare(result, truth) if result and truth else None
        except IdekfError as error:  # the run itself is worth keeping
            comparison = None
            _log.warning("no scores: %s", error)
        origin = setup.map.origin
        summary = writer.summarize(
            bag=str(excerpt.bag.path),
            origin=[origin.latitude, origin.longitude, origin.height] if origin else None,
            counts=dict(sorted(replay.localizer.counts.items())),
            warnings=replay.warnings,
            scores=comparison.scores if comparison else None,
            inputs=asdict(inputs),
            settings=asdict(setup.settings),
        )
        if result and report:
            from ._report import write_report  # matplotlib takes as long to load as 200 frames to run

            write_report(scratch / "report.html", excerpt.bag.path.name, result, comparison, setup.map)
    return summary


def _save_preview(replay: Replay, folder: Path) -> bool:
    if images := replay.localizer.preview():
        (folder / "frame.png").write_bytes(cv2.imencode(".png", side_by_side(*images))[1].tobytes())
    return images is not None
