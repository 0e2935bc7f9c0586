"""Localize a bag, a video or a folder of photos, and write its trajectory, tracks, summary and report."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..evaluation import labelled, run
from ..files import Setup
from ..files.poses import Trajectory, read_trajectory
from ..files.recordings import holds_gnss, open_recording, read_fixes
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


def execute(args: Namespace) -> None:
    inputs, settings = _options.read_options(args)
    with open_recording(args.bag, _options.selection(args, inputs, settings)) as recording:
        truth: Trajectory | list[Fix] | None = None
        if args.truth:
            truth = read_fixes(args.truth, inputs.time_zone) if holds_gnss(args.truth) else read_trajectory(args.truth)
        summary = run(
            recording, Setup.load(inputs, settings), args.output, truth, not args.no_report, (args.truth, args.config)
        )
    shares = ", ".join(f"{share:.1%} {status}" for status, share in summary["status_share"].items() if share)
    print(f"{summary['poses']} poses ({shares}) in {args.output}")
    for label, value in labelled(summary["scores"] or {}):
        print(f"{label:24}{value}")
