"""Fixtures shared by all tests. Nothing here needs ROS or any file from outside the repository."""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import logging

import cv2
import pytest

from idekf_ros.cli import main
from idekf_ros.simulation._record import record_flight

from .dataset import write_dataset
from .flights import make_flight

cv2.setNumThreads(1)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name in ("scenarios", "ros"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def flight():
    return make_flight()


@pytest.fixture(scope="session")
def recording(tmp_path_factory):
    """The folder of a four-second flight, under a name that needs quoting."""
    folder = tmp_path_factory.mktemp("recorded") / "vol d'été 1"
    record_flight(make_flight(seconds=4), folder)
    return folder


@pytest.fixture
def idekf(capsys):
    """Runs the command line in this process; returns its status, output and errors."""

    def call(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        logging.getLogger("idekf_ros").setLevel(logging.NOTSET)
        return (status, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def dataset(tmp_path_factory):
    return write_dataset(tmp_path_factory.mktemp("masala") / "FGI Masala")
