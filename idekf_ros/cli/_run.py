"""Localize a recorded flight, and write its trajectory, states, summary and report."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..evaluation import labelled, run
from ..files import Setup
from ..files.poses import read_trajectory
from ..files.recordings import Bag
from . import _options


def declare(parser: ArgumentParser) -> None:
    _options.add_excerpt(parser)
    _options.add_inputs(parser)
    _options.add_settings(parser)
    parser.add_argument("--truth", type=Path, metavar="FILE", help="The IMU's true poses, to score against afterwards.")
    parser.add_argument("--no-report", action="store_true", help="Do not write report.html.")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="The folder to write.")


def execute(args: Namespace) -> None:
    inputs, settings = _options.read_options(args)
    with Bag(args.bag) as bag:
        excerpt = _options.excerpt_of(bag, args)
        truth = read_trajectory(args.truth) if args.truth else None
        summary = run(
            excerpt, Setup.load(inputs, settings), args.output, truth, not args.no_report, (args.truth, args.config)
        )
    shares = ", ".join(f"{share:.1%} {status}" for status, share in summary["status_share"].items() if share)
    print(f"{summary['poses']} poses ({shares}) in {args.output}")
    for label, value in labelled(summary["scores"] or {}):
        print(f"{label:24}{value}")
