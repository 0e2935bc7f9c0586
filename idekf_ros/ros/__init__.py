"""The ROS 2 front end. Its interface is the topics, services and parameters in docs/ros.md."""
