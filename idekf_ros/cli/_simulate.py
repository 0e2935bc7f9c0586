"""Render a flight over made-up ground or over an orthophoto, with its map, calibration and truth."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..files import load_map
from ..simulation import BAG_NAMES, Flight, Ground, Scenario, record_flight
from . import _options
from ._options import number


def declare(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--seconds", type=number(1, 7200), default=Scenario.seconds, metavar="S", help="The flight's length."
    )
    parser.add_argument(
        "--height", type=number(15, 200), default=Scenario.height, metavar="M", help="Above the ground."
    )
    parser.add_argument(
        "--seed", type=number(0, 2**31, int), default=0, metavar="N", help="Other ground, biases and noise."
    )
    parser.add_argument("--take-off", action="store_true", help="Start at rest on the ground.")
    parser.add_argument("--old-map", action="store_true", help="Write the map of another year.")
    parser.add_argument("--storage", choices=BAG_NAMES, default="ros1", help="The kind of bag.")
    _options.add_inputs(parser, ("map_file", "dem_file", "map_resolution", "map_crs"))
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="The folder to write.")


def execute(args: Namespace) -> None:
    inputs, side = _options.read_options(args)[0], 2 * Scenario.radius + 4 * args.height
    ground = Ground.from_map(load_map(inputs), side) if inputs.map_file else Ground.procedural(args.seed, side)
    radius = min(Scenario.radius, min(ground.image.values.shape) * ground.image.step / 5)
    flight = Flight(ground, Scenario(args.seconds, args.height, radius=radius, seed=args.seed, take_off=args.take_off))
    bag = record_flight(
        flight, args.output, args.storage, ground.aged(args.seed) if args.old_map else None, inputs.files
    )
    print(f"wrote {bag} with its map, calibration and truth")
