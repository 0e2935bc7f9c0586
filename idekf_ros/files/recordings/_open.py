"""Telling the kinds of recording apart."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from ..._errors import IdekfError
from ._bag import IMAGE, IMU, Bag
from ._dates import parse_zone
from ._excerpt import Excerpt
from ._photos import Photos, photos_in
from ._recording import Fix, Recording
from ._subtitles import Subtitles
from ._video import VIDEO_SUFFIXES, Video

_BAG_PARTS = ("metadata.yaml", "*.bag", "*.mcap", "*.db3")
_log = logging.getLogger(__name__)


class Selection(NamedTuple):
    """What to read of a recording."""

    image_topic: str | None = None
    imu_topic: str | None = None
    start: float = 0.0
    duration: float = math.inf
    use_imu: bool = True
    time_zone: str = "UTC"
    needs_frames: bool = True
    """If not, a bag with an IMU alone will do."""
    others: tuple[str, ...] = ()
    """Files that may lie among photos, and are none."""


@contextmanager
def open_recording(path: Path, selection: Selection) -> Iterator[Recording]:
    """A video, a folder of photos or one photo, or else a bag."""
    if not path.exists():
        raise IdekfError(f"{path}: no such bag, video or folder; check the path")
    span, zone = (selection.start, selection.duration), parse_zone(selection.time_zone)
    if path.is_file() and path.suffix.lower() in VIDEO_SUFFIXES:
        yield Video(path, zone, *span)
    elif _holds_photos(path):
        yield Photos(path, zone, *span, selection.others)
    else:
        with Bag(path) as bag:
            yield excerpt_of(bag, selection)


def excerpt_of(bag: Bag, selection: Selection) -> Excerpt:
    imu_alone = not selection.needs_frames and bag.topics(IMU) and not bag.topics(IMAGE)
    image_topic = "" if imu_alone else bag.topic(IMAGE, selection.image_topic)
    with_imu = selection.use_imu and (selection.imu_topic or bag.topics(IMU))
    imu_topic = bag.topic(IMU, selection.imu_topic) if with_imu else ""
    return Excerpt(bag, image_topic, imu_topic, selection.start, selection.duration)


def holds_gnss(path: Path) -> bool:
    """Whether it is of a kind that `read_fixes` reads: photos, subtitles, or a video beside those."""
    return path.suffix.lower() in (".srt", *VIDEO_SUFFIXES) or _holds_photos(path)


def read_fixes(path: Path, time_zone: str = "UTC") -> list[Fix]:
    if path.suffix.lower() == ".srt":
        subtitles = Subtitles(path, parse_zone(time_zone))
        fixes = subtitles.fixes()
        if subtitles.problem:
            _log.warning("%s", subtitles.problem)
    else:
        with open_recording(path, Selection(time_zone=time_zone)) as recording:
            fixes = recording.fixes()
    if not fixes:
        raise IdekfError(f"{path}: holds no GNSS position to score against")
    return fixes


def _holds_photos(path: Path) -> bool:
    is_bag = path.is_dir() and any(any(path.glob(pattern)) for pattern in _BAG_PARTS)
    return path.exists() and not is_bag and bool(photos_in(path))
