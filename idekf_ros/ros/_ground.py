"""The map in RViz. Each send costs RViz memory for good, so it goes out only on a change."""

from __future__ import annotations

import array
import copy
import math
from concurrent.futures import Executor, Future

import cv2
import numpy as np
from geometry_msgs.msg import Point, TransformStamped
from rclpy.node import Node
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray, UVCoordinate

from ..estimator import keyframe_map
from ..files import NodeSettings, Setup
from ..localizer import Localizer, kept_keyframes
from ..maps import Bounds, ReferenceMap
from . import _bridge
from ._common import GROUND_SUFFIX, LATCHED
from ._outputs import Pace

_SHOWN = 1500.0  # metres of a large map around the drone
_TEXTURE = 2048  # pixels a side
_MESH = 48  # cells a side
_UNSHADED = 4.0  # RViz always lights a texture; a colour this bright saturates, so that no facets show


class GroundView:
    """`map_markers` replaces the picture in one step. `map_marker` has the bare marker."""

    def __init__(self, node: Node, settings: NodeSettings, setup: Setup, background: Executor) -> None:
        self._frame, self._map, self._background = settings.map_frame, setup.map, background
        self._single = node.create_publisher(Marker, "map_marker", LATCHED)
        self._array = node.create_publisher(MarkerArray, "map_markers", LATCHED)
        self._shown: Bounds | None = None
        self._marker: Marker | None = None
        self._drawing: Future[None] | None = None
        self._growth_pace, self._due = Pace(0.5), 1  # the number of keyframes at which they are next shown
        # RViz opens on its fixed frame's origin, and its tools land on that frame's z = 0.
        self._link = TransformStamped(child_frame_id=self._frame + GROUND_SUFFIX)
        self._link.header.frame_id, self._link.transform.translation.z = self._frame, setup.home[2]
        self._send_link = _bridge.broadcaster(node, static=True) if settings.publish_tf else None
        self.show_again()

    def show_again(self) -> None:
        """RViz forgets everything when the clock steps back."""
        if self._send_link:
            self._send_link([self._link])
        if self._marker and self._is_wanted():
            self._publish(self._marker)

    def show_map(self, position: np.ndarray | None) -> None:
        """Publish the map to its first subscriber, and a large one anew when the drone leaves the part shown."""
        if not self._map.has_image:
            return
        whole = self._map.bounds
        x, y = whole.centre if position is None else position[:2]
        on_map = whole.span > _SHOWN and not whole.grown(-100).distance(x, y)
        if (not self._shown or (on_map and self._shown.grown(-100).distance(x, y))) and self._is_wanted():
            self._shown = whole if whole.span <= _SHOWN else Bounds.around(x, y, _SHOWN / 2)
            self._draw(self._map, self._shown)

    def show_growth(self, time: float, localizer: Localizer) -> None:
        """With no map, show the flight's own whenever it has grown by a fifth."""
        wanted = not self._map.has_image and self._is_wanted() and self._growth_pace.due(time)
        if wanted and (kept := kept_keyframes(localizer, self._due)):
            count = len(kept[0].keyframes)
            seen, self._due = keyframe_map(kept[0], range(count), kept[1]), math.ceil(1.2 * count)
            self._draw(seen, seen.bounds)

    def _is_wanted(self) -> bool:
        is_idle = not self._drawing or self._drawing.done()
        return is_idle and bool(self._single.get_subscription_count() or self._array.get_subscription_count())

    def _draw(self, reference: ReferenceMap, area: Bounds) -> None:
        self._drawing = self._background.submit(lambda: self._publish(map_marker(reference, area, self._frame)))

    def _publish(self, marker: Marker) -> None:
        # RViz lays a texture that comes again over the old one, which darkens it.
        clear, bright = Marker(header=marker.header, action=Marker.DELETEALL), copy.copy(marker)
        bright.color = ColorRGBA(r=_UNSHADED, g=_UNSHADED, b=_UNSHADED, a=1.0)
        self._array.publish(MarkerArray(markers=[clear, bright]))
        if self._marker:
            self._single.publish(clear)
        self._single.publish(marker)
        self._marker = marker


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

    marker = Marker(ns="map", type=Marker.TRIANGLE_LIST, texture_resource="embedded://map.png")
    marker.header.frame_id = frame
    marker.scale.x = marker.scale.y = marker.scale.z = marker.pose.orientation.w = 1.0
    marker.color.r = marker.color.g = marker.color.b = marker.color.a = 1.0
    marker.points = [Point(x=float(x[k]), y=float(y[k]), z=float(z[k])) for k in vertices]
    marker.uv_coordinates = [UVCoordinate(u=float(u[k]), v=float(v[k])) for k in vertices]
    marker.texture.format, marker.texture.data = "png", array.array("B", cv2.imencode(".png", texture)[1].tobytes())
    return marker
