"""Mistakes that would match the map and yet give a wrong pose. Each is put right, or named and never tracked."""

from dataclasses import astuple, replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from idekf_ros.checks import SensorCheck
from idekf_ros.geometry import Pose
from idekf_ros.maps import ArraySource, ReferenceMap
from idekf_ros.sensors import Clocks, ImuNoise, ImuSample
from idekf_ros.simulation._flight import NOISE, arrival

from ..flights import change, events_of, fly, make_flight, seconds
from .test_faults import faulty_rig, remounted, turned

SEARCH = {"min_height": 30, "max_height": 75}


def assert_corrected(result, notice, by=8.0):
    tracking = result.statuses == "tracking"
    assert np.abs(result.errors[tracking]).max() < 3 and np.abs(result.turns[tracking]).max() < 0.1
    assert result.during(by).share("tracking") > 0.9 and result.during(by).rmse < 1.0
    assert len(result.localizer.notices) == 1 and notice in result.localizer.notices[0]


def with_frames(flight, edit):
    return change(events_of(flight), frame=lambda frame: frame._replace(image=np.ascontiguousarray(edit(frame.image))))


@pytest.mark.parametrize("start", ["truth", None])
@pytest.mark.parametrize(("axes", "flip"), [(1, "left-right"), (0, "up-down")])
def test_mirrored_frames(flight, axes, flip, start):
    result = fly(flight, with_frames(flight, lambda image: np.flip(image, axes)), start=start, **SEARCH)
    assert_corrected(result, f"flip: {flip}")
    assert result.localizer.calibration.camera.flip == flip


@pytest.mark.parametrize(("mount", "notice"), [(Pose.inverse, "inverted"), (turned(1), "quarter turn")])
def test_wrong_extrinsics(flight, mount, notice):
    assert_corrected(fly(flight, camera=remounted(flight.camera, mount), start=None, **SEARCH), notice)


def test_half_turned_frames_where_inverted_extrinsics_would_look_the_same(flight):
    """Either remedy gives the heading; the principal point is then left to the mounting's error."""
    result = fly(flight, with_frames(flight, lambda image: image[::-1, ::-1]), start=None, **SEARCH)
    assert_corrected(result, "flip: both")
    assert "inverted" in result.localizer.notices[0]


@pytest.mark.parametrize("kind", ["crop", "resized"])
def test_a_slightly_smaller_frame_is_left_to_the_filter(flight, kind):
    def smaller(image):
        return image[13:-13, 15:-15] if kind == "crop" else cv2.resize(image, (276, 230), interpolation=cv2.INTER_AREA)

    assert_corrected(fly(flight, with_frames(flight, smaller), **SEARCH), "seem to be a crop", by=4)


def test_a_crop_is_told_from_a_smaller_picture():
    flight = make_flight(seconds=16)
    assert_corrected(fly(flight, with_frames(flight, lambda image: image[32:-32, 38:-38]), **SEARCH), "crop", by=14)
    smaller = fly(
        flight, with_frames(flight, lambda image: cv2.resize(image, (230, 192), interpolation=cv2.INTER_AREA))
    )
    assert not smaller.localizer.notices and smaller.rmse < 0.3 and smaller.during(8).share("tracking") == 1


def test_a_gyro_in_degrees_is_never_tracked():
    flight = make_flight(seconds=4)
    result = fly(flight, faulty_rig(flight, "in degrees")[0], **SEARCH)
    assert result.during(1.5).share("lost") == 1 and "in degrees" in result.localizer.reason


@pytest.mark.parametrize("step", [-20.0, -1.0, -0.3, 0.4, 60.0])
@pytest.mark.parametrize("sensor", ["imu", "frame"])
def test_one_clock_steps(flight, sensor, step):
    def stepped(event):
        return type(event)(event[0] + step * (seconds(event) > 4), *event[1:])

    events = change(sorted(events_of(flight), key=arrival), **{sensor: stepped})
    result = fly(flight, events, start=flight.truth().start_at(flight.truth().times[0]), **SEARCH)
    assert_corrected(result, f"{'IMU' if sensor == 'imu' else 'camera'}'s clock stepped by {step:+.3g} s")


def test_gaps_are_no_steps(flight):
    events = change(
        sorted(events_of(flight), key=arrival),
        imu=lambda sample: None if 2 < seconds(sample) < 2.4 or 6 < seconds(sample) < 7 else sample,
        frame=lambda frame: None if 4 < seconds(frame) < 4.5 or 6 < seconds(frame) < 7 else frame,
    )
    assert not fly(flight, events).localizer.notices


def test_an_orientation_in_north_east_down():
    flight, ned_R_enu = make_flight(seconds=5), Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]])

    def oriented(frame):
        def imu(sample):
            return sample._replace(orientation=(frame * flight.truth(np.array([sample.time])).rotations[0]).as_quat())

        return fly(flight, change(events_of(flight), imu=imu), start=None, use_heading=True, **SEARCH)

    ned, enu = oriented(ned_R_enu), oriented(Rotation.identity())
    assert_corrected(ned, "north-east-down", by=3)
    assert not enu.localizer.notices and np.allclose(ned.errors, enu.errors, atol=1e-2)


def surface_times(flight, factor):
    image, heights = flight.ground.layers()
    reference = ReferenceMap(ArraySource(*image), ArraySource(*heights._replace(values=heights.values * factor)))
    reference.unit_is_open = True
    return reference


@pytest.mark.parametrize("start", ["truth", None])
def test_heights_in_feet(flight, start):
    assert_corrected(fly(flight, reference=surface_times(flight, 1 / 0.3048), start=start, **SEARCH), "in feet")


def test_heights_in_metres_are_left_alone(flight):
    result = fly(flight, reference=surface_times(flight, 1.0))
    assert not result.localizer.notices and result.share("tracking") > 0.95


@pytest.mark.parametrize(("rise", "word"), [(25.0, "high"), (-15.0, "low")])
def test_a_start_in_another_datum(rise, word):
    flight = make_flight(seconds=6)
    start = flight.truth().start_at(flight.truth().times[0])
    result = fly(flight, start=replace(start, position=start.position + [0, 0, rise]), **SEARCH)
    assert_corrected(result, f"m too {word}", by=5)


@pytest.mark.parametrize("seed", range(3))
def test_a_flight_that_only_yaws_raises_no_doubt(seed):
    """Its gyro's noise favours one mistake or another by chance."""
    flight, rng = make_flight(seconds=1), np.random.default_rng(seed)
    check, ground = SensorCheck(flight.camera), flight.ground.image.values.astype(np.uint8)
    for k in range(2000):
        time = k / 100
        check.add_imu(ImuSample(time, rng.normal([0, 0, 0.3 * np.cos(3 * time)], 0.02), (0, 0, -9.81)))
        if k % 10 == 0:
            turn = cv2.getRotationMatrix2D((400.0, 400.0), np.degrees(0.1 * np.sin(3 * time)), 1.0)
            turn[:, 2] += np.array([flight.camera.cx, flight.camera.cy]) - 400
            check.add_frame(time, cv2.warpAffine(ground, turn, (flight.camera.width, flight.camera.height)))
            assert not any(check.diagnose()[:3])


def test_noise_that_is_stated_ten_times_too_low():
    flight = make_flight(seconds=5)
    assert_corrected(fly(flight, noise=ImuNoise(*np.array(astuple(NOISE)) / 10)), "scatters far more", by=1)


@pytest.mark.parametrize("seed", range(20))
def test_dropped_frames_and_lagging_queues_are_no_step(seed):
    clocks, rng, lag = Clocks(), np.random.default_rng(seed), 0.03
    for k in range(600):
        lag = float(np.clip(lag + rng.normal(0, 0.03), -0.2, 0.4))
        for sample in range(6):
            clocks.sample_time((6 * k + sample) / 96)
        if rng.random() > 0.3:
            assert not clocks.see_frame((k + 1) / 16, -lag)


def test_a_long_backlog_that_passed_for_a_step_is_undone():
    clocks, said, sample = Clocks(), [], -1
    for k in (k for k in range(150) if not 50 <= k < 58):
        while sample < k - 8 * (58 <= k < 90):
            clocks.sample_time((sample := sample + 1) / 16)
        said += filter(None, [clocks.see_frame(k / 16, 0.0)])
    assert len(said) == 2 and "no step" in said[1] and clocks.frame_time(1.0, 0.0) == pytest.approx(1.0)
