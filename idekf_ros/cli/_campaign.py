"""Test the error bound: fly random rendered flights on all cores, and hold each error against its protection level."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from .._errors import IdekfError
from ..evaluation.campaign import campaign
from . import _options
from ._options import number


def declare(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--first", type=number(0, 2**30, int), default=0, metavar="N", help="Each number is one flight of the series."
    )
    parser.add_argument("--count", type=number(1, 100_000, int), default=100, metavar="N", help="How many to fly.")
    parser.add_argument("--seconds", type=number(1, 600), default=40.0, metavar="S", help="The length of each.")
    _options.add_settings(parser)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="The folder to write.")


def execute(args: Namespace) -> None:
    settings = _options.read_options(args)[1]
    if settings.model != "se3" or not settings.senses_tilt:
        raise IdekfError("these flights test the se3 model with an IMU and a fixed camera; leave those settings alone")
    totals = campaign(range(args.first, args.first + args.count), args.seconds, settings, args.output)
    for name, value in totals.items():
        print(f"{name.replace('_', ' '):32}{'none' if value is None else value}")
    print(f"wrote flights.csv, campaign.json and protection.png in {args.output}")
