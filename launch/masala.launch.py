"""Replay a sequence of the FGI Masala dataset, first building its map if need be."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from idekf_ros.ros import _launch


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("dataset", description="The folder that holds the download."),
            DeclareLaunchArgument("sequence", default_value="40_2", description="Which flight."),
            DeclareLaunchArgument("cache", default_value="~/.cache/idekf_ros", description="Where maps are kept."),
            *_launch.playback_arguments(),
            *_launch.node_arguments(rviz="true", use_sim_time="true"),
            OpaqueFunction(function=lambda context: _launch.masala(context.launch_configurations)),
        ]
    )
