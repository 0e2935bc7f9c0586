"""Starting the node, feeding it, and listening to it."""

import array
import os
import signal
import subprocess
import sys
import time

import cv2
import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import CompressedImage, Image, Imu
from std_msgs.msg import String

from idekf_ros.geometry import Pose
from idekf_ros.ros._common import LATCHED, fill, to_stamp
from idekf_ros.sensors._messages import stamp_of

from ..flights import is_frame, make_flight

PATIENCE = 60.0  # seconds; only a broken test waits this long
_LEAD = 0.3  # seconds of data that may be on their way
FILES = {
    "map_file": "map.tif",
    "dem_file": "dsm.tif",
    "camera_file": "camera.yaml",
    "imu_file": "imu.yaml",
    "initial_pose_file": "truth.tum",
}


def pose_of(message):
    """Of an `Odometry` or a `TransformStamped`."""
    inner = message.pose.pose if hasattr(message, "pose") else message.transform
    p, q = (inner.position, inner.orientation) if hasattr(message, "pose") else (inner.translation, inner.rotation)
    return Pose(np.array([p.x, p.y, p.z]), Rotation.from_quat([q.x, q.y, q.z, q.w]).as_matrix())


def transform(parent, child, pose, time=0.0):
    message = TransformStamped(child_frame_id=child)
    message.header.frame_id, message.header.stamp = parent, to_stamp(time)
    fill(message.transform.translation, message.transform.rotation, pose)
    return message


def to_message(event, compressed=False):
    if not is_frame(event):
        message = Imu()
        w, a, q = message.angular_velocity, message.linear_acceleration, message.orientation
        (w.x, w.y, w.z), (a.x, a.y, a.z) = map(float, event.gyro), map(float, event.accel)
        q.x, q.y, q.z, q.w = event.orientation or (0.0, 0.0, 0.0, 1.0)
    elif compressed:
        message = CompressedImage(format="jpeg", data=array.array("B", cv2.imencode(".jpg", event.image)[1].tobytes()))
    else:
        height, width = event.image.shape
        message = Image(
            height=height, width=width, step=width, encoding="mono8", data=array.array("B", event.image.tobytes())
        )
    message.header.stamp, message.header.frame_id = to_stamp(event[0]), "camera" if is_frame(event) else "imu"
    return message


class Bench:
    def __init__(self, recording, folder, domain):
        self.recording, self.folder, self.process = recording, folder, None
        self.environment = {**os.environ, "ROS_DOMAIN_ID": str(domain), "ROS_LOG_DIR": str(folder / "log")}
        self._context, self._processes = rclpy.Context(), []
        rclpy.init(args=[], context=self._context, domain_id=domain)
        self.node, self._executor = Node("bench", context=self._context), SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self.odometry = self.listen(Odometry, "odometry")
        self.statuses = self.listen(String, "status", LATCHED)
        self.diagnostics = self.listen(DiagnosticArray, "/diagnostics")

    def listen(self, kind, topic, qos=2000):
        heard = []
        self.node.create_subscription(kind, topic, heard.append, qos)
        return heard

    def spawn(self, *command):
        with (self.folder / "output.txt").open("a") as file:
            process = subprocess.Popen(
                list(map(str, command)), env=self.environment, stdout=file, stderr=file, start_new_session=True
            )
        self._processes.append(process)
        return process

    def idekf(self, *arguments):
        return self.spawn(sys.executable, "-m", "idekf_ros", *arguments)

    def launch_node(self, *extra, **parameters):
        """With the recording's files, less those given as None."""
        values = {name: self.recording / file for name, file in FILES.items()} | parameters
        quoted = {
            name: f'"{value}"' if isinstance(value, os.PathLike) else value
            for name, value in values.items()
            if value is not None
        }
        self.process = self.idekf(
            "node", "--ros-args", *extra, *(part for item in quoted.items() for part in ("-p", "{}:={}".format(*item)))
        )

    def start(self, qos=100, compressed=False, **parameters):
        """Launch the node and wait until both sides have found each other."""
        self.launch_node(**parameters)
        self._compressed = compressed
        self.imu = self.node.create_publisher(Imu, "imu", qos)
        kind, topic = (
            (CompressedImage, "image/compressed") if compressed else (Image, parameters.get("image_topic", "image"))
        )
        self.frames = self.node.create_publisher(kind, topic, qos)
        self.wait(lambda: self.imu.get_subscription_count() and self.frames.get_subscription_count() and self.statuses)
        self.spin(0.3)

    def feed(self, events, rate=2.0, before=lambda event, message: None, searching=False):
        """Publish in order, at about `rate` times real time. `before` may change or add to what goes out.

        While `searching`, time goes slowly until the node is tracking, so that a slow machine gets there too.
        """
        for event in events:
            message = to_message(event, self._compressed)
            before(event, message)
            (self.frames if is_frame(event) else self.imu).publish(message)
            pace = 0.5 if searching and self.status != "tracking" else rate
            self.spin(0.0 if is_frame(event) else 0.01 / pace)
            if not is_frame(event) and self.odometry and event.time - stamp_of(self.odometry[-1]) > _LEAD:
                self._let_catch_up(0.01)
        self._let_catch_up(0.3)

    def _let_catch_up(self, quiet):
        """Until no odometry has come for so many seconds. A busy machine must not leave the node behind."""
        count = None
        while count != len(self.odometry):
            count = len(self.odometry)
            self.spin(quiet)

    def spin(self, seconds):
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)

    def wait(self, condition, patience=PATIENCE):
        end = time.monotonic() + patience
        while not condition():
            assert time.monotonic() < end, self.log
            assert not self.process or self.process.poll() is None or condition(), self.log
            self.spin(0.02)

    def call(self, kind, name, request):
        client = self.node.create_client(kind, name)
        self.wait(client.service_is_ready)
        self.spin(0.2)
        future = client.call_async(request)
        self.wait(future.done)
        return future.result()

    @property
    def log(self):
        return (self.folder / "output.txt").read_text()

    @property
    def status(self):
        return self.statuses[-1].data

    def report(self):
        """The next diagnostics, as a dictionary."""
        count = len(self.diagnostics)
        self.wait(lambda: len(self.diagnostics) > count)
        (entry,) = self.diagnostics[-1].status
        return {"message": entry.message, "level": ord(entry.level)} | {pair.key: pair.value for pair in entry.values}

    def errors(self):
        """The distance of each odometry message from the true pose of the IMU."""
        truth = make_flight().truth(np.array([stamp_of(message) for message in self.odometry]))
        return np.linalg.norm([pose_of(message).position for message in self.odometry] - truth.positions, axis=1)

    def finish(self, number=signal.SIGINT):
        """End the node, which must have survived, published only valid numbers, and must now exit cleanly."""
        assert self.process.poll() is None, self.log
        self.process.send_signal(number)
        assert self.process.wait(PATIENCE) == 0 and "Traceback" not in self.log, self.log
        for message in self.odometry:
            assert np.isfinite(pose_of(message).matrix()).all()
            for covariance in (message.pose.covariance.reshape(6, 6), message.twist.covariance.reshape(6, 6)):
                assert np.array_equal(covariance, covariance.T) and np.linalg.eigvalsh(covariance).min() > 0

    def close(self):
        for process in self._processes:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.try_shutdown()
