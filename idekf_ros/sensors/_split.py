"""One IMU from a gyro and an accelerometer that report apart."""

from __future__ import annotations

from collections import deque

import numpy as np

from ._imu import ImuSample

_LONGEST_GAP = 0.25  # seconds between readings of the accelerometer that are interpolated


class ImuJoiner:
    """Gives each of the gyro's samples the specific force of its time, once the accelerometer has passed that."""

    def __init__(self) -> None:
        self._turns: deque[ImuSample] = deque(maxlen=2000)
        self._forces: deque[ImuSample] = deque(maxlen=200)

    def add(self, sample: ImuSample, is_gyro: bool) -> list[ImuSample]:
        stream, joined = self._turns if is_gyro else self._forces, []
        if stream and sample.time < stream[-1].time - _LONGEST_GAP:  # the clock has stepped back
            stream.clear()
        if not stream or sample.time > stream[-1].time:
            stream.append(sample)
        while self._turns and len(self._forces) > 1:
            turn, before, after = self._turns[0], self._forces[0], self._forces[1]
            if turn.time > after.time:
                self._forces.popleft()
                continue
            self._turns.popleft()
            if before.time <= turn.time and after.time - before.time < _LONGEST_GAP:
                share = (turn.time - before.time) / (after.time - before.time)
                joined.append(turn._replace(accel=before.accel + share * np.subtract(after.accel, before.accel)))
        return joined
