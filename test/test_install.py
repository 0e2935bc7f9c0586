"""Each way of installing has to localize a flight from outside the checkout.

The libraries come from the environment that runs the tests, so nothing is downloaded.
"""

import importlib.util
import json
import os
import shutil
import subprocess
import sys

import pytest

from .flights import input_flags
from .test_docs import ROOT

pytestmark = pytest.mark.slow
PIP = (sys.executable, "-m", "pip", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index")


def call(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def copy_of_the_source(folder):
    return shutil.copytree(
        ROOT, folder, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "install", "log", "out")
    )


def colcon_build(workspace, *options):
    if not importlib.util.find_spec("colcon_ros"):
        pytest.skip("colcon is not installed")
    copy_of_the_source(workspace / "src/idekf_ros")
    call(sys.executable, "-m", "colcon", "build", *options, cwd=workspace)
    return workspace


def assert_localizes(prefix, executable, recording, folder):
    """`prefix` is a command that runs its arguments with the installation first on Python's path."""
    where = call(*prefix, sys.executable, "-c", "import idekf_ros; print(idekf_ros.__file__)", cwd=folder)
    assert where.startswith(str(folder))
    flags = (*input_flags(recording), "--truth", recording / "truth.tum", "--set", "backend=numpy", "--duration", 2)
    call(*prefix, executable, "run", recording / "flight.bag", *flags, "-o", "run", cwd=folder)
    assert json.loads((folder / "run/summary.json").read_text())["scores"]["position_rmse"] < 0.2


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_pip(route, recording, tmp_path):
    if not all(map(importlib.util.find_spec, ("pip", "wheel"))) or not shutil.which("git"):
        pytest.skip("needs pip, wheel and git")
    source = copy_of_the_source(tmp_path / "source")
    if route == "wheel":
        call(*PIP, "wheel", *OFFLINE, "-w", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
        for arguments in (("init",), ("add", "."), (*identity, "commit", "-m", "Test")):
            call("git", *arguments, cwd=source)
        package = f"git+{source.as_uri()}"
    call(*PIP, "install", *OFFLINE, "--target", tmp_path / "site", package)
    shutil.rmtree(source)
    assert_localizes(("env", f"PYTHONPATH={tmp_path / 'site'}"), tmp_path / "site/bin/idekf", recording, tmp_path)
    assert list((tmp_path / "site").glob("*.dist-info/**/LICENSE"))


@pytest.mark.parametrize("options", [(), ("--symlink-install",)], ids=["plain", "symlink"])
def test_colcon(options, recording, tmp_path):
    prefix = colcon_build(tmp_path, *options) / "install/idekf_ros"
    sourced = ("bash", "-c", '. "$0" && exec "$@"', tmp_path / "install/setup.sh")
    assert_localizes(sourced, prefix / "lib/idekf_ros/idekf", recording, tmp_path)
    assert os.access(prefix / "lib/idekf_ros/localizer", os.X_OK)
    for name in ("launch/masala.launch.py", "config/localizer.rviz", "package.xml"):
        assert (prefix / "share/idekf_ros" / name).exists()
