"""What users stored with a release still opens. The files in `released` were written by version 0.1.0, d15e36f."""

import json
from dataclasses import asdict
from pathlib import Path

import pytest
import yaml

from idekf_ros.files import open_map, read_settings

from .flights import fly, make_flight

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
