"""Render a flight over made-up ground or over an orthophoto, with its map, calibration and truth."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from .._errors import IdekfError
from ..files import load_map
from ..simulation import STORAGES, Flight, Ground, Scenario, record_flight
from . import _options
from ._options import number

_FAULTS = {
    "readout": (-0.1, 0.1, "S", "A rolling shutter's time from the first row to the last."),
    "exposure": (0, 0.05, "S", "Of motion blur."),
    "jitter": (0, 0.01, "S", "The scatter of the frames' stamps."),
    "stamp_lag": (-0.5, 0.5, "S", "How late the frames are stamped."),
    "focal_error": (-0.3, 0.3, "SHARE", "By which the calibration's focal length is too long."),
    "distortion_error": (-1, 1, "SHARE", "Likewise for its distortion."),
}
_FIXED_WING = Scenario(height=200.0, lap=50.0, radius=260.0)
_PHOTO_RATE = 0.4  # Hz


def declare(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--seconds", type=number(1, 7200), default=Scenario.seconds, metavar="S", help="The flight's length."
    )
    parser.add_argument(
        "--height", type=number(15, 400), metavar="M", help="Above the ground: 60, or 200 on a fixed wing."
    )
    parser.add_argument(
        "--seed", type=number(0, 2**31, int), default=0, metavar="N", help="Other ground, biases and noise."
    )
    parser.add_argument("--take-off", action="store_true", help="Start at rest on the ground.")
    parser.add_argument("--old-map", action="store_true", help="Write the map of another year.")
    parser.add_argument(
        "--storage", choices=STORAGES, default="ros1", help="The kind of bag; or no IMU, and a video or photos."
    )
    parser.add_argument("--fixed-wing", action="store_true", help="Fly fast and high, from within a banked turn.")
    parser.add_argument("--gimbal", action="store_true", help="Keep the camera level.")
    parser.add_argument("--buildings", type=number(0, 60), default=0.0, metavar="M", help="Add some up to this tall.")
    for name, (low, high, unit, text) in _FAULTS.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=number(low, high), default=0.0, metavar=unit, help=text)
    parser.add_argument(
        "--mount-error", type=number(-20, 20), nargs=3, default=(0, 0, 0), metavar="DEG", help="Of the calibration."
    )
    _options.add_inputs(parser, ("map_file", "dem_file", "map_resolution", "map_crs"))
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="The folder to write.")


def execute(args: Namespace) -> None:
    inputs, kind = _options.read_options(args)[0], _FIXED_WING if args.fixed_wing else Scenario()
    height = args.height or kind.height
    if args.buildings and (inputs.map_file or args.buildings > 0.6 * height):
        raise IdekfError("--buildings needs made-up ground, and must stay below 0.6 of the height")
    side = 2 * kind.radius + 4 * height
    if inputs.map_file:
        ground = Ground.from_map(load_map(inputs), side)
    else:
        ground = Ground.procedural(args.seed, side, max(0.25, side / 4000), buildings=args.buildings)
    scenario = replace(
        kind,
        height=height,
        radius=min(kind.radius, min(ground.image.values.shape) * ground.image.step / 5),
        camera_rate=_PHOTO_RATE if args.storage == "photos" else kind.camera_rate,
        mount_error=tuple(args.mount_error),
        **{name: getattr(args, name) for name in ("seconds", "seed", "take_off", "gimbal", *_FAULTS)},
    )
    mapped = ground.aged(args.seed) if args.old_map else None
    path = record_flight(Flight(ground, scenario), args.output, args.storage, mapped, inputs.files)
    print(f"wrote {path} with its map, calibration and truth")
