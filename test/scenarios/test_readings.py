"""The barometer, the compass and the rangefinder: what each buys, and what becomes of a broken one."""

import json
import math
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from idekf_ros.sensors import RangeSample, reading_of
from idekf_ros.simulation._flight import EPOCH

from ..flights import events_of, fly, input_flags, make_flight
from ..readings import blinded, fixes, merged, pressures, ranges, with_compass, write_readings

LONG = {"seconds": 22}


def fly_noting_faults(flight, events, **options):
    faults = set()
    result = fly(flight, events, watch=lambda localizer: faults.update(localizer.faults), **options)
    return result, " ".join(faults)


def test_a_drifting_barometer_holds_the_height_of_a_blind_drone():
    flight = make_flight(**LONG)
    events = blinded(events_of(flight), 4, 30)
    result, faults = fly_noting_faults(flight, merged(events, pressures(flight, lambda seconds: 0.02 * seconds)))
    assert not faults and np.abs(result.errors[:, 2]).max() < 0.8
    assert result.sigmas[-1, 2] < 0.8 < fly(flight, events).sigmas[-1, 2] / 2
    result.assert_honest()


def test_a_rangefinder_finds_a_wrong_focal_length_by_the_height():
    flight = make_flight(seconds=4, focal_error=0.03)
    result, faults = fly_noting_faults(flight, merged(events_of(flight), ranges(flight)), start=None)
    with_it, without = (each.localizer.calibration.terms["focal_length"] for each in (result, fly(flight, start=None)))
    assert not faults and with_it.sigma < without.sigma and abs(result.errors[-1, 2]) < 0.5
    assert with_it.value == pytest.approx(flight.camera.fx, rel=0.01)
    result.assert_honest()


def test_a_compass_that_is_degrees_off_does_not_turn_the_pose():
    flight = make_flight()
    result, faults = fly_noting_faults(flight, with_compass(flight, lambda _: 0.12), start=None, use_heading=True)
    assert not faults and np.abs(result.during(3).turns[:, 2]).max() < 0.01 and result.share("tracking") > 0.95


def test_a_compass_that_is_half_a_turn_off_only_delays_the_search_and_is_named():
    flight = make_flight()
    result, faults = fly_noting_faults(flight, with_compass(flight, lambda _: 3.0), start=None, use_heading=True)
    assert "compass disagrees" in faults and result.rmse < 0.5 and np.abs(result.turns[:, 2]).max() < 0.03


def test_a_compass_that_is_not_there_is_named():
    assert "no heading" in fly_noting_faults(make_flight(seconds=1), None, use_heading=True)[1]


@pytest.mark.parametrize(
    ("source", "spoil", "named"),
    [
        (pressures, lambda r, t: r._replace(pressure=99_000.0), "barometer is stuck"),
        (pressures, lambda r, t: r._replace(pressure=r.pressure / 100), "hectopascals"),
        (pressures, lambda r, t: r._replace(pressure=math.nan), "no pressure"),
        (pressures, lambda r, t: r._replace(pressure=r.pressure - 60 * t), "barometer disagrees"),
        (pressures, lambda r, t: r._replace(time=r.time - EPOCH), "another clock"),
        (ranges, lambda r, t: r._replace(distance=0.3), "rangefinder is stuck"),
        (ranges, lambda r, t: r._replace(distance=-r.distance), "no distance"),
        (ranges, lambda r, t: r._replace(distance=100 * r.distance), "rangefinder disagrees"),
    ],
)
def test_a_broken_sensor_is_dropped_and_named(flight, source, spoil, named):
    readings = [spoil(reading, reading.time - EPOCH) for reading in source(flight)]
    order = {id(spoilt): true.time for spoilt, true in zip(readings, source(flight), strict=True)}
    events = sorted([*events_of(flight), *readings], key=lambda event: order.get(id(event), event[0]))
    result, faults = fly_noting_faults(flight, events)
    assert named in faults and result.rmse < 0.2 and result.share("tracking") > 0.95


def test_a_rangefinder_on_the_pad_is_not_stuck():
    flight = make_flight(seconds=3, take_off=True)
    still = [RangeSample(reading.time, 0.3) for reading in ranges(flight)]
    assert not fly_noting_faults(flight, merged(events_of(flight), still))[1]


@pytest.mark.parametrize(("value", "distance"), [(50, 50), (120, math.inf), (0, math.inf), (-math.inf, math.inf)])
def test_a_range_beyond_its_limits_is_no_fault_and_no_distance(value, distance):
    header = SimpleNamespace(stamp=SimpleNamespace(sec=1, nanosec=0))
    assert reading_of(SimpleNamespace(header=header, range=value, min_range=0.1, max_range=120)) == (1.0, distance)


def test_the_sensors_of_a_bag(idekf, recording, tmp_path):
    flight, bag = make_flight(seconds=4), tmp_path / "parts"
    bag.mkdir()
    shutil.copy(recording / "flight.bag", bag)
    spoilt = [reading._replace(pressure=998.0) for reading in pressures(flight)]
    topics = {"/mavros/imu/static_pressure": spoilt, "/mavros/imu/diff_pressure": spoilt, "/gps": fixes(flight)}
    write_readings(bag / "others.bag", topics | {"/down": ranges(flight), "/ahead": ranges(flight)})

    def run(*flags):
        status, _, errors = idekf("run", bag, *input_flags(recording), "-o", tmp_path / "run", *flags)
        return errors if status else json.loads((tmp_path / "run/summary.json").read_text())

    summary = run()
    assert "choose one with --range-topic" in summary["warnings"][0] and "hectopascals" in summary["warnings"][1]
    assert summary["gnss_share"]["agrees"] > 0.9 and "<dd>agrees</dd>" in (tmp_path / "run/report.html").read_text()
    assert (tmp_path / "run/states.csv").read_text().splitlines()[-1].split(",")[-3] == "agrees"
    summary = run("--range-topic", "down", "--baro-topic", "none", "--set", "gnss_use=off", "--no-report")
    assert not summary["warnings"] and summary["gnss_share"]["none"] == 1
    assert "choose from /gps with --gnss-topic" in run("--gnss-topic", "/fix")
