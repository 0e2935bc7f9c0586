"""A rendered flight in the Masala layout, with that dataset's oddities."""

import heapq
from dataclasses import asdict

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from idekf_ros.geometry import Pose
from idekf_ros.simulation._flight import NOISE, Flight, arrival
from idekf_ros.simulation._record import write_bag, write_camera

from .flights import events_of, is_frame, make_flight

LEFT = make_flight(seconds=9, lap=30)


def photogrammetric_rows(poses, imu_T_camera):
    """The camera's poses with y up and z back, and omega, phi and kappa composed in the reverse order."""
    camera = poses.rotations * Rotation.from_matrix(imu_T_camera[:3, :3] * [1, -1, -1])
    stored = Rotation.from_euler("xyz", camera.as_euler("XYZ"))
    return np.column_stack(
        [poses.times, poses.positions + poses.rotations.apply(imu_T_camera[:3, 3]), stored.as_quat()]
    )


def write_dataset(folder):
    right = Flight(
        LEFT.ground, LEFT.scenario, Pose(np.array([0.3, 0, 0]), Rotation.from_rotvec([0.004, 0, 0.01]).as_matrix())
    )
    for name in ("bags", "ground truth", "sensor parameters"):
        (folder / name).mkdir(parents=True)
    for side, flight in (("left", LEFT), ("right", right)):
        write_camera(flight.camera, folder / f"sensor parameters/{side}_camera.yaml")
    (folder / "sensor parameters/imu.yaml").write_text(yaml.safe_dump(asdict(NOISE)))
    ours = (("/left/downsample_raw" if is_frame(event) else "/imu/imu/data", event) for event in events_of(LEFT))
    theirs = (("/right/downsample_raw", frame) for frame in right.frames())
    write_bag(folder / "bags/40_2.bag", heapq.merge(ours, theirs, key=lambda pair: arrival(pair[1])))

    rows = photogrammetric_rows(LEFT.truth()[5::31], LEFT.camera.imu_T_camera)
    rows[8, 1:4] += [4, 1, 4]
    np.savetxt(folder / "ground truth/40_2.txt", np.delete(rows, [14, 15, 16], axis=0), fmt=["%.2f"] + ["%.12g"] * 7)
    return folder
