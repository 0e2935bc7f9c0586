"""Run the ROS 2 node. Give its parameters and remappings after --ros-args."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace


def declare(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s --ros-args [-p NAME:=VALUE] [--params-file YAML] [-r FROM:=TO]"


def execute(args: Namespace) -> None:
    from ..ros.node import serve

    serve(args.ros_args)
