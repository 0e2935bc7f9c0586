"""What users stored with a release still opens.

The files in `released/0.2.0` were written by that version, 78a9877, and the others by version 0.1.0, d15e36f.
"""

import json
from dataclasses import asdict
from pathlib import Path

import pytest
import yaml

from idekf_ros.files import open_map, read_camera, read_settings

from .flights import fly, make_flight
from .maps.test_maps import assert_ground

RELEASED = Path(__file__).parent / "released"


def test_a_built_map():
    reference = open_map(RELEASED / "map")
    assert reference.has_surface and (reference.origin.latitude, reference.origin.longitude) == (47, 8)
    result = fly(make_flight(seconds=4), reference=reference)
    assert result.rmse < 0.3 and result.share("tracking") > 0.9


def test_a_run_folder(idekf, recording, tmp_path):
    arguments = ("eval", RELEASED / "run", recording / "truth.tum", "--json", "--report", tmp_path / "report.html")
    stored = json.loads((RELEASED / "run/summary.json").read_text())["scores"]
    assert json.loads(idekf(*arguments)[1]) == pytest.approx(stored, rel=1e-4)


def test_a_settings_file():
    stored = yaml.safe_load((RELEASED / "settings.yaml").read_text())["/**"]["ros__parameters"]
    read = asdict(read_settings(RELEASED / "settings.yaml"))
    shared = stored.keys() & read.keys()
    assert len(shared) == 26 and all(read[name] == stored[name] for name in shared)


def test_a_saved_map_and_its_index():
    reference = open_map(RELEASED / "0.2.0/saved")
    assert reference.has_surface and reference.index
    result = fly(make_flight(seconds=4), reference=reference, start=None, min_height=35, max_height=70)
    assert result.rmse < 0.6 and result.share("tracking") > 0.9


def test_a_fetched_map():
    assert_ground(open_map(RELEASED / "0.2.0/fetched"))


def test_a_refined_calibration():
    camera = read_camera(RELEASED / "0.2.0/camera.yaml")
    stored = yaml.safe_load((RELEASED / "0.2.0/camera.yaml").read_text())
    assert [camera.fx, camera.fy, camera.cx, camera.cy] == stored["intrinsics"]
    assert (camera.time_offset, camera.readout) == (stored["timeshift_cam_imu"], stored["readout_time"])
    assert camera.focal_sigma == stored["focal_sigma"] and fly(make_flight(seconds=4), camera=camera).rmse < 0.2
