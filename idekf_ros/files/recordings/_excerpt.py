"""The sensors of a bag."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from ...sensors import READING_TYPES, Fix, ImuSample, Reading, decode, imu_sample, reading_of, stamp_of
from ._bag import Bag
from ._recording import Optic, Picture


@dataclass(frozen=True)
class Excerpt:
    """See `Recording`. A topic is empty if it is not to be read."""

    bag: Bag
    image_topic: str
    imu_topic: str
    start: float = 0.0
    duration: float = math.inf
    problems: list[str] = field(default_factory=list)
    reading_topics: tuple[str, ...] = ()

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

    def events(self) -> Iterator[ImuSample | Picture | Reading]:
        topics = self.image_topic, self.imu_topic, *self.reading_topics
        for record in self.bag.records(topics, self.start, self.duration):
            message = self.bag.message(record)
            if record.topic == self.imu_topic:
                yield imu_sample(message)
            elif record.topic == self.image_topic:
                yield Picture(stamp_of(message), partial(decode, message), self.path.name)
            elif reading := reading_of(message):
                yield reading

    def optic(self) -> Optic | None:
        return None

    def fixes(self) -> list[Fix]:
        topics = [topic for topic in self.reading_topics if self.bag.types[topic] == READING_TYPES["gnss"]]
        records = self.bag.records(topics, self.start, self.duration)
        return [fix for record in records if isinstance(fix := reading_of(self.bag.message(record)), Fix)]
