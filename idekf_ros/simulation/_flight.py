"""A drone flying laps, and what its IMU and camera record."""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from .._types import Array
from ..files.poses import Trajectory
from ..geometry import Pose
from ..sensors import GRAVITY, Camera, ImuNoise, ImuSample, Reading
from ._ground import Ground

EPOCH = 1_700_000_000.0
NOISE = ImuNoise(8e-3, 1e-3, 2e-4, 4e-5)
_LATENCY = 0.03  # seconds from an exposure to its arrival
_COARSE = 3  # pixels between the rays that are cast; the rest are interpolated
_ROTOR, _RECTIFIED = 41.3, 0.1  # Hz, and the share of vibration that turns into a bias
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
    gimbal: bool = False
    """The camera stays level, and follows the heading."""
    readout: float = 0.0
    """Seconds from the first row to the last."""
    exposure: float = 0.0
    """Seconds of motion blur."""
    jitter: float = 0.0
    """Seconds by which each stamp scatters."""
    focal_error: float = 0.0
    """The share by which the calibration's focal length is too long."""
    distortion_error: float = 0.0
    """Likewise for its distortion."""
    mount_error: tuple[float, ...] = (0.0, 0.0, 0.0)
    """Degrees by which it has the camera turned about the IMU's axes."""
    vibration: float = 0.0
    """m/s^2 of it on the accelerometer, which also gets a bias that comes and goes."""
    accel_gain: float = 0.0
    """The share by which the accelerometer reads too much."""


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
        turned = Rotation.from_rotvec(np.radians(scenario.mount_error)).as_matrix() @ mount.rotation
        self.calibration = replace(
            self.camera.adjusted(1 + scenario.focal_error, 0.0, 0.0),
            distortion=tuple(term * (1 + scenario.distortion_error) for term in self.camera.distortion),
            imu_T_camera=Pose(mount.position, turned).matrix(),
        )
        """What the user believes `camera` to be."""
        self._mount, self._level = mount, float(ground.heights.values.mean())
        self._highest = float(ground.heights.values.max())
        self._coarse = self.camera.resized(width // _COARSE, round(height * (width // _COARSE) / width))
        self._rays = self._coarse.unproject(
            np.dstack(np.indices((self._coarse.height, self._coarse.width))[::-1]).astype(float)
        ).astype(np.float32)
        self._vignette = 1 / (1 + 0.4 * (self._rays**2).sum(axis=2))
        self._grain = np.random.default_rng(scenario.seed).normal(0, 2, (2 * height, 2 * width)).astype(np.float32)
        self._pad = float(ground.heights.sample(np.array([[scenario.radius]]), np.zeros((1, 1)))[0, 0]) + 0.3

    def truth(self, times: Array | None = None, of_gimbal: bool = False) -> Trajectory:
        """The IMU's poses, by default at its samples; or those that it would have if it were fixed to the camera."""
        times = EPOCH + self._imu_times() if times is None else times
        return Trajectory(times, self._position(times - EPOCH), self._attitude(times - EPOCH, of_gimbal))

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
            accel = accel * (1 + self.scenario.accel_gain) + self._shaking(times)
            yield from map(ImuSample, (EPOCH + times).tolist(), gyro.tolist(), accel.tolist())

    def frames(self) -> Iterator[Frame]:
        scenario, rng = self.scenario, np.random.default_rng([self.scenario.seed, 2])
        for time in np.arange(0.043, scenario.seconds - 0.05, 1 / scenario.camera_rate).tolist():
            yield Frame(EPOCH + time + scenario.stamp_lag, self.render(time + rng.normal(0, scenario.jitter)))

    def events(self) -> Iterator[ImuSample | Frame]:
        """Samples and frames in the order in which they would arrive."""
        return heapq.merge(self.imu(), self.frames(), key=arrival)

    def render(self, time: float) -> Array:
        """The frame exposed `time` seconds into the flight, with vignetting, drifting exposure and noise."""
        size, exposure = (self.camera.width, self.camera.height), self.scenario.exposure
        moments = time + exposure * np.linspace(-0.4, 0.4, 5) if exposure else [time]
        sights = [[cv2.resize(axis, size) for axis in self._hits(moment)] for moment in moments]
        light = np.mean([np.nan_to_num(self.ground.image.sample(*sight), nan=110.0) for sight in sights], axis=0)
        if self.ground.waves:
            east, north = sights[len(sights) // 2]
            light += self.ground.waves.seen(east, north, time)
        light *= cv2.resize(self._vignette, size) * np.float32(1.15 + 0.2 * np.sin(time / 3))
        row, column = (round(time * prime) % side for prime, side in ((7919, size[1]), (6007, size[0])))
        return np.clip(light + self._grain[row : row + size[1], column : column + size[0]], 0, 255).astype(np.uint8)

    def _hits(self, time: float) -> tuple[Array, Array]:
        """East and north of where each coarse ray meets the ground, when the middle row is exposed at `time`."""
        rows = len(self._rays) if self.scenario.readout else 1
        times = time + self.scenario.readout * ((np.arange(rows) + 0.5) / rows - 0.5)
        attitudes = self._attitude(times, of_gimbal=True).as_matrix()
        x, y, z = (self._position(times) + attitudes @ self._mount.position).T[..., None].astype(np.float32)
        rotations = (attitudes @ self._mount.rotation).astype(np.float32)
        world = self._rays @ rotations[:, :, :2].transpose(0, 2, 1) + rotations[:, None, :, 2]
        east, north = np.moveaxis(world[..., :2] / np.maximum(-world[..., 2:], 0.05), -1, 0)

        def ground_at(drop: Array) -> Array:
            return np.nan_to_num(self.ground.heights.sample(x + east * drop, y + north * drop), nan=self._level)

        drop = np.maximum(z - self._level, 0.3) + np.zeros_like(east)
        if self.ground.has_walls:  # from above the roofs down to the first hit, then by bisection
            drop = np.maximum(z - self._highest, 0.3) + np.zeros_like(east)
            while (airborne := z - drop > ground_at(drop)).any():
                drop += airborne
            for step in (0.5, 0.25, 0.125, 0.0625):
                drop += np.where(z - drop > ground_at(drop), step, -step)
        else:
            for _ in range(10):  # damped, so that it also settles on slopes that face the camera
                drop += 0.65 * (np.maximum(z - ground_at(drop), 0.1) - drop)
        return x + east * drop, y + north * drop

    def _shaking(self, times: Array) -> Array:
        """The rotors' vibration swells and ebbs, and the sensor rectifies a part of it; (n, 3)."""
        phases = np.random.default_rng([self.scenario.seed, 3]).uniform(0, 2 * np.pi, (2, 3))
        strength = self.scenario.vibration * (1 + 0.5 * np.sin(times[:, None] / [2.3, 3.1, 1.7] + phases[0]))
        return strength * (np.sqrt(2) * np.sin(2 * np.pi * _ROTOR * times[:, None] + phases[1]) - _RECTIFIED)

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

    def _attitude(self, times: Array, of_gimbal: bool = False) -> Rotation:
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
        if of_gimbal and self.scenario.gimbal:
            return heading * Rotation.from_rotvec([np.pi, 0, 0])
        return lean * heading * Rotation.from_rotvec(gusts) * Rotation.from_rotvec([np.pi, 0, 0])


def arrival(event: ImuSample | Frame | Reading) -> float:
    """When a recorder would receive it."""
    return event.stamp + _LATENCY if isinstance(event, Frame) else event.time
