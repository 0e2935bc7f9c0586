"""Publish a ROS 1 or ROS 2 bag to ROS 2 under its own topic names, with /clock. --ros-args can remap them."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..files.poses import read_trajectory
from ..files.recordings import IMAGE, IMU, Bag
from . import _options


def declare(parser: ArgumentParser) -> None:
    _options.add_excerpt(parser)
    parser.add_argument("--rate", type=_options.number(0.01, 100), default=1.0, metavar="X", help="Times real time.")
    parser.add_argument("--loop", action="store_true", help="Start again at the end.")
    parser.add_argument("--wait", action="store_true", help="Wait for a subscriber to frames and IMU, however long.")
    parser.add_argument("--no-clock", action="store_true", help="Do not publish /clock.")
    parser.add_argument("--truth", type=Path, metavar="FILE", help="Poses to publish as true_path.")
    parser.add_argument("--map-frame", default="map", metavar="NAME", help="The frame of true_path.")


def execute(args: Namespace) -> None:
    from ..ros.player import Playback, play

    with Bag(args.bag) as bag:
        topics = set(bag.types)
        for kinds, wanted in ((IMAGE, args.image_topic), (IMU, args.imu_topic)):
            if wanted:
                topics = topics - set(bag.topics(kinds)) | {bag.topic(kinds, wanted)}
        truth = read_trajectory(args.truth) if args.truth else None
        playback = Playback(
            sorted(topics), args.start, args.duration, args.rate, args.loop, args.wait, not args.no_clock
        )
        play(bag, playback, truth, args.map_frame, args.ros_args)
