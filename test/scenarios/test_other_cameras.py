"""Cameras that see the ground otherwise than the map has it: in another band, or from the side."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from idekf_ros.geometry import Pose, exp
from idekf_ros.simulation._flight import Flight

from ..flights import SMALL, change, events_of, fly, make_flight, make_ground, other_band, repaint, seconds
from .test_faults import checked

pytestmark = pytest.mark.slow


def test_a_map_in_another_band_is_found_and_tracked():
    flight = make_flight(seconds=7)
    result = fly(flight, reference=repaint(flight.ground, other_band).as_map(), start=None)
    assert result.times[0] < 5 and result.share("tracking") > 0.9 and result.rmse < 1
    result.assert_honest()


THERMAL = {
    "black-hot": lambda grey, time: 255 - grey,
    "radiometric": lambda grey, time: (29_500 + 40 * (time // 2) + 0.3 * grey).astype(np.uint16),
    "false colour": lambda grey, time: cv2.applyColorMap(grey, cv2.COLORMAP_JET),
    "gain that jumps": lambda grey, time: cv2.convertScaleAbs(grey, alpha=[1, 0.3, 1.3][int(time) % 3], beta=10),
}


@pytest.mark.parametrize("kind", THERMAL)
def test_a_thermal_camera_needs_no_setting(kind):
    flight = make_flight(seconds=7)
    events = change(events_of(flight), frame=lambda f: f._replace(image=THERMAL[kind](f.image, seconds(f))))
    result = fly(flight, events, start=None)
    assert result.times[0] < 5 and result.share("tracking") > 0.9 and result.rmse < 0.7
    result.assert_honest()


def test_tracking_outlasts_the_freeze_of_a_shutter_calibration(flight):
    shown = []

    def freezing(frame):
        shown.append(shown[-1] if seconds(frame) % 3 > 2.5 else frame.image)
        return frame._replace(image=shown[-1])

    result = fly(flight, change(events_of(flight), frame=freezing)).during(1)
    assert result.share("tracking") == 1 and result.rmse < 0.3
    result.assert_honest()


def tilted_flight(degrees):
    beside = Pose(np.zeros(3), exp(np.radians([degrees, 0.0, 0.0])))
    return Flight(make_ground(), replace(SMALL, seconds=6, height=25, radius=20), beside)


@pytest.mark.parametrize("start", ["truth", None])
def test_a_camera_that_sees_the_horizon_passes_the_check_and_tracks(start):
    flight = tilted_flight(70)
    assert not checked(events_of(flight), flight.camera).faults()
    result = fly(flight, start=start)
    assert result.times[0] < 5 and result.share("tracking") > 0.9 and result.rmse < 0.5
    result.assert_honest()


def test_a_camera_that_looks_along_the_horizon_is_a_fault():
    flight = tilted_flight(88)
    assert "sideways" in checked(flight.imu(), flight.camera).imu_fault()
