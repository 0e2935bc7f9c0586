"""What RViz shows of the flight. None of it is made while nobody subscribes."""

from __future__ import annotations

from collections import deque

import numpy as np
from geometry_msgs.msg import Point, Point32, PolygonStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import Image
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from .._types import Array
from ..alignment import side_by_side
from ..files import Setup
from ..geometry import Pose
from ..localizer import Estimate, Localizer, Status
from ..maps import Bounds
from ..sensors import Camera, Pinhole
from . import _bridge
from ._common import PATH_LENGTH, pose_stamped, to_stamp
from ._outputs import Pace

_COLOURS = {Status.TRACKING: (0.3, 1.0, 0.35), Status.ODOMETRY: (1.0, 0.85, 0.1), Status.INERTIAL: (1.0, 0.55, 0.1)}
_ALARM, _OUTLINE = (1.0, 0.25, 0.25), (1.0, 0.75, 0.05)
_LETTERS, _LINE = 7.0, 0.8  # metres, for the distance at which the layout opens
_ABOVE = 2.0  # metres by which the footprint clears the surface, which RViz has only coarsely
_STEPS = 8  # along each side of the footprint


class Visuals:
    def __init__(self, node: Node, frame: str, setup: Setup) -> None:
        self._frame, self._map, self._home = frame, setup.map, np.array(setup.home)
        self._path = node.create_publisher(Path, "path", 1)
        self._footprint = node.create_publisher(PolygonStamped, "footprint", 1)
        self._markers = node.create_publisher(MarkerArray, "status_markers", 5)
        self._debug = node.create_publisher(Image, "debug_image", 1)
        self._track: deque[tuple[float, Pose]] = deque(maxlen=PATH_LENGTH)
        self._messages: dict[float, object] = {}
        self._path_pace, self._debug_pace = Pace(1.0), Pace(5.0)
        self._corners: Array | None = None

    def show_pose(self, estimate: Estimate, imu_T_base: Pose, camera: Camera) -> None:
        """Call this a few times a second, from the thread that does the image work."""
        time, map_T_imu = estimate.time, Pose(estimate.position, estimate.map_R_imu)
        self._show_path(time, map_T_imu @ imu_T_base)
        wanted = self._footprint.get_subscription_count() or self._markers.get_subscription_count()
        if not wanted or camera.imu_T_camera is None:
            return
        corners = self._footprint_corners(map_T_imu @ Pose.from_matrix(camera.imu_T_camera), camera)
        message = PolygonStamped()
        message.header.frame_id, message.header.stamp = self._frame, to_stamp(time)
        message.polygon.points = [Point32(x=x, y=y, z=z) for x, y, z in corners.tolist()]
        self._footprint.publish(message)
        sigma = np.sqrt(np.trace(estimate.covariance[:2, :2]))
        label = self._label(estimate.status, f"{estimate.status} +/-{sigma:.1f} m", estimate.position)
        self._markers.publish(MarkerArray(markers=[label, self._outline(corners)]))

    def show_no_pose(self) -> None:
        if self._markers.get_subscription_count():
            label = self._label(Status.INITIALIZING, str(Status.INITIALIZING), self._last_place())
            self._markers.publish(MarkerArray(markers=[Marker(action=Marker.DELETEALL), label]))

    def show_match(self, time: float, localizer: Localizer) -> None:
        if self._debug.get_subscription_count() and self._debug_pace.due(time) and (images := localizer.preview()):
            message = _bridge.to_message(side_by_side(*images))
            message.header.frame_id, message.header.stamp = self._frame, to_stamp(time)
            self._debug.publish(message)

    def _last_place(self) -> Array:
        return self._track[-1][1].position if self._track else self._home

    def _show_path(self, time: float, map_T_base: Pose) -> None:
        if self._track and time < self._track[-1][0]:
            self._track = deque([(time, map_T_base)], maxlen=PATH_LENGTH)
        else:
            self._track.append((time, map_T_base))
        if self._path.get_subscription_count() and self._path_pace.due(time):
            self._messages = {t: self._messages.get(t) or pose_stamped(self._frame, t, pose) for t, pose in self._track}
            path = Path(poses=list(self._messages.values()))
            path.header.frame_id, path.header.stamp = self._frame, to_stamp(time)
            self._path.publish(path)

    def _footprint_corners(self, map_T_camera: Pose, camera: Camera) -> Array:
        """On the level of the ground below; (4, 3)."""
        if self._corners is None:
            self._corners = Pinhole.inside(camera, 10_000).rays[:, [0, 0, -1, -1], [0, -1, -1, 0]].T
        position, rays = map_T_camera.position, self._corners @ map_T_camera.rotation.T
        drop = max(position[2] - self._map.ground(position[0], position[1]) - 1.0, 0.0)
        return position + rays * drop / np.maximum(-rays[:, 2:], 0.2)

    def _outline(self, corners: Array) -> Marker:
        """The footprint, draped over the surface so that no slope hides it."""
        shares = np.linspace(0, 4, 4 * _STEPS + 1)
        x, y, z = (np.interp(shares, range(4), axis, period=4) for axis in corners.T)
        area = Bounds(x.min(), y.min(), x.max(), y.max()).grown(10.0)
        if surface := self._map.surface(area, area.span / 32):
            heights = surface.sample(x[None], y[None])[0]
            z = np.where(np.isnan(heights), z, heights + _ABOVE)
        marker = self._marker("footprint", Marker.LINE_STRIP, _OUTLINE)
        marker.scale.x = _LINE
        marker.points = [Point(x=x, y=y, z=z) for x, y, z in np.column_stack([x, y, z]).tolist()]
        return marker

    def _label(self, status: Status, text: str, position: Array) -> Marker:
        marker = self._marker("status", Marker.TEXT_VIEW_FACING, _COLOURS.get(status, _ALARM))
        marker.text, marker.scale.x, marker.scale.z = text, _LETTERS / 3, _LETTERS  # x is the width of a space
        place = marker.pose.position
        place.x, place.y, place.z = (position + np.array([0.0, 0.0, 3 * _LETTERS])).tolist()
        return marker

    def _marker(self, name: str, kind: int, colour: tuple[float, float, float]) -> Marker:
        marker = Marker(ns=name, type=kind, color=ColorRGBA(r=colour[0], g=colour[1], b=colour[2], a=1.0))
        marker.header.frame_id = self._frame
        return marker
