"""Predict one second ahead on a real IMU, from its true state, and print the errors.

Usage: .venv/bin/python scripts/check_imu_prediction.py IMU_CSV TRUTH_CSV, both in EuRoC's format.
"""

from __future__ import annotations

import itertools
import sys
from dataclasses import astuple

import numpy as np
from scipy.spatial.transform import Rotation

from idekf_ros.estimator import POSITION, VELOCITY
from idekf_ros.estimator.motion._strapdown import integrate
from idekf_ros.sensors import ImuNoise
from idekf_ros.sensors._imu import GRAVITY, between


def main(imu_path: str, truth_path: str) -> None:
    imu, truth = (np.loadtxt(path, delimiter=",") for path in (imu_path, truth_path))
    imu[:, 0], truth[:, 0] = imu[:, 0] / 1e9, truth[:, 0] / 1e9
    truth = truth[truth[:, 0] <= imu[-1, 0]]
    truth = truth[:: round(1 / np.median(np.diff(truth[:, 0])))]
    attitudes, constants = Rotation.from_quat(truth[:, [5, 6, 7, 4]]), np.array([*astuple(ImuNoise()), GRAVITY])
    errors = []
    for k, (start, end) in enumerate(itertools.pairwise(truth)):
        mean, rows = np.concatenate([start[1:4], np.zeros(3), start[8:17]]), between(imu, start[0], end[0])
        mean, rotation, _, _ = integrate(rows, start[0], end[0], mean, attitudes[k].as_matrix(), np.eye(15), constants)
        turn = np.degrees((Rotation.from_matrix(rotation) * attitudes[k + 1].inv()).magnitude())
        errors.append((np.linalg.norm(mean[POSITION] - end[1:4]), np.linalg.norm(mean[VELOCITY] - end[8:11]), turn))
    print(f"{len(errors)} predictions")
    for name, column in zip(("position (m)", "velocity (m/s)", "attitude (deg)"), np.transpose(errors), strict=True):
        print(f"{name:16}RMS {np.sqrt(np.mean(column**2)):.3f}, largest {column.max():.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
