"""Starting and ending as a user's installation does."""

import array
import json

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

pytest.importorskip("rclpy", reason="ROS 2 is not installed")

from sensor_msgs.msg import CameraInfo

from idekf_ros import IdekfError
from idekf_ros.ros import _bridge
from idekf_ros.ros._common import LATCHED
from idekf_ros.simulation._record import IMAGE_TOPIC, IMU_TOPIC

from ..files import test_recordings as bags
from ..flights import change, events_of, is_frame, make_flight
from .harness import to_message

FLIGHT = make_flight(seconds=4)


def played(bench, bag):
    player = bench.idekf("play", bag, "--wait")
    bench.wait(lambda: player.poll() is not None)
    assert player.returncode == 0, bench.log


def test_a_file_names_the_topics_and_a_bag_ends_without_an_error(bench):
    settings = {"image_topic": IMAGE_TOPIC, "imu_topic": IMU_TOPIC, "output_folder": "~/log of it"}
    (bench.folder / "drone.yaml").write_text(json.dumps({"/**": {"ros__parameters": settings}}))
    bench.environment["HOME"] = str(bench.folder)
    bench.launch_node("--params-file", bench.folder / "drone.yaml")
    played(bench, bench.recording / "flight.bag")
    bench.wait(lambda: "the recording has ended" in bench.log)
    bench.wait(lambda: bench.status == "lost")  # with no /clock to say otherwise, the drivers may have died
    assert bench.report()["level"] == 3
    bench.finish()
    assert "[ERROR]" not in bench.log and bench.errors().max() < 0.4
    assert json.loads((bench.folder / "log of it/summary.json").read_text())["counts"]["imu_used"] >= 392


@pytest.mark.parametrize("qos", [10, LATCHED], ids=["ordinary", "latched"])
def test_rectified_frames_with_their_camera_info(bench, qos):
    camera, publisher = FLIGHT.camera, bench.node.create_publisher(CameraInfo, "camera_info", qos)
    raw = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    ideal = raw * [[0.9, 1, 1], [1, 0.9, 1], [1, 1, 1]]
    info = CameraInfo(width=camera.width, height=camera.height, distortion_model="plumb_bob", d=list(camera.distortion))
    info.k, info.p = raw.ravel(), np.c_[ideal, np.zeros(3)].ravel()
    mount = [*camera.imu_T_camera[:3, 3], *Rotation.from_matrix(camera.imu_T_camera[:3, :3]).as_quat()]
    publisher.publish(info)
    bench.start(camera_file=None, camera_mount=list(map(float, mount)), image_topic="image_rect")

    def rectified(frame):
        return frame._replace(image=cv2.undistort(frame.image, raw, np.array(camera.distortion), None, ideal))

    def with_info(event, message):
        if is_frame(event) and qos is not LATCHED:
            info.header = message.header
            publisher.publish(info)

    bench.feed(change(events_of(FLIGHT), frame=rectified), before=with_info, searching=True)
    assert bench.status == "tracking" and bench.errors()[-1] < 0.4 and "incompatible" not in bench.log
    bench.finish()


@pytest.mark.parametrize("imu", [bags.px4, bags.split])
def test_the_player_converts_a_video_and_an_imu(bench, imu):
    events = events_of(FLIGHT)
    samples = imu([event for event in events if not is_frame(event)])
    frames = bags.video([event for event in events if is_frame(event)], "FFMPEGPacket", tune="zerolatency")
    bench.launch_node(image_topic="/video/converted", imu_topic=f"{samples[0][1]}/converted")
    bench.wait(lambda: bench.statuses)  # the player waits for the node, but not for us to be listening
    played(bench, bags.write(bench.folder / "bag", samples + frames))
    assert "status: tracking" in bench.log and len(bench.odometry) > 380 and bench.errors().max() < 0.4
    bench.finish()


@pytest.mark.parametrize("name", ["image_topic", "camera_info_topic"])
def test_a_topic_that_cannot_be_is_named(bench, name):
    bench.launch_node(camera_file=None, **{name: "my-camera"})
    assert bench.process.wait(60) == 1 and "my-camera" in bench.log and "Traceback" not in bench.log


def test_cv_bridge_reads_floats_and_refuses_a_wrong_step():
    pytest.importorskip("cv_bridge", reason="cv_bridge is not on PyPI; source a ROS 2 installation to run this")
    frame = next(event for event in events_of(FLIGHT) if is_frame(event))
    floats, message = frame.image.astype("<f4"), to_message(frame)
    floats[0, 0] = np.inf
    message.encoding, message.step, message.data = "32FC1", 4 * message.width, array.array("B", floats.tobytes())
    assert np.corrcoef(_bridge.to_grey(message).ravel(), frame.image.ravel())[0, 1] > 0.99
    assert np.array_equal(_bridge.to_grey(_bridge.to_message(frame.image)), frame.image)
    message.step = message.width
    with pytest.raises(IdekfError, match="bytes a row"):
        _bridge.to_grey(message)
