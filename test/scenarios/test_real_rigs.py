"""Cameras that differ from their calibration, towns, fixed wings, and faults that the model has no state for."""

import json
from dataclasses import replace

import cv2
import numpy as np
import pytest

from idekf_ros.files import read_camera
from idekf_ros.geometry import angle_between
from idekf_ros.maps import ArraySource, ReferenceMap
from idekf_ros.simulation import Flight, record_flight
from idekf_ros.simulation._flight import arrival

from ..flights import SMALL, change, events_of, fly, input_flags, make_flight, repaint, seconds

LIVELY = {"seconds": 14, "lap": 20}
CHEAP = {
    "readout": 0.03,
    "exposure": 0.008,
    "jitter": 0.002,
    "stamp_lag": 0.03,
    "focal_error": 0.025,
    "distortion_error": -0.3,
    "mount_error": (1.5, -1, 2),
}
HELD = {"mount_sigma": 0, "focal_sigma": 0, "distortion_sigma": 0, "readout_sigma": 0}


def assert_found(term, true, within):
    assert abs(term.value - true) < min(within, 3 * term.sigma) and term.sigma < 0.6 * term.prior_sigma


@pytest.mark.parametrize(
    ("fault", "name", "within"),
    [
        ({"focal_error": 0.03}, "focal_length", 1.2),
        ({"distortion_error": -0.4}, "k1", 0.015),
        ({"readout": 0.03}, "readout_time", 0.004),
        ({"readout": -0.02}, "readout_time", 0.004),
        ({"mount_error": (0, 2.5, 0)}, "mount_y", 0.012),
    ],
    ids=str,
)
def test_each_term_is_calibrated_in_flight(fault, name, within):
    flight = make_flight(**LIVELY, **fault)
    result, camera = fly(flight), flight.camera
    true = {"focal_length": camera.fx, "k1": camera.distortion[0], "readout_time": flight.scenario.readout}
    assert_found(result.localizer.calibration.terms[name], true.get(name, np.radians(-2.5)), within)
    assert result.during(7).rmse < 0.3 and result.share("tracking") > 0.9
    result.assert_honest()


@pytest.mark.parametrize("start", ["truth", None])
def test_a_cheap_camera(start):
    flight = make_flight(**LIVELY, **CHEAP)
    result, held = fly(flight, start=start), fly(flight, start=start, **HELD)
    assert result.during(7).rmse < min(0.4, held.during(7).rmse / 3) and result.share("tracking") > 0.8
    result.assert_honest()
    assert set(held.localizer.calibration.terms) == {"time_offset"}
    assert held.localizer.calibration.camera.fx == pytest.approx(flight.calibration.fx, rel=1e-9)


def test_stamp_jitter_is_noise_of_each_frame():
    flight = make_flight(**LIVELY, jitter=0.008)
    modelled, ignored = fly(flight, stamp_jitter=0.008), fly(flight, stamp_jitter=0, exposure_time=0)
    assert np.abs(modelled.turns).mean() < 0.8 * np.abs(ignored.turns).mean()
    modelled.assert_honest()


def test_blur_weighs_a_frame_down():
    flight = make_flight(seconds=6, lap=20, exposure=0.03)
    modelled, ignored = fly(flight, exposure_time=0.03), fly(flight, exposure_time=0)
    assert modelled.frames[-1].covariance[6, 6] > 1.05 * ignored.frames[-1].covariance[6, 6] and modelled.rmse < 0.2
    modelled.assert_honest()


def test_a_good_calibration_is_left_as_it_is(flight):
    calibration = fly(flight, start=None).localizer.calibration
    assert calibration.camera.fx == pytest.approx(flight.camera.fx, rel=0.002) and not calibration.warnings()


def test_what_the_flight_cannot_observe_stays_in_the_sigma():
    """Level over flat ground, a longer lens looks just like a lower flight."""
    flight = make_flight(seconds=8, relief=0.0, gimbal=True, focal_error=0.03)
    result = fly(flight, start=None, use_imu=False, min_height=40, max_height=65)
    assert result.localizer.calibration.terms["focal_length"].sigma > 0.015 * flight.camera.fx
    assert result.sigmas[-1, 2] > abs(result.errors[-1, 2]) / 2 > 0.4


def test_a_level_flight_does_not_wear_the_focal_length_down():
    """The gyro's noise tilts the estimate and not the picture, which a shorter lens would explain."""
    flight = make_flight(seconds=30, relief=0.0, lap=400)
    flight = Flight(flight.ground, flight.scenario)
    flight._attitude = lambda times, of_gimbal=False: Flight._attitude(make_flight(gimbal=True, lap=400), times, True)
    result = fly(flight, reference=flight.ground.as_map(surface=False))
    focal = result.localizer.calibration.terms["focal_length"]
    assert abs(focal.value - focal.stated) < 0.3 * focal.prior_sigma < focal.sigma


def test_the_calibration_is_handed_back(idekf, tmp_path):
    flight = make_flight(**LIVELY, **CHEAP)
    bag = record_flight(flight, tmp_path)

    def run(output, *flags):
        flags = (*input_flags(tmp_path, start=False), "--truth", tmp_path / "truth.tum", *flags)
        assert idekf("run", bag, *flags, "-o", output)[0] == 0
        return json.loads((output / "summary.json").read_text())

    first, refined = run(tmp_path / "first"), read_camera(tmp_path / "first/camera.yaml")
    assert refined.fx == first["calibration"]["focal_length"]["value"] == pytest.approx(flight.camera.fx, rel=0.008)
    assert (refined.readout, refined.time_offset) == pytest.approx((0.03, -0.03), abs=0.005)
    np.testing.assert_allclose(refined.imu_T_camera, flight.camera.imu_T_camera, atol=0.015)
    assert "readout time (ms)" in (tmp_path / "first/report.html").read_text()

    # Neither the file that a run reads nor a user's own is replaced.
    before = [(folder / "camera.yaml").read_bytes() for folder in (tmp_path, tmp_path / "first")]
    second = run(tmp_path / "first", "--camera", tmp_path / "first/camera.yaml", "--no-report")
    assert second["scores"]["position_rmse"] < first["scores"]["position_rmse"]
    run(tmp_path, "--camera", tmp_path / "first/camera.yaml", "--duration", 3, "--no-report")
    for folder, text in zip((tmp_path, tmp_path / "first"), before, strict=True):
        assert (folder / "camera.yaml").read_bytes() == text and read_camera(folder / "camera-refined.yaml").readout


def test_a_term_far_outside_its_prior_is_named():
    warnings = fly(make_flight(**LIVELY, readout=0.045), readout_sigma=0.01).localizer.calibration.warnings()
    assert len(warnings) == 1 and "readout_time" in warnings[0] and "readout_sigma" in warnings[0]


@pytest.mark.parametrize("start", ["truth", None])
def test_a_town_with_no_surface_model(start):
    flight = make_flight(seconds=20, relief=0.0, buildings=20.0)
    result = fly(flight, start=start, reference=flight.ground.aged(1).as_map(surface=False))
    assert np.hypot(*result.errors.T[:2]).mean() < 0.7 and result.share("tracking") > 0.8
    result.assert_honest()


def test_odometry_from_level_fields_onto_a_roof():
    """By then the relief has been learned to be next to nothing."""
    ground = make_flight(relief=0.0).ground
    x = ground.heights.west + np.arange(len(ground.heights.values)) * ground.heights.step
    heights = ground.heights._replace(values=ground.heights.values + np.float32(15) * (x < -12))
    flight = Flight(replace(ground, heights=heights, has_walls=True), replace(SMALL, seconds=18, radius=50))
    nowhere = ReferenceMap(ArraySource(np.zeros((8, 8)), 500, 500, 1.0))
    result = fly(flight, reference=nowhere, start_velocity_sigma=0.05)
    assert np.abs(result.errors).max() < 1.0 and np.abs(result.turns).max() < 0.02
    result.assert_honest(reaches="odometry")


def test_a_part_of_the_map_that_has_moved_does_not_drag_the_pose():
    """As a tall roof does between two years' orthophotos."""
    flight = make_flight(seconds=16, relief=0.0)
    old = flight.ground.aged(1)
    moved = repaint(old, lambda grey, x, y: np.where(x < 15, np.roll(grey, 10, axis=0), grey))
    result = fly(flight, reference=moved.as_map())
    assert np.abs(result.during(0, 12).errors).max() < 1.25
    result.assert_honest()


@pytest.mark.parametrize(("start", "error"), [("truth", 4), ("truth", -15), ("truth", 20), (None, 7)])
def test_a_wrong_ground_height_leaves_z_inside_its_sigma(start, error):
    flight = make_flight(relief=0.0)
    result = fly(flight, start=start, reference=ReferenceMap(ArraySource(*flight.ground.layers()[0]), None, error))
    assert np.mean(np.abs(result.errors[:, 2]) <= 3 * result.sigmas[:, 2]) > 0.98 and result.statuses[-1] == "tracking"
    assert start is None or abs(result.errors[-1, 2]) < 1.5


def test_a_wrong_ground_height_under_an_old_map_is_found_from_the_first_frame():
    flight = make_flight(seconds=4, relief=0.0)
    result = fly(flight, reference=ReferenceMap(ArraySource(*flight.ground.aged(1).layers()[0]), None, 14))
    assert result.during(0.4).share("tracking") == 1 and np.abs(result.errors).max() < 0.6


def test_a_start_in_a_banked_turn():
    flight = make_flight(seconds=6, lap=16, radius=35, relief=0.3)
    assert flight.truth().rotations.as_matrix()[50, 2, 2] > -np.cos(np.radians(25))
    result = fly(flight, start=None, min_height=35, max_height=70)
    assert result.times[0] < 2.5 and result.during(4).rmse < 0.7 and result.statuses[-1] == "tracking"
    result.assert_honest()


def after(time, fault):
    return lambda event: fault(event) if seconds(event) > time else event


def turned(frame):
    rotation = cv2.getRotationMatrix2D((151, 123), 0.6 * (seconds(frame) - 6), 1.0)
    return frame._replace(image=cv2.warpAffine(frame.image, rotation, (306, 256), borderMode=cv2.BORDER_REFLECT))


UNFORESEEN = {
    "gyro scale": {"imu": after(6, lambda sample: sample._replace(gyro=1.25 * np.array(sample.gyro)))},
    "accelerometer step": {"imu": after(6, lambda sample: sample._replace(accel=np.add(sample.accel, [0.8, 0, 0.5])))},
    "clock step": {"frame": after(6, lambda frame: frame._replace(stamp=frame.stamp + 0.12))},
    "mount works loose": {"frame": after(6, turned)},
}


@pytest.mark.parametrize("fault", UNFORESEEN)
def test_the_monitor_catches_a_fault_that_has_no_state(fault):
    flight, reasons = make_flight(**LIVELY), []
    events = sorted(change(events_of(flight), **UNFORESEEN[fault]), key=arrival)
    result = fly(flight, events, watch=lambda localizer: reasons.append(localizer.reason))
    assert any(reason.startswith("the sensors do not fit the model") for reason in reasons)
    assert result.during(1, 6).share("tracking") == 1 and result.during(6).share("tracking") < 0.9
    assert result.during(6).sigmas.max() > 3 * result.during(5, 6).sigmas.max()
    result.assert_honest()


def test_simulate_takes_the_faults(idekf, tmp_path):
    flags = ("--readout", 0.03, "--exposure", 0.005, "--jitter", 0.002, "--focal-error", 0.05, "--buildings", 12)
    assert idekf("simulate", "--seconds", 1, "--height", 30, *flags, "--mount-error", 0, 0, 5, "-o", tmp_path)[0] == 0
    told = read_camera(tmp_path / "camera.yaml")
    assert told.fx == pytest.approx(1.05 * 0.73 * 612) and told.readout == 0
    assert angle_between(told.imu_T_camera[:3, :3], make_flight().camera.imu_T_camera[:3, :3]) == pytest.approx(
        0.0873, abs=1e-3
    )
    assert "below 0.6" in idekf("simulate", "--height", 20, "--buildings", 15, "-o", tmp_path)[2]
