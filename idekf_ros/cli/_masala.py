"""Repeat the paper's experiment: build each map from the right camera, track with the left, and print the table."""

from __future__ import annotations

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from .._errors import IdekfError
from ..evaluation.masala import prepare, table, track
from ..evaluation.sweep import sweep
from ..files.recordings import find_sequences
from . import _options

_log = logging.getLogger(__name__)


def declare(parser: ArgumentParser) -> None:
    parser.add_argument("dataset", type=Path, help="The folder that holds the download.")
    parser.add_argument("sequences", nargs="*", metavar="SEQUENCE", help="Such as 40_2; by default all.")
    _options.add_settings(parser)
    _options.add_reading(parser)
    only = parser.add_mutually_exclusive_group()
    only.add_argument("--sweep", action="store_true", help="Run the paper's 14 accelerometer noise densities.")
    only.add_argument("--maps-only", action="store_true", help="Stop when the maps are built.")
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="The folder to write; maps are kept there."
    )


def execute(args: Namespace) -> None:
    settings = _options.read_options(args)[1]
    plans, results, failures = {}, {}, []
    for sequence in find_sequences(args.dataset, args.sequences):
        _log.info("sequence %s", sequence.name)
        try:
            plans[sequence.name] = plan = prepare(sequence, args.output, args.pose_frame, args.pose_order)
            if not (args.sweep or args.maps_only):
                results[sequence.name] = track(plan, settings, args.output / sequence.name)
        except IdekfError as error:  # one bad download should not cost the other eleven results
            failures.append(str(error))
    if args.sweep and plans:
        results = sweep(plans, settings, args.output)
    if results:
        print(table(results, settings.model))
    if failures:
        raise IdekfError(" | ".join(failures))
