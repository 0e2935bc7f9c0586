"""Look for faults of the rig in a recording, and say what to change. The exit status is 1 if there is one."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

from .._errors import IdekfError
from ..evaluation import FAULT, check_map, check_sensors
from ..files import Setup, load_camera, require_mount
from ..files.calibrations import read_imu
from ..files.recordings import IMAGE, IMU, Bag
from ..replay import Excerpt
from . import _options


def declare(parser: ArgumentParser) -> None:
    _options.add_excerpt(parser)
    _options.add_inputs(parser)
    _options.add_settings(parser)


def execute(args: Namespace) -> int:
    inputs, settings = _options.read_options(args)
    if not inputs.camera_file:
        raise IdekfError("no camera calibration was given; add --camera")
    camera = require_mount(load_camera(inputs), inputs.camera_file)
    if inputs.imu_file:
        read_imu(inputs.imu_file)
    setup = Setup.load(inputs, settings) if inputs.map_file else None
    with Bag(args.bag) as bag:
        if bag.topics(IMAGE):
            excerpt = _options.excerpt_of(bag, args)
        else:  # the IMU can still be judged
            excerpt = Excerpt(bag, "", bag.topic(IMU, args.imu_topic), args.start, args.duration)
        findings = check_sensors(excerpt, camera)
        if setup and all(finding.level != FAULT for finding in findings):
            findings += check_map(excerpt, setup)
    for finding in findings:
        print(f"{finding.level:9}{finding.text}")
    return any(finding.level == FAULT for finding in findings)
