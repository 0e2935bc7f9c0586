"""Play any bag to the localizer and watch in RViz. It ends when RViz is closed, or without RViz when the bag does."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from idekf_ros.ros import _launch


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="A ROS 1 or ROS 2 bag."),
            DeclareLaunchArgument("truth", default_value="", description="Poses to show as the true path."),
            *_launch.playback_arguments(),
            *_launch.node_arguments(rviz="true", use_sim_time="true"),
            OpaqueFunction(function=lambda context: _launch.replay(context.launch_configurations)),
        ]
    )
