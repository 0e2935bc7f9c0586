"""Score a trajectory against the truth. Both may be TUM, Masala, EuRoC or VINS files."""

from __future__ import annotations

import json
import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from .._errors import IdekfError
from ..evaluation import Run, compare, labelled
from ..files import RUN_FILES, load_map, naming, require_mount, staged
from ..files.calibrations import read_camera
from ..files.poses import Reading, Trajectory, Witness, find_reading, read_trajectory, without_outliers
from ..files.recordings import posed_camera
from . import _options

_log = logging.getLogger(__name__)


def declare(parser: ArgumentParser) -> None:
    parser.add_argument("estimate", type=Path, help="A run's folder or a pose file.")
    parser.add_argument("truth", type=Path, help="A pose file.")
    parser.add_argument(
        "--align",
        nargs="?",
        const="se3",
        default="none",
        choices=("none", "yaw", "se3"),
        help="Move the estimate onto the truth first.",
    )
    parser.add_argument("--json", action="store_true", help="Print one JSON object.")
    parser.add_argument("--report", type=Path, metavar="HTML", help="Also write a report.")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="Also draw the track, as PNG, PDF or SVG.")
    parser.add_argument(
        "--camera", type=Path, metavar="YAML", help="The camera, if the truth may be its pose and not the IMU's."
    )
    _options.add_reading(parser)
    _options.add_inputs(parser, ("map_file", "origin", "map_resolution", "map_crs"))


def execute(args: Namespace) -> None:
    if args.truth.is_dir():
        raise IdekfError(f"{args.truth}: is a folder; give the run first, then the file of true poses")
    run = Run.read(args.estimate)
    comparison = compare(run, _truth(args, run.trajectory), args.align)
    if np.median(np.abs(comparison.errors[:, 3])) > 0.5:
        _log.warning("the headings differ by a large angle; if the truth is a camera's pose, give --camera")
    if args.report or args.plot:
        from ..evaluation.report import track_figure, write_report

        inputs = _options.read_options(args)[0]
        reference, folder = (
            load_map(inputs) if inputs.map_file else None,
            args.estimate if args.estimate.is_dir() else args.estimate.parent,
        )
        sources = (
            args.estimate,
            args.truth,
            args.camera,
            inputs.map_file,
            *(folder / name for name in RUN_FILES if name != "report.html"),
        )
        if args.report:
            with staged(args.report.parent, [args.report.name], sources) as scratch:
                write_report(scratch / args.report.name, args.estimate.resolve().name, run, comparison, reference)
        if args.plot:
            with staged(args.plot.parent, [args.plot.name], sources) as scratch:
                if (kind := args.plot.suffix[1:].lower()) not in ("png", "pdf", "svg"):
                    raise IdekfError(f"{args.plot}: a plot's name must end in .png, .pdf or .svg")
                track_figure(run, comparison, reference).savefig(scratch / args.plot.name, format=kind, dpi=110)
    print(
        json.dumps(comparison.scores)
        if args.json
        else "\n".join(f"{label:24}{value}" for label, value in labelled(comparison.scores))
    )


def _truth(args: Namespace, estimate: Trajectory) -> Trajectory:
    """The truth as poses of the IMU. A Masala file is recognized by the calibrations beside it."""
    truth, path = read_trajectory(args.truth), args.camera or posed_camera(args.truth)
    if path is None:
        if args.pose_frame not in ("auto", "imu"):
            raise IdekfError(f"--pose-frame {args.pose_frame} needs the camera's mounting; give --camera")
        return Reading("imu", args.pose_order.replace("auto", "stored")).imu_poses(truth, np.eye(4))
    mounting = np.asarray(require_mount(read_camera(path), str(path)).imu_T_camera)
    with naming(args.truth):
        reading = find_reading(truth, Witness.from_estimate(estimate), mounting, args.pose_frame, args.pose_order)
    return without_outliers(reading.imu_poses(truth, mounting))
