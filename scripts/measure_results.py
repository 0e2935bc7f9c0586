"""Render the flights of the README's figures, localize each, and print that table. Use .venv/bin/python.

It needs nothing but this project, about 1 GB of temporary disk space, and a quarter of an hour of one core.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

CHEAP = "--readout 0.03 --exposure 0.008 --jitter 0.002 --stamp-lag 0.04 --focal-error 0.025 --distortion-error -0.3"
MAP, SURFACE, START = "--map map.tif", "--dem dsm.tif", "--initial-pose-from truth.tum"


class Row(NamedTuple):
    title: str
    flight: str
    """The flags of idekf simulate."""
    run: str


ROWS = (
    Row("A fresh map with a surface model", "--seconds 40", f"{MAP} {SURFACE} {START}"),
    Row("The same with no starting pose", "--seconds 40", f"{MAP} {SURFACE}"),
    Row(
        "A rolling shutter and a datasheet calibration",
        f"--seconds 40 {CHEAP} --mount-error 1.5 -1 2",
        f"{MAP} {SURFACE} {START}",
    ),
    Row(
        "An old map of a town, with no surface model and no starting pose", "--seconds 40 --buildings 25 --old-map", MAP
    ),
    Row("No map, for two minutes of laps", "--seconds 120", START),
)


def idekf(folder: Path, arguments: str) -> None:
    done = subprocess.run([sys.executable, "-m", "idekf_ros", *arguments.split()], cwd=folder, capture_output=True)
    if done.returncode:
        sys.exit(done.stderr.decode())


def measure(row: Row, folder: Path) -> str:
    idekf(folder, f"run flight.bag --camera camera.yaml --imu imu.yaml --truth truth.tum --no-report -o run {row.run}")
    scores = json.loads((folder / "run/summary.json").read_text())["scores"]
    first = np.loadtxt(folder / "run/trajectory.tum")[0, 0] - np.loadtxt(folder / "truth.tum")[0, 0]
    cells = (
        row.title,
        f"{scores['position_rmse']:.2f}",
        "" if START in row.run else f"{first:.1f}",
        *(f"{scores[name]:.0%}" for name in ("tracking_share", "within_3_sigma")),
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="other ground, biases and noise")
    seed, rendered = parser.parse_args().seed, ""
    print(
        "| Rendered flight | RMSE (m) | First pose (s) | `tracking` | Within three sigma |",
        "| --- " * 5 + "|",
        sep="\n",
    )
    with tempfile.TemporaryDirectory() as folder:
        for row in ROWS:
            if row.flight != rendered:
                idekf(Path(folder), f"simulate {(rendered := row.flight)} --seed {seed} -o .")
            print(measure(row, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
