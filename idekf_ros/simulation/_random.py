"""An endless series of flights, drawn at random from all that the simulator can render."""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..maps import ReferenceMap
from ..sensors import BaroSample, ImuSample
from ._flight import EPOCH, Flight, Frame, Scenario, arrival
from ._ground import Ground

_MAPS = {"fresh": 0.42, "old": 0.43, "none": 0.15}
_ELEVATIONS = {"none": 1 / 3, "coarse": 1 / 3, "fine": 1 / 3}
_EVENTS = {"none": 0.55, "blank": 0.15, "stuck": 0.15, "water": 0.15}
_BAROMETER_RATE = 20.0  # Hz


class Conditions(NamedTuple):
    """What sets one flight apart, in words."""

    map: str
    elevation: str
    event: str
    known_start: bool
    barometer: bool


class RandomFlight:
    """The same number always gives the same flight."""

    def __init__(self, number: int, seconds: float) -> None:
        rng = np.random.default_rng([number, 0xF11])
        age, elevation, event = (
            str(rng.choice(list(odds), p=list(odds.values()))) for odds in (_MAPS, _ELEVATIONS, _EVENTS)
        )
        known_start, barometer = (rng.random(2) < 0.5).tolist()
        if age == "none":
            elevation, known_start = "none", True
        self.conditions = Conditions(age, elevation, event, known_start, barometer)
        scenario = _scenario(rng, number, seconds)
        side = 2 * scenario.radius + 2.5 * scenario.height
        buildings = float(rng.choice([0.0, 0.0, 0.25 * scenario.height]))
        ground = Ground.procedural(number, side, max(0.25, side / 1400), rng.uniform(0.2, 1.3), buildings)
        mapped = ground.aged(number) if age == "old" else ground
        if event == "water":
            lake = rng.uniform(-0.3, 0.3) * scenario.radius, (rng.normal(0, 1.5), rng.normal(0, 1.5))
            ground, mapped = ground.flooded(*lake), mapped.flooded(*lake)
        self.flight = Flight(ground, scenario)
        self.map: ReferenceMap | None = None
        if age != "none":
            bias = rng.normal(0, 2.0)
            self.map = mapped.coarse_map(30.0, bias) if elevation == "coarse" else mapped.as_map(elevation == "fine")
        begins = EPOCH + rng.uniform(0.3, 0.6) * seconds
        self._outage = begins, begins + rng.uniform(0.05, 0.25) * seconds
        self._number = number

    def events(self) -> Iterator[ImuSample | Frame | BaroSample]:
        """In the order in which they would arrive."""
        pressures = self._pressures() if self.conditions.barometer else ()
        return heapq.merge(self.flight.imu(), self._frames(), pressures, key=arrival)

    def _frames(self) -> Iterator[Frame]:
        rng, event, last = np.random.default_rng([self._number, 1]), self.conditions.event, None
        for frame in self.flight.frames():
            if last is None or event not in ("blank", "stuck") or not self._outage[0] < frame.stamp < self._outage[1]:
                last = frame.image
                yield frame
            else:
                shown = last if event == "stuck" else np.full_like(last, 200)
                yield frame._replace(image=np.clip(shown + rng.normal(0, 1.5, shown.shape), 0, 255).astype(np.uint8))

    def _pressures(self) -> Iterator[BaroSample]:
        rng = np.random.default_rng([self._number, 2])
        truth = self.flight.truth(EPOCH + np.arange(0.01, self.flight.scenario.seconds, 1 / _BAROMETER_RATE))
        wander = rng.normal(0, 0.1 / _BAROMETER_RATE**0.5, len(truth)).cumsum()
        heights = truth.positions[:, 2] + wander + rng.normal(0, 0.25, len(truth))
        pressures = rng.uniform(99_500, 102_500) * (1 - heights / 44_330.8) ** 5.25588
        return map(BaroSample, truth.times.tolist(), pressures.tolist())


def _scenario(rng: np.random.Generator, number: int, seconds: float) -> Scenario:
    """A cheap camera with a datasheet's calibration, and an IMU on anything from a calm to a shaking airframe."""
    height = rng.uniform(30, 120)
    radius, speed = rng.uniform(0.7, 1.3) * height, rng.uniform(3, 12)
    return Scenario(
        seconds=seconds,
        height=height,
        lap=max(5 * radius / speed, 25.0),
        radius=radius,
        seed=number,
        width=306,
        camera_rate=10.0,
        stamp_lag=rng.uniform(-0.02, 0.04),
        readout=float(rng.choice([0.0, 0.015, 0.03])),
        jitter=float(rng.choice([0.0, 0.002])),
        focal_error=rng.normal(0, 0.012),
        distortion_error=rng.normal(0, 0.15),
        mount_error=tuple(rng.normal(0, 0.8, 3).tolist()),
        vibration=float(rng.choice([0.0, 0.3, 1.0, 4.0])),
        accel_gain=rng.normal(0, 0.005),
    )
