"""The localizer on a companion computer: restarted if it dies, and feeding autopilot:=none|mavros|mavlink|gps."""

from launch import LaunchDescription
from launch.actions import OpaqueFunction

from idekf_ros.ros import _launch


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            *_launch.node_arguments(),
            OpaqueFunction(function=lambda context: _launch.localizer(context.launch_configurations, respawn=True)),
        ]
    )
