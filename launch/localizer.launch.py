"""The localizer node. Every setting is an argument; list them with --show-args."""

from launch import LaunchDescription
from launch.actions import OpaqueFunction

from idekf_ros.ros import _launch


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            *_launch.node_arguments(),
            OpaqueFunction(function=lambda context: _launch.localizer(context.launch_configurations)),
        ]
    )
