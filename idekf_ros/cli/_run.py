"""Localize a bag, a video or a folder of photos, and write its trajectory, tracks, summary and report."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from pathlib import Path

from ..evaluation import labelled, run
from ..files import Setup, pose_place
from ..files.poses import Trajectory, read_trajectory
from ..files.recordings import holds_gnss, open_recording, read_fixes
from ..mapping import MapRecorder
from ..sensors import Fix
from . import _options


def declare(parser: ArgumentParser) -> None:
    _options.add_excerpt(parser, any_kind=True)
    _options.add_inputs(parser)
    _options.add_settings(parser)
    parser.add_argument(
        "--truth",
        type=Path,
        metavar="FILE",
        help="To score against afterwards: true poses, or photos or subtitles with GNSS.",
    )
    parser.add_argument("--no-report", action="store_true", help="Do not write report.html.")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="The folder to write.")
    parser.add_argument("--save-map", type=Path, metavar="DIR", help="Also write what was seen as a built map.")


def execute(args: Namespace) -> None:
    inputs, settings = _options.read_options(args)
    with ExitStack() as stack:
        recording = stack.enter_context(open_recording(args.bag, _options.selection(args, inputs, settings)))
        setup = Setup.load(inputs, settings, recording.image_topic, recording.imu_rate)
        truth: Trajectory | list[Fix] | None = None
        if args.truth and holds_gnss(args.truth):
            truth = read_fixes(args.truth, inputs.time_zone)
        elif args.truth:
            truth = read_trajectory(args.truth, pose_place(inputs, setup.map))
        recorder = stack.enter_context(MapRecorder(args.save_map, inputs)) if args.save_map else None
        summary = run(recording, setup, args.output, truth, not args.no_report, (args.truth, args.config), recorder)
    shares = ", ".join(f"{share:.1%} {status}" for status, share in summary["status_share"].items() if share)
    print(f"{summary['poses']} poses ({shares}) in {args.output}")
    if args.save_map:
        print(f"wrote map.tif, dsm.tif and preview.png in {args.save_map}")
    for label, value in labelled(summary["scores"] or {}):
        print(f"{label:24}{value}")
