"""These tests run the node in a process of its own, over real DDS on loopback."""

import importlib.util
import itertools
import os

import pytest

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"
for variable in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"):
    os.environ.pop(variable, None)

_DOMAINS = itertools.count(os.getpid())


@pytest.fixture
def bench(recording, tmp_path):
    """A node of the test's own, in a domain of its own."""
    if not importlib.util.find_spec("rclpy"):
        pytest.skip("rclpy is not installed")
    from .harness import Bench

    bench = Bench(recording, tmp_path, domain=20 + next(_DOMAINS) % 70)  # the demo and benchmark use 90 up
    yield bench
    bench.close()
