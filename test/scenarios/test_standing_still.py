"""Pictures that do not move, because the drone hovers or because the camera is stuck; and flight over a bench."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from idekf_ros.maps import ArraySource, ReferenceMap
from idekf_ros.simulation import Flight

from ..flights import SMALL, change, events_of, fly, is_frame, make_flight, make_ground, seconds


class Hover(Flight):
    """In calm air."""

    def _position(self, times):
        return np.array([-10.0, 15.0, 50.0]) + 0.08 * np.sin(times[:, None] * [0.3, 0.4, 0.2] + [0, 1, 2])

    def _attitude(self, times, of_gimbal=False):
        return Rotation.from_rotvec(0.003 * np.cos(times[:, None] * [1.1, 0.8, 0.6])) * Rotation.from_rotvec(
            [np.pi, 0, 0]
        )


def test_the_same_ground_again_does_not_shrink_the_sigma():
    flight = Hover(make_ground(), replace(SMALL, seconds=90, camera_rate=3.0))
    result = fly(flight, reference=flight.ground.as_map(surface=False), start=None)
    assert result.share("tracking") > 0.95 and (np.abs(result.errors) / result.sigmas)[:, :2].max() < 4
    assert (result.sigmas[-1, :2] > 0.6 * result.during(20).sigmas[0, :2]).all()
    result.assert_honest()


def test_a_hover_over_an_old_map_is_tracked_and_is_not_taken_for_a_stuck_camera():
    flight = Hover(make_ground(), replace(SMALL, seconds=12))
    result = fly(flight, reference=flight.ground.aged(1).as_map(surface=False), start=None)
    assert result.share("tracking") > 0.9
    assert not any(str(record.rejection) == "frozen" for each in result.frames for record in each.innovations)
    result.assert_honest()


@pytest.mark.parametrize("rig", [{}, {"camera_fixed": False}, {"use_imu": False}], ids=str)
def test_a_stuck_picture_with_fresh_noise_is_named_and_not_believed(rig):
    flight, rng, reasons = make_flight(gimbal=bool(rig), lap=25), np.random.default_rng(0), set()
    stuck = next(event for event in events_of(flight) if is_frame(event) and seconds(event) > 3).image

    def stick(frame):
        noisy = np.clip(stuck + rng.normal(0, 2, stuck.shape), 0, 255).astype(np.uint8)
        return frame._replace(image=noisy) if 3 < seconds(frame) < 6 else frame

    events = change(events_of(flight), frame=stick)
    result = fly(flight, events, watch=lambda each: reasons.add(each.reason), min_height=35, max_height=70, **rig)
    assert set(result.during(4.2, 6).statuses) <= {"inertial", "lost"} and result.during(9).share("tracking") == 1
    assert any("frozen" in reason for reason in reasons)
    result.assert_honest()


def test_min_height_lets_it_track_over_a_bench():
    """The flight is shrunk to a height of 1.25 m. By Froude's similarity, pixels and forces stay as they are."""
    flight, shrink = make_flight(seconds=6, relief=0.0), 40.0
    quicker, epoch = shrink**0.5, events_of(flight)[0][0]
    events = change(
        events_of(flight),
        imu=lambda each: each._replace(
            time=epoch + (each.time - epoch) / quicker, gyro=np.multiply(each.gyro, quicker)
        ),
        frame=lambda each: each._replace(stamp=epoch + (each.stamp - epoch) / quicker),
    )
    image, start = flight.ground.layers()[0], flight.truth().start_at(epoch)
    mount = flight.camera.imu_T_camera.copy()
    mount[:3, 3] /= shrink
    small = {"relief": 0.1, "ground_height_sigma": 0.05, "start_position_sigma": 0.02, "start_velocity_sigma": 0.2}
    true = flight.truth().start_at(flight.truth().times[-20]).position / shrink
    for min_height, tracks in ((0.5, True), (2.0, False)):
        result = fly(
            flight,
            events,
            ReferenceMap(ArraySource(image.values, *np.divide(image[1:], shrink))),
            replace(start, position=start.position / shrink, velocity=start.velocity / quicker),
            replace(flight.camera, imu_T_camera=mount),
            min_height=min_height,
            **small,
        )
        assert (result.share("tracking") > 0.9) == tracks
        assert not tracks or np.linalg.norm(result.samples[-20].position - true) < 0.02
