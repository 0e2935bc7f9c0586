"""The compiled loops against the readable ones."""

import logging
import subprocess
import sys

import cv2
import numpy as np
import pytest

from idekf_ros.alignment import Geometry, Pyramid, load_backend
from idekf_ros.estimator.motion import load_integrator
from idekf_ros.geometry import Pose

from ..flights import fly, make_flight


@pytest.fixture(scope="module")
def both():
    pytest.importorskip("numba", reason="numba is not installed, so there is only one backend")
    return load_backend("numba"), load_backend("numpy")


def texture(shape, seed=0):
    return cv2.GaussianBlur(np.random.default_rng(seed).uniform(0, 255, shape).astype(np.float32), (0, 0), 1.5)


@pytest.mark.parametrize("block", [4, 16])
def test_accumulate(both, block):
    grey = texture((64, 96))
    grey[20:30, 40:50] = np.nan
    image, (rows, columns) = Pyramid(grey).level(0), np.indices((64, 96))
    points = np.array([columns, rows, np.ones_like(rows)], np.float32)
    points[:, 50:55, 10:20] = np.nan
    # Steps of 1/32 pixel, which is as fine as some versions of OpenCV interpolate.
    shifts = np.random.default_rng(1).integers(-90, 90, (64 // block, 96 // block, 3)).astype(np.float32) / 32
    shifts[..., 2], shifts[0, 1, 2] = 0, -5  # one block lies behind the camera
    shifts[..., :2] += (shifts[..., :2] % 1 == 0) / 32
    fast, plain = (
        backend.accumulate(image, points, image, np.eye(3, dtype=np.float32), shifts, 1.0) for backend in both
    )
    assert plain[0][:, 0].sum() > 4000
    for ours, theirs in zip(fast, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-3)


def test_cast(both):
    surface, slopes = texture((80, 80)) / 10, np.random.default_rng(2).uniform(-1, 1, (2, 30, 40)).astype(np.float32)
    levels = np.linspace(surface.max() + 0.01, surface.min() - 0.01, 12, dtype=np.float32)
    fast, plain = (backend.cast(surface, 40.0, 38.0, slopes, 60.0, levels) for backend in both)
    assert np.ptp(plain) > 3 and np.percentile(np.abs(fast - plain), 99) < 0.05


def test_a_whole_flight(both, caplog):
    caplog.set_level(logging.INFO, "idekf_ros")
    fast, plain = (fly(make_flight(seconds=4), backend=backend.name) for backend in both)
    np.testing.assert_allclose(fast.errors, plain.errors, atol=0.01)
    assert "numba backend" in caplog.text and "numpy backend" in caplog.text


def test_nothing_is_compiled_after_loading(both):
    functions = [*both[0][1:], load_integrator("auto")]
    fly(make_flight(seconds=4), start=None)
    assert [len(function.signatures) for function in functions] == [1] * len(functions)


def test_a_transposed_rotation_needs_no_compiling(both):
    geometry = fly(make_flight(seconds=4)).localizer._model.estimator.terrain.geometry
    position, rotation = geometry.pose
    again = Geometry(geometry.optics, Pose(position, np.asfortranarray(rotation)), geometry.heights)
    np.testing.assert_allclose(again.flow_metric, geometry.flow_metric, rtol=1e-4, atol=1e-3)
    assert len(both[0].sensitivity.signatures) == 1


def test_without_numba():
    code = """if True:
        import sys; sys.modules["numba"] = None
        from idekf_ros.alignment import load_backend
        print(load_backend("auto").name, flush=True)
        load_backend("numba")
    """
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "numpy\n" and "the numba backend cannot load" in result.stderr


INTERRUPTED = """
import signal
from idekf_ros.alignment._backend import _warmed, load_backend
from idekf_ros.cli._main import _interrupt

backend = load_backend("numba")
signal.signal(signal.SIGALRM, _interrupt)
for _ in range(200):
    try:
        signal.setitimer(signal.ITIMER_REAL, 1e-3)
        while True:
            _warmed(backend)
    except KeyboardInterrupt:
        pass
"""


def test_an_interrupt_within_compiled_code_is_no_crash():
    pytest.importorskip("numba", reason="numba is not installed")
    assert subprocess.run([sys.executable, "-c", INTERRUPTED], check=False, timeout=300).returncode == 0
