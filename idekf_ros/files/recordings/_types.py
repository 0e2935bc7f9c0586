"""The message types that are read, and their definitions."""

from __future__ import annotations

import functools
from typing import Any

PX4_IMU = "px4_msgs/msg/SensorCombined"
ROS_IMU = ("sensor_msgs/msg/Imu",)
ROS_IMAGE = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
FFMPEG, FOXGLOVE = "ffmpeg_image_transport_msgs/msg/FFMPEGPacket", "foxglove_msgs/msg/CompressedVideo"
IMU, IMAGE = (*ROS_IMU, PX4_IMU), (*ROS_IMAGE, FFMPEG, FOXGLOVE)
"""ROS's own come first, and are preferred."""
PX4_READINGS = {"baro": ("px4_msgs/msg/VehicleAirData",), "gnss": ("px4_msgs/msg/SensorGps",), "range": ()}
"""Their fields change between releases, so they are read only where the bag defines them."""

# Humble's bags hold no definitions.
_FALLBACKS = {
    PX4_IMU: "uint64 timestamp; float32[3] gyro_rad; uint32 gyro_dt; int32 accelerometer_timestamp_relative; "
    "float32[3] accelerometer_m_s2; uint32 accelerometer_dt; uint8[3] flags",
    FFMPEG: "std_msgs/Header header; int32 width; int32 height; string encoding; uint64 pts; uint8 flags; "
    "bool is_bigendian; uint8[] data",
    FOXGLOVE: "builtin_interfaces/Time timestamp; string frame_id; uint8[] data; string format",
}


@functools.cache
def standard_types(ros1: bool) -> Any:
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)


def types_with(connection: Any, ros1: bool) -> Any:
    """The standard ones, and that of a bag's connection."""
    if connection.msgtype in standard_types(ros1).fielddefs:
        return standard_types(ros1)
    from rosbags.typesys import get_types_from_idl, get_types_from_msg

    store, text, found = standard_types.__wrapped__(ros1), connection.msgdef.data, dict[str, Any]()
    if text and connection.msgdef.format.name == "IDL":
        for part in filter(str.strip, text.split("=" * 80 + "\n")):
            found |= get_types_from_idl(part.partition("\n")[2] if part.startswith("IDL: ") else part)
    else:
        found = get_types_from_msg(text or _FALLBACKS[connection.msgtype].replace("; ", "\n"), connection.msgtype)
    store.register({name: fields for name, fields in found.items() if name not in store.fielddefs})
    return store
