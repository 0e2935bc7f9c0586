"""Frames that wait for their turn."""

from __future__ import annotations

import bisect
import math
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from .._types import Array
from ..sensors import FORWARD_JUMP, FrameTags

FILTER_LAG = 2.0
"""Seconds that the filter stays behind the IMU, for frames that are late."""
_LOOK_AHEAD = 0.05  # seconds of IMU after a frame that its update uses, so that arrival order does not matter
_FRAME_WAIT = 1.0  # seconds that a frame waits for the IMU to reach it
_MOST_WAITING = 256


class Waiting(NamedTuple):
    stamp: float
    image: Array | Callable[[], Array] | None
    """None if it is surplus to the update rate."""
    tags: FrameTags
    imu_time: float
    """Of the latest sample when the frame came."""


class FrameQueue:
    """Sorts frames, thins them to a rate, and adds to `counts` those that it drops."""

    def __init__(self, rate: float, counts: Counter[str]) -> None:
        self._period, self._counts = 1 / rate, counts
        self._frames: list[Waiting] = []
        self._latest_stamp = self._due = -math.inf
        self.needed_by = -math.inf
        """A frame is surplus too if the next will come before this stamp."""
        self.last_stamp = -math.inf
        """Of the last frame that was taken."""

    def __len__(self) -> int:
        return len(self._frames)

    def add(self, frame: Waiting) -> None:
        if not self.last_stamp < frame.stamp < math.inf or any(frame.stamp == other.stamp for other in self._frames):
            self._counts["frames_out_of_order"] += 1
            return
        self._latest_stamp = frame.stamp
        bisect.insort(self._frames, frame, key=lambda waiting: waiting.stamp)
        if len(self._frames) > _MOST_WAITING:
            self._drop("frames_overrun")

    def take(self, backlog: int | None) -> Waiting | None:
        """The oldest frame, or the oldest of the newest `backlog`."""
        while backlog and len(self._frames) > backlog:
            self._drop("frames_overrun")
        return self._pop() if self._frames else None

    def take_passed(
        self, imu_time: float, offset: float, oldest: float, backlog: int | None, flush: bool
    ) -> Waiting | None:
        """The same among those that the IMU has passed. `offset` is the frames' clock's; `oldest` is a stamp."""
        frames, now = self._frames, imu_time - offset - _LOOK_AHEAD
        while frames:
            frame = frames[0]
            if frame.stamp < max(oldest, now - 2 * FILTER_LAG) - 0.01:
                self._drop("frames_late")
            elif frame.stamp <= now:
                if backlog is None or len(frames) <= backlog or frames[backlog].stamp > now:
                    return self._pop()
                self._drop("frames_overrun")
            elif imu_time - frame.imu_time > _FRAME_WAIT and frame.stamp - now > _FRAME_WAIT / 10:
                self._drop("frames_early")
            elif not flush and self._latest_stamp - frame.stamp < _FRAME_WAIT:
                return None
            elif frame.stamp - now < FORWARD_JUMP and (flush or frame.imu_time == imu_time):
                return self._pop()  # the IMU has fallen silent, so carry on without it
            else:
                self._drop("frames_early")
        return None

    def _drop(self, cause: str) -> None:
        del self._frames[0]
        self._counts[cause] += 1

    def _pop(self) -> Waiting:
        frame = self._frames.pop(0)
        next_stamp, self.last_stamp = 2 * frame.stamp - self.last_stamp, frame.stamp
        if (frame.stamp < self._due or next_stamp <= self.needed_by) and not frame.tags.photo:
            return frame._replace(image=None)
        # Time not used is kept for the next frame, so a camera a little too fast loses only the surplus.
        self._due = max(self._due, frame.stamp - self._period) + self._period
        return frame


class RecentFrames:
    """For a front end that wants a frame again when its estimate comes."""

    def __init__(self) -> None:
        self._frames: deque[tuple[float, Callable[[], Array]]] = deque(maxlen=_MOST_WAITING // 4)

    def add(self, time: float, decode: Callable[[], Array]) -> None:
        """`time` is the frame's stamp plus the calibration's offset."""
        self._frames.append((time, decode))

    def take(self, time: float) -> Callable[[], Array] | None:
        """It forgets the earlier ones. Another thread may be adding meanwhile."""
        while (
            self._frames and abs(self._frames[0][0] - time) > 1e-6 and not 0 < self._frames[0][0] - time < FORWARD_JUMP
        ):
            self._frames.popleft()
        return self._frames.popleft()[1] if self._frames and abs(self._frames[0][0] - time) <= 1e-6 else None
