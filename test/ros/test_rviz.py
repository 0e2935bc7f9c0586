"""The shipped layout against what is really published."""

import importlib

import cv2
import numpy as np
import pytest
import yaml

pytest.importorskip("rclpy", reason="ROS 2 is not installed")
TFMessage = pytest.importorskip("tf2_msgs.msg", reason="tf2_msgs is not built").TFMessage

from geometry_msgs.msg import PolygonStamped
from nav_msgs.msg import Path
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from visualization_msgs.msg import Marker, MarkerArray

from idekf_ros.ros._common import LATCHED, PATH_LENGTH

from ..flights import make_flight
from ..test_docs import ROOT
from .test_node import REMAP

TYPES = {
    "MarkerArray": "visualization_msgs.MarkerArray",
    "Path": "nav_msgs.Path",
    "Odometry": "nav_msgs.Odometry",
    "Image": "sensor_msgs.Image",
}


def test_every_display_gets_its_messages(bench):
    layout, heard = yaml.safe_load((ROOT / "config/localizer.rviz").read_text())["Visualization Manager"], {}
    for display in layout["Displays"]:
        plugins, kind = display["Class"].split("/")
        (package, name), topic = TYPES[kind].split("."), display["Topic"]
        reliability, durability = (
            topic[f"{policy} Policy"].upper().replace(" ", "_") for policy in ("Reliability", "Durability")
        )
        qos = QoSProfile(
            depth=topic["Depth"], reliability=ReliabilityPolicy[reliability], durability=DurabilityPolicy[durability]
        )
        assert plugins == "rviz_default_plugins"
        heard[topic["Value"]] = bench.listen(
            getattr(importlib.import_module(f"{package}.msg"), name), topic["Value"], qos
        )
    bare, outlines = bench.listen(Marker, "map_marker", LATCHED), bench.listen(PolygonStamped, "footprint")
    static = bench.listen(TFMessage, "/tf_static", LATCHED)
    np.savetxt(bench.folder / "long.tum", make_flight(seconds=60).truth().rows())
    bench.launch_node(*REMAP)
    player = bench.idekf("play", bench.recording / "flight.bag", "--wait", "--truth", bench.folder / "long.tum")
    bench.wait(lambda: all(heard.values()) and player.poll() is not None)
    assert bench.node.count_subscribers(layout["Tools"][1]["Topic"]["Value"]) == 1
    bench.finish()

    (link,), ((clear, draped),) = static[-1].transforms, [array.markers for array in heard["/map_markers"]]
    assert (link.header.frame_id, link.child_frame_id) == ("map", layout["Global Options"]["Fixed Frame"])
    assert {getattr(messages[-1], "markers", messages)[-1].header.frame_id for messages in heard.values()} == {"map"}
    assert clear.action == Marker.DELETEALL and not draped.frame_locked
    assert any("tracking" in marker.text for marker in heard["/status_markers"][-1].markers)
    assert 1000 < len(heard["/true_path"][0].poses) <= PATH_LENGTH and len(heard["/path"][-1].poses) > 5
    footprint, drone = outlines[-1].polygon.points, heard["/odometry"][-1].pose.pose.position
    assert cv2.pointPolygonTest(np.float32([(p.x, p.y) for p in footprint]), (drone.x, drone.y), True) > 15
    assert heard["/debug_image"][-1].width > 3 * heard["/debug_image"][-1].height

    (marker,) = bare
    assert marker.points == draped.points
    texture = cv2.imdecode(np.frombuffer(marker.texture.data, np.uint8), cv2.IMREAD_UNCHANGED)
    x, y, u, v = np.array(
        [(p.x, p.y, uv.u, uv.v) for p, uv in zip(marker.points, marker.uv_coordinates, strict=True)]
    ).T
    shown = texture[(v * (len(texture) - 1)).astype(int), (u * (len(texture) - 1)).astype(int), 0]
    true = make_flight().ground.image.sample(x[None], y[None])[0]
    assert np.corrcoef(shown[np.isfinite(true)], true[np.isfinite(true)])[0, 1] > 0.9


def test_the_map_and_the_truth_come_back_after_a_loop(bench):
    maps, truths = bench.listen(MarkerArray, "map_markers", LATCHED), bench.listen(Path, "true_path", LATCHED)
    bench.launch_node(*REMAP, use_sim_time=True)
    bench.idekf("play", bench.recording / "flight.bag", "--wait", "--loop", "--truth", bench.recording / "truth.tum")
    bench.wait(lambda: len(maps) > 1 and len(truths) > 1)
    assert "clocks are apart" not in bench.log
    bench.finish()
