"""The camera and the IMU of a bag."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from ...sensors import ImuSample, decode, imu_sample, stamp_of
from ._bag import Bag
from ._recording import Fix, Optic, Picture


@dataclass(frozen=True)
class Excerpt:
    """See `Recording`. A topic is empty if it is not to be read."""

    bag: Bag
    image_topic: str
    imu_topic: str
    start: float = 0.0
    duration: float = math.inf
    problems: list[str] = field(default_factory=list)

    @property
    def path(self) -> Path:
        return self.bag.path

    @property
    def has_imu(self) -> bool:
        return bool(self.imu_topic)

    @property
    def frames(self) -> int:
        share = min(self.duration, self.bag.duration - self.start) / self.bag.duration
        return round(self.bag.count(self.image_topic) * share)

    def events(self) -> Iterator[ImuSample | Picture]:
        for record in self.bag.records([self.image_topic, self.imu_topic], self.start, self.duration):
            message = self.bag.message(record)
            if record.topic == self.imu_topic:
                yield imu_sample(message)
            else:
                yield Picture(stamp_of(message), partial(decode, message), self.path.name)

    def optic(self) -> Optic | None:
        return None

    def fixes(self) -> list[Fix]:
        return []
