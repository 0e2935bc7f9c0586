"""The layout of the FGI Masala Stereo-Visual-Inertial Dataset 2021."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._errors import IdekfError
from ..poses import Trajectory
from ._bag import Bag
from ._types import IMAGE

_DEPTH = 4  # folders below the one named that are looked through


class Sequence(NamedTuple):
    """One flight's files."""

    name: str
    bag: Path
    poses: Path
    left: Path
    right: Path
    imu: Path


def find_sequences(folder: Path, names: list[str]) -> list[Sequence]:
    """The named flights, or all, wherever they lie in a download."""
    if not folder.is_dir():
        raise IdekfError(f"{folder}: no such folder; name the one that holds the dataset")
    files = sorted(p for depth in range(_DEPTH) for p in folder.glob("*/" * depth + "*") if not p.name.startswith("."))
    bags = {_name(p): p for p in files if p.suffix == ".bag" or (p / "metadata.yaml").is_file()}
    if not bags:
        raise IdekfError(f"{folder}: holds no bag; name the folder that holds the dataset")

    def nearest(bag: Path, what: str, candidates: list[Path]) -> Path:
        if not candidates:
            raise IdekfError(f"{folder}: no {what}; download that part of the dataset too")
        return max(candidates, key=lambda p: (len(set(p.parents) & set(bag.parents)), "truth" in p.parent.name.lower()))

    sequences = []
    for name in names or sorted(bags, key=lambda name: [part.zfill(9) for part in name.split("_")[::-1]]):
        if name not in bags:
            raise IdekfError(f"{folder}: no bag for the sequence '{name}'; choose from {', '.join(sorted(bags))}")
        poses = [p for p in files if p.suffix == ".txt" and _name(p) == name]
        sensors = [
            nearest(
                bags[name], f"{part} calibration in 'sensor parameters'", [p for p in files if _calibrates(p, part)]
            )
            for part in ("left", "right", "imu")
        ]
        sequences.append(
            Sequence(name, bags[name], nearest(bags[name], f"pose file {name}.txt in 'ground truth'", poses), *sensors)
        )
    return sequences


def posed_camera(pose_file: Path) -> Path | None:
    """For a pose file in the dataset's layout, the calibration of the camera that it describes: the left one."""
    if "truth" not in pose_file.resolve().parent.name.lower():
        return None
    return next((p for p in sorted(pose_file.resolve().parent.parent.glob("*/*")) if _calibrates(p, "left")), None)


def camera_topic(bag: Bag, side: str) -> str:
    topics = [topic for topic in bag.topics(IMAGE) if side in topic.lower()]
    if not topics:
        raise IdekfError(f"{bag.path}: no image topic of the {side} camera; is it a bag of the dataset?")
    return min(topics, key=lambda topic: "downsample" not in topic)


def cruise(poses: Trajectory) -> tuple[float, float]:
    """The times at which the climb ends and the descent begins; the latter is infinite if the poses end aloft."""
    z = poses.positions[:, 2]
    level = float(np.percentile(z, 75))
    high = np.flatnonzero(z >= level - 0.1 * (level - min(z.min(), 0.0)) - 0.5)
    steady = np.flatnonzero(np.abs(np.gradient(z, poses.times)) < 0.5)
    steady = steady[(steady >= high[0]) & (steady <= high[-1])]
    first, last = (steady[0], steady[-1]) if len(steady) > 1 else (high[0], high[-1])
    return float(poses.times[first]), np.inf if high[-1] == len(z) - 1 else float(poses.times[last])


def _name(path: Path) -> str:
    match = re.search(r"(?<!\d)\d{2,3}_\d(?!\d)", path.stem)
    return match[0] if match else path.stem


def _calibrates(path: Path, part: str) -> bool:
    return (
        path.suffix in (".yaml", ".yml") and part in (path.parent.name if path.stem == "sensor" else path.stem).lower()
    )
