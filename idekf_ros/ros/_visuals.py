"""What RViz shows. None of it is made while nobody subscribes."""

from __future__ import annotations

import array
import math
from collections import deque
from concurrent.futures import Executor, Future

import cv2
import numpy as np
from geometry_msgs.msg import Point, Point32, PolygonStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import Image
from visualization_msgs.msg import Marker, UVCoordinate

from ..alignment import side_by_side
from ..estimator import atlas_map
from ..geometry import Pose
from ..localizer import Localizer, kept_keyframes
from ..maps import Bounds, ReferenceMap
from ..sensors import Camera, Pinhole
from . import _bridge
from ._common import LATCHED, PATH_LENGTH, pose_stamped, to_stamp
from ._outputs import Pace

_SHOWN = 1500.0  # metres of a large map around the drone
_TEXTURE = 2048  # pixels a side
_MESH = 32  # cells a side


class Visuals:
    def __init__(self, node: Node, frame: str, reference: ReferenceMap, background: Executor) -> None:
        self._frame, self._map, self._background = frame, reference, background
        self._ground = node.create_publisher(Marker, "map_marker", LATCHED)
        self._path = node.create_publisher(Path, "path", 1)
        self._footprint = node.create_publisher(PolygonStamped, "footprint", 1)
        self._debug = node.create_publisher(Image, "debug_image", 1)
        self._track: deque[tuple[float, Pose]] = deque(maxlen=PATH_LENGTH)
        self._messages: dict[float, object] = {}
        self._shown: Bounds | None = None
        self._drawing: Future[None] | None = None
        self._path_pace, self._debug_pace = Pace(1.0), Pace(5.0)
        self._growth_pace, self._due = Pace(0.5), 1  # the number of keyframes at which they are next shown
        self._corners: np.ndarray | None = None

    def show_map(self, position: np.ndarray | None) -> None:
        """Publish the map to its first subscriber, and a large one anew when the drone leaves the part shown."""
        if not self._map.has_image:
            return
        whole = self._map.bounds
        x, y = whole.centre if position is None else position[:2]
        left = (
            self._shown
            and whole.span > _SHOWN
            and self._shown.grown(-100).distance(x, y) > 0
            and not whole.grown(-100).distance(x, y)
        )
        if (
            (left or not self._shown)
            and self._ground.get_subscription_count()
            and (not self._drawing or self._drawing.done())
        ):
            self._shown = area = whole if whole.span <= _SHOWN else Bounds.around(x, y, _SHOWN / 2)
            self._drawing = self._background.submit(
                lambda: self._ground.publish(map_marker(self._map, area, self._frame))
            )

    def show_growth(self, time: float, localizer: Localizer) -> None:
        """With no map, show the flight's own whenever it has grown by a fifth. RViz never frees an earlier one."""
        wanted = not self._map.has_image and self._ground.get_subscription_count() and self._growth_pace.due(time)
        if wanted and (not self._drawing or self._drawing.done()) and (kept := kept_keyframes(localizer, self._due)):
            count, frame = len(kept[0].sheets), self._frame
            seen, self._due = atlas_map(kept[0], range(count), kept[1]), math.ceil(1.2 * count)
            self._drawing = self._background.submit(lambda: self._ground.publish(map_marker(seen, seen.bounds, frame)))

    def show_pose(self, time: float, map_T_base: Pose, map_T_imu: Pose, camera: Camera) -> None:
        """Call this a few times a second, from the thread that does the image work."""
        if self._track and time < self._track[-1][0]:
            self._track.clear()
        self._track.append((time, map_T_base))
        if self._path.get_subscription_count() and self._path_pace.due(time):
            self._messages = {t: self._messages.get(t) or pose_stamped(self._frame, t, pose) for t, pose in self._track}
            path = Path(poses=list(self._messages.values()))
            path.header.frame_id, path.header.stamp = self._frame, to_stamp(time)
            self._path.publish(path)
        if self._footprint.get_subscription_count() and camera.imu_T_camera is not None:
            self._show_footprint(time, map_T_imu @ Pose.from_matrix(camera.imu_T_camera), camera)

    def show_match(self, time: float, localizer: Localizer) -> None:
        if self._debug.get_subscription_count() and self._debug_pace.due(time) and (images := localizer.preview()):
            message = _bridge.to_message(side_by_side(*images))
            message.header.frame_id, message.header.stamp = self._frame, to_stamp(time)
            self._debug.publish(message)

    def _show_footprint(self, time: float, map_T_camera: Pose, camera: Camera) -> None:
        if self._corners is None:
            self._corners = Pinhole.inside(camera, 10_000).rays[:, [0, 0, -1, -1], [0, -1, -1, 0]].T
        position, rays = map_T_camera.position, self._corners @ map_T_camera.rotation.T
        drop = max(position[2] - self._map.ground(position[0], position[1]) - 1.0, 0.0)
        message = PolygonStamped()
        message.header.frame_id, message.header.stamp = self._frame, to_stamp(time)
        corners = position + rays * drop / np.maximum(-rays[:, 2:], 0.2)
        message.polygon.points = [Point32(x=x, y=y, z=z) for x, y, z in corners.tolist()]
        self._footprint.publish(message)


def map_marker(reference: ReferenceMap, area: Bounds, frame: str) -> Marker:
    """The orthophoto draped over the surface, as a textured mesh."""
    square = Bounds(area.west, area.north - area.span, area.west + area.span, area.north)
    step = reference.resolution * 2 ** max(int(np.ceil(np.log2(area.span / _TEXTURE / reference.resolution))), 0)
    grey = reference.patch(square, step)
    shade = np.clip(np.nan_to_num(grey), 0, 255).astype(np.uint8)
    texture = np.dstack([shade, shade, shade, np.where(np.isnan(grey), 0, 255).astype(np.uint8)])

    u, v = np.meshgrid(*[np.linspace(0, 1, _MESH + 1)] * 2)
    x, y = square.west + u * len(grey) * step, square.north - v * len(grey) * step
    surface = reference.surface(square, area.span / _MESH / 2)
    z = surface.sample(x, y) if surface else np.full(x.shape, np.nan)
    z = np.nan_to_num(z, nan=float(np.nanmedian(z)) if np.isfinite(z).any() else reference.ground_height)
    corners = ((0, 0), (1, 0), (1, 1), (0, 0), (1, 1), (0, 1))  # counter-clockwise, so that it is lit from above
    vertices = [(row + down, column + across) for row, column in np.ndindex(_MESH, _MESH) for down, across in corners]

    marker = Marker(ns="map", type=Marker.TRIANGLE_LIST, frame_locked=True, texture_resource="embedded://map.png")
    marker.header.frame_id = frame
    marker.scale.x = marker.scale.y = marker.scale.z = marker.pose.orientation.w = 1.0
    marker.color.r = marker.color.g = marker.color.b = marker.color.a = 1.0
    marker.points = [Point(x=float(x[k]), y=float(y[k]), z=float(z[k])) for k in vertices]
    marker.uv_coordinates = [UVCoordinate(u=float(u[k]), v=float(v[k])) for k in vertices]
    marker.texture.format, marker.texture.data = "png", array.array("B", cv2.imencode(".png", texture)[1].tobytes())
    return marker
