"""A drone flying laps, and what its IMU and camera record."""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from .._types import Array
from ..files.poses import Trajectory
from ..geometry import Pose
from ..sensors import GRAVITY, Camera, ImuNoise, ImuSample
from ._ground import Ground

EPOCH = 1_700_000_000.0
NOISE = ImuNoise(8e-3, 1e-3, 2e-4, 4e-5)
_LATENCY = 0.03  # seconds from an exposure to its arrival
_COARSE = 3  # pixels between the rays that are cast; the rest are interpolated
_REST, _CLIMB = 3.0, 10.0  # seconds of a take-off


@dataclass(frozen=True)
class Scenario:
    seconds: float = 40.0
    height: float = 60.0
    """Metres above the ground's mean."""
    lap: float = 60.0
    """Seconds."""
    radius: float = 70.0
    """Metres from the origin to the ends of the lap."""
    seed: int = 0
    width: int = 612
    camera_rate: float = 16.0
    imu_rate: float = 100.0
    stamp_lag: float = 0.0
    """Seconds by which frames are stamped late."""
    take_off: bool = False


class Frame(NamedTuple):
    stamp: float
    image: Array


class Flight:
    """Times are seconds since 1970, starting at EPOCH."""

    def __init__(self, ground: Ground, scenario: Scenario, beside: Pose | None = None) -> None:
        """`beside` moves the camera from its usual place, as for the second of a stereo pair."""
        self.ground, self.scenario = ground, scenario
        width, height = scenario.width, round(scenario.width * 512 / 612)
        # The IMU is mounted z down, as on many autopilots, so that a transform used backward would show.
        mount = Pose(
            np.array([0.1, 0.02, 0.05]), Rotation.from_euler("xyz", [1.0, -1.5, 90.0], degrees=True).as_matrix()
        )
        mount = mount @ beside if beside else mount
        self.camera = Camera(
            width,
            height,
            0.73 * width,
            0.731 * width,
            0.495 * width,
            0.48 * height,
            "radtan",
            (-0.15, 0.06, 3e-4, -2e-4),
            mount.matrix(),
        )
        self._mount, self._level = mount, float(ground.heights.values.mean())
        self._coarse = self.camera.resized(width // _COARSE, round(height * (width // _COARSE) / width))
        self._rays = self._coarse.unproject(
            np.dstack(np.indices((self._coarse.height, self._coarse.width))[::-1]).astype(float)
        ).astype(np.float32)
        self._vignette = 1 / (1 + 0.4 * (self._rays**2).sum(axis=2))
        self._grain = np.random.default_rng(scenario.seed).normal(0, 2, (2 * height, 2 * width)).astype(np.float32)
        self._pad = float(ground.heights.sample(np.array([[scenario.radius]]), np.zeros((1, 1)))[0, 0]) + 0.3

    def truth(self, times: Array | None = None) -> Trajectory:
        """The IMU's poses, by default at its samples."""
        times = EPOCH + self._imu_times() if times is None else times
        return Trajectory(times, self._position(times - EPOCH), self._attitude(times - EPOCH))

    def imu(self) -> Iterator[ImuSample]:
        rng, rate = np.random.default_rng([self.scenario.seed, 1]), self.scenario.imu_rate
        gyro_bias, accel_bias = rng.normal(0, 0.003, 3), rng.normal(0, 0.06, 3)
        all_times = self._imu_times()
        for times in np.array_split(all_times, len(all_times) // 5000 + 1):
            gyro = (self._attitude(times - 1e-3).inv() * self._attitude(times + 1e-3)).as_rotvec() / 2e-3
            accel = self._attitude(times).inv().apply(self._thrust(times))
            noise = rng.normal(size=(len(times), 2, 3)) * np.sqrt(rate)
            gyro += gyro_bias + NOISE.gyroscope_noise_density * noise[:, 0]
            accel += accel_bias + NOISE.accelerometer_noise_density * noise[:, 1]
            yield from map(ImuSample, (EPOCH + times).tolist(), gyro.tolist(), accel.tolist())

    def frames(self) -> Iterator[Frame]:
        for time in np.arange(0.043, self.scenario.seconds - 0.05, 1 / self.scenario.camera_rate):
            yield Frame(EPOCH + float(time) + self.scenario.stamp_lag, self.render(float(time)))

    def events(self) -> Iterator[ImuSample | Frame]:
        """Samples and frames in the order in which they would arrive."""
        return heapq.merge(self.imu(), self.frames(), key=arrival)

    def render(self, time: float) -> Array:
        """The frame exposed `time` seconds into the flight, with vignetting, drifting exposure and noise."""
        at = np.array([time])
        position, rotation = Pose(self._position(at)[0], self._attitude(at).as_matrix()[0]) @ self._mount
        x, y, z = position.tolist()
        world = self._rays @ rotation[:, :2].T.astype(np.float32) + rotation[:, 2].astype(np.float32)
        east, north = world[..., 0] / -world[..., 2], world[..., 1] / -world[..., 2]
        drop = np.full_like(east, max(z - self._level, 0.3))
        for _ in range(10):  # damped, so that it also settles on slopes that face the camera
            found = np.nan_to_num(self.ground.heights.sample(x + east * drop, y + north * drop), nan=self._level)
            drop += 0.65 * (np.maximum(z - found, 0.1) - drop)
        size = self.camera.width, self.camera.height
        east, north, vignette = (cv2.resize(each, size) for each in (x + east * drop, y + north * drop, self._vignette))
        light = (
            np.nan_to_num(self.ground.image.sample(east, north), nan=110.0)
            * vignette
            * np.float32(1.15 + 0.2 * np.sin(time / 3))
        )
        row, column = (round(time * prime) % side for prime, side in ((7919, size[1]), (6007, size[0])))
        return np.clip(light + self._grain[row : row + size[1], column : column + size[0]], 0, 255).astype(np.uint8)

    def _imu_times(self) -> Array:
        return np.arange(round(self.scenario.seconds * self.scenario.imu_rate)) / self.scenario.imu_rate

    def _progress(self, times: Array) -> tuple[Array, Array]:
        """The angle around the lap, and how far the climb has come, from 0 to 1."""
        if not self.scenario.take_off:
            return 2 * np.pi * times / self.scenario.lap, np.ones_like(times)
        u = np.clip((times - _REST) / _CLIMB, 0, 1)
        moving = _CLIMB * u**4 * (2.5 - 3 * u + u * u) + np.maximum(times - _REST - _CLIMB, 0)  # the climb's integral
        return 2 * np.pi * moving / self.scenario.lap, u**3 * (10 - 15 * u + 6 * u * u)

    def _position(self, times: Array) -> Array:
        (angle, climb), radius = self._progress(times), self.scenario.radius
        cruise = self._level + self.scenario.height * (1 + 0.05 * np.sin(2 * angle))
        z = self._pad + climb * (cruise - self._pad) if self.scenario.take_off else cruise
        return np.column_stack([radius * np.cos(angle), radius * (0.5 * np.sin(angle) + 0.1 * np.sin(3 * angle)), z])

    def _thrust(self, times: Array) -> Array:
        return (self._position(times - 0.02) - 2 * self._position(times) + self._position(times + 0.02)) / 0.02**2 + [
            0,
            0,
            GRAVITY,
        ]

    def _attitude(self, times: Array) -> Rotation:
        """Leaning into the acceleration, facing roughly along the lap, and rocked by gusts."""
        (angle, climb), thrust = self._progress(times), self._thrust(times)
        cycles = np.maximum(np.round(np.array([0.43, 0.31, 0.17]) * self.scenario.lap), 1)  # whole, so that laps repeat
        gusts = (
            climb[:, None]
            * [0.04, 0.05, 0.08]
            * np.sin(2 * np.pi * cycles * times[:, None] / self.scenario.lap + [0, 1, 2])
        )
        lean = Rotation.from_rotvec(np.column_stack([-thrust[:, 1], thrust[:, 0], 0 * angle]) / thrust[:, 2:])
        heading = Rotation.from_rotvec((angle + np.pi / 2)[:, None] * [0, 0, 1])
        return lean * heading * Rotation.from_rotvec(gusts) * Rotation.from_rotvec([np.pi, 0, 0])


def arrival(event: ImuSample | Frame) -> float:
    """When a recorder would receive it."""
    return event.stamp + _LATENCY if isinstance(event, Frame) else event.time
