"""Every setting as a ROS parameter."""

from __future__ import annotations

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from .._settings import build, describe
from ..files import Inputs, NodeSettings
from ..localizer import Settings

_GROUPS = (Inputs, Settings, NodeSettings)
_ROS_OWN = ("qos_overrides.", "start_type_description_service")


def declare_parameters(node: Node) -> tuple[Inputs, Settings, NodeSettings]:
    """Check and describe the parameters of a node that declared whatever it was given."""
    given = {name: p.value for name, p in node.get_parameters_by_prefix("").items() if not name.startswith(_ROS_OWN)}
    given = {name: value for name, value in given.items() if value is not None}
    inputs, settings, node_settings = (
        build(Inputs, given, *_GROUPS),
        build(Settings, given, *_GROUPS),
        build(NodeSettings, given, *_GROUPS),
    )
    for group in (inputs, settings, node_settings):
        for name, about in describe(group).items():
            if node.has_parameter(name):
                node.undeclare_parameter(name)
            text, value = about.help + (f" [{about.unit}]" if about.unit else ""), getattr(group, name)
            descriptor = ParameterDescriptor(
                description=text, additional_constraints=about.allowed, read_only=True, dynamic_typing=True
            )
            node.declare_parameter(
                name, (list(value) or None) if about.lengths else value, descriptor, ignore_override=True
            )
    return inputs, settings, node_settings
