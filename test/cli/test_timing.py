"""Recordings whose stamps are shifted, step or come in bursts, and what a run says of each measurement."""

import csv
import json

import numpy as np
import pytest

from idekf_ros.files import open_map
from idekf_ros.simulation._flight import arrival

from ..flights import change, events_of, fly, input_flags, is_frame, make_flight, seconds
from .test_cli import as_bag

pytestmark = pytest.mark.slow
HEIGHTS = ("--set", "min_height=35", "--set", "max_height=70", "--no-report")


@pytest.mark.parametrize("shift", [0.1, -0.15, 0.25, -0.35, 0.5])
def test_a_run_corrects_a_time_shift(idekf, recording, flight, tmp_path, shift):
    events = change(events_of(flight), frame=lambda frame: frame._replace(stamp=frame.stamp + shift))
    bag = as_bag(tmp_path / "shifted.bag", sorted(events, key=arrival))
    assert idekf("run", bag, *input_flags(recording), *HEIGHTS, "-o", tmp_path / "run")[0] == 0
    summary, poses = (
        json.loads((tmp_path / "run/summary.json").read_text()),
        np.loadtxt(tmp_path / "run/trajectory.tum"),
    )
    assert any("timeshift_cam_imu" in warning and "corrected" in warning for warning in summary["warnings"])
    assert summary["time_offset"] == pytest.approx(-shift, abs=0.01) and (np.diff(poses[:, 0]) > 0).all()
    assert np.abs(poses[-30:, 1:4] - flight.truth(poses[-30:, 0]).positions).max() < 0.5


def test_a_map_is_saved_from_the_right_frames_after_a_step_of_the_cameras_clock(
    idekf, recording, flight, tmp_path, monkeypatch
):
    events = change(
        sorted(events_of(flight), key=arrival),
        frame=lambda frame: frame._replace(stamp=frame.stamp - 1.0 * (seconds(frame) > 1)),
    )
    arrivals = iter(sorted(map(arrival, events_of(flight))))
    monkeypatch.setattr("idekf_ros.simulation._record.arrival", lambda _: next(arrivals))
    bag = as_bag(tmp_path / "stepped.bag", events)
    flags = (*input_flags(recording), *HEIGHTS, "--save-map", tmp_path / "map", "-o", tmp_path / "run")
    status, _, errors = idekf("run", bag, *flags)
    assert status == 0 and "camera's clock stepped" in errors
    later = [event for event in events_of(flight) if seconds(event) > 6]
    result = fly(flight, later, open_map(tmp_path / "map", origin=(47, 8, 0)))
    assert result.share("tracking") > 0.9 and result.rmse < 0.5


def test_an_imu_that_comes_in_bursts_is_given_its_mean_rate(idekf, recording, tmp_path):
    def bunched(sample):
        late = round(seconds(sample) * 100) % 8
        return sample._replace(time=sample.time - late * (0.01 - 0.000125))

    bag = as_bag(tmp_path / "bursts.bag", change(events_of(make_flight(seconds=4)), imu=bunched))
    assert "the IMU runs at 101.8 Hz on average" in idekf("check", bag, "--camera", recording / "camera.yaml")[1]


def test_a_run_writes_what_became_of_each_measurement(idekf, recording, tmp_path):
    rng, flight = np.random.default_rng(0), make_flight(seconds=4)
    stuck = next(event for event in events_of(flight) if is_frame(event) and seconds(event) > 2).image

    def stick(frame):
        noisy = np.clip(stuck + rng.normal(0, 2, stuck.shape), 0, 255).astype(np.uint8)
        return frame._replace(image=noisy) if 2 < seconds(frame) < 3 else frame

    bag = as_bag(tmp_path / "stuck.bag", change(events_of(flight), frame=stick))
    errors = idekf("run", bag, *input_flags(recording), *HEIGHTS, "-o", tmp_path / "run")[2]
    counts = json.loads((tmp_path / "run/summary.json").read_text())["counts"]
    rows = list(csv.DictReader((tmp_path / "run/innovations.csv").read_text().splitlines()))
    assert ",".join(rows[0]) == "t,source,fused,rejection,nis,dof,log_likelihood_ratio,significance,hypothesis"
    of_map = [row for row in rows if row["source"] == "map"]
    fused, frozen = ([row for row in of_map if row["rejection"] == why] for why in ("", "frozen"))
    assert len(of_map) == counts["frames_used"] and len(fused) == counts["map_updates"] == len(of_map) - len(frozen)
    assert all(row["fused"] == "1" and row["dof"] == "6" and float(row["significance"]) > 10 for row in fused)
    assert len(frozen) >= 13 and f"{len(frozen)} frames were left out because the image is frozen" in errors
