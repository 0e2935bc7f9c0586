"""Time, a frame's identity, the count of resets, the hint and the spoofing alarm each have one owner."""

import math
from dataclasses import replace

import numpy as np
import pytest

from idekf_ros.localizer import Localizer, Settings, frame_of
from idekf_ros.localizer._hints import Hints
from idekf_ros.maps import ArraySource, ReferenceMap
from idekf_ros.sensors import Fix, FrameTags, ImuSample, MapFix
from idekf_ros.simulation._flight import EPOCH, NOISE, arrival
from idekf_ros.simulation._record import ORIGIN

from ..flights import change, events_of, fly, is_frame, make_flight, seconds
from ..readings import blinded, fixes, merged, on_earth

SEARCH = {"min_height": 35, "max_height": 70}


def stepped(after, step):
    return lambda event: type(event)(event[0] + step * (seconds(event) > after), *event[1:])


@pytest.mark.parametrize("model", ["se3", "planar"])
@pytest.mark.parametrize("shift", [1.1, -37.0])
def test_a_calibrated_time_shift_changes_neither_the_status_nor_the_alarm(shift, model):
    flight = make_flight(seconds=6, relief=0.0)
    events = merged(events_of(flight), fixes(flight, offset=lambda _: (60.0, 0.0)))
    events = [
        event._replace(stamp=event.stamp - shift) if is_frame(event) else event
        for event in events
        if not (is_frame(event) and seconds(event) > 3)
    ]
    camera = replace(flight.camera, time_offset=shift)
    result = fly(flight, events, on_earth(flight.ground.as_map()), camera=camera, model=model)
    assert result.during(0.3).share("tracking") == 1 and result.frames[-1].gnss == "disagrees"
    assert result.samples[290].status == "tracking" and result.samples[450].status == "inertial"
    assert result.frames[-1].time_offset == pytest.approx(shift, abs=0.01)


def test_the_alarm_outlasts_a_step_of_the_imus_clock():
    flight, trusted = make_flight(), []
    events = merged(events_of(flight), fixes(flight, offset=lambda _: (60.0, 0.0)))
    events = [stepped(4, 0.3)(event) if isinstance(event, ImuSample) else event for event in events]
    result = fly(
        flight,
        events,
        on_earth(flight.ground.as_map()),
        flight.truth().start_at(EPOCH),
        watch=lambda localizer: trusted.append(localizer.trusts_gnss),
        gnss_use="fuse",
        **SEARCH,
    )
    assert result.localizer.counts["clock_jumps"] == 1 and not any(trusted[trusted.index(False) :])
    assert np.abs(result.errors).max() < 5 and result.statuses[-1] == "tracking"


@pytest.mark.parametrize(("off", "verdict"), [(0.0, "agrees"), (85.0, "disagrees"), (300.0, "disagrees")])
def test_a_photo_agrees_with_gnss_only_if_it_does(off, verdict):
    flight, estimates = make_flight(seconds=15, camera_rate=1 / 7, width=612), []
    localizer = Localizer(flight.camera, None, on_earth(flight.ground.as_map()), Settings(**SEARCH))
    for frame in filter(is_frame, events_of(flight)):
        position = flight.truth(np.array([frame.stamp])).positions[0]
        localizer.add_frame(*frame, FrameTags(photo=True))
        localizer.add_reading(Fix(frame.stamp, *ORIGIN.to_geodetic(*(position + [off, 0, 0]))))
        estimates += localizer.update()
    assert [(each.status, each.gnss) for each in estimates] == [("tracking", verdict)] * 3


@pytest.mark.parametrize("step", [-1.0, 0.5, 60.0])
def test_an_estimate_has_its_own_frame_after_a_step_of_the_cameras_clock(step):
    flight, images, matched = make_flight(seconds=6), {}, []
    localizer = Localizer(flight.camera, NOISE, flight.ground.as_map(), Settings(**SEARCH), flight.truth().start_at)
    for event in sorted(events_of(flight), key=arrival):
        if is_frame(event):
            images[localizer.add_frame(*stepped(2, step)(event))] = event
        else:
            localizer.add_imu(event)
        for estimate in localizer.update():
            assert frame_of(localizer, estimate) is images[estimate.frame_id].image
            matched += [math.isclose(estimate.time, images[estimate.frame_id].stamp, rel_tol=0, abs_tol=0.01)]
    assert localizer.counts["clock_jumps"] == 1 and len(matched) > 70 and all(matched[-40:])


def assert_resets_count_the_jumps(result):
    """Returns how many there were."""
    resets = np.array([each.resets for each in result.frames if each.status != "initializing"])
    jumps = np.linalg.norm(np.diff(result.errors, axis=0), axis=1) > 1.3
    assert (np.diff(resets)[jumps] > 0).all()
    for estimates in (result.frames, filter(None, result.samples)):
        assert (np.diff([each.resets for each in estimates]) >= 0).all()
    return jumps.sum()


def test_a_correction_by_gnss_counts_as_a_reset_unless_it_glides():
    """With no map, a hint is fused to place the frame, and nothing makes its corrections glide."""
    flight = make_flight(seconds=4)
    readings = [fix for fix in fixes(flight) if not 0.5 < seconds(fix) < 2.5]
    reference = ReferenceMap.empty(origin=ORIGIN)
    result = fly(flight, merged(blinded(events_of(flight), 0, 9), readings), reference, start=None)
    assert assert_resets_count_the_jumps(result) >= 1


def test_a_correction_by_a_coarse_fix_counts_as_a_reset():
    """No frame can reach this `min_match`, so only the search corrects the start."""
    flight = make_flight(seconds=4)
    start = flight.truth().start_at(EPOCH)
    off = replace(start, position=start.position + [4.0, 0, 0])
    sure = {"start_position_sigma": 1.2, "start_tilt_sigma": 0.002, "mount_sigma": 0.0, "start_velocity_sigma": 0.1}
    result = fly(flight, reference=flight.ground.aged(1).as_map(), start=off, min_match=0.95, **sure, **SEARCH)
    first = next(each for each in result.frames if each.resets)
    assert assert_resets_count_the_jumps(result) >= 1
    assert any(record.source == "coarse_fix" and record.fused for record in first.innovations)


def test_the_count_of_resets_never_goes_down_through_a_handover_and_a_reset():
    flight = make_flight()

    def reset_once(localizer):
        if localizer.counts["imu_used"] == 600 and localizer.has_pose:
            localizer.reset()

    events, reference = merged(events_of(flight), fixes(flight)), on_earth(flight.ground.as_map())
    result = fly(flight, events, reference, start=None, watch=reset_once, gnss_use="fuse", **SEARCH)
    assert_resets_count_the_jumps(result)
    assert result.localizer.resets == result.frames[-1].resets >= 1


def test_a_fix_is_a_hint_without_any_front_end():
    flight = make_flight(seconds=3, relief=0.0)
    image = flight.ground.layers()[0]
    twice = on_earth(ReferenceMap(ArraySource(np.hstack([image.values] * 2), *image[1:])))
    result = fly(flight, merged(events_of(flight), fixes(flight)), twice, start=None, min_height=40, max_height=65)
    assert result.statuses[-1] == "tracking" and np.hypot(*result.errors[-1, :2]) < 1.5


def test_which_hint_holds(flight):
    hints, reference = Hints(50.0), flight.ground.as_map()
    hints.tracked(np.array([1.0, 2.0, 50.0]))
    assert hints.current(True) is None
    hints.recall_track()
    hints.take_fix(MapFix(0.0, np.array([10.0, 20.0, 0.0]), np.full(3, 30.0)), reference, 0.0)
    assert hints.current(trusts_gnss=True) == (10, 20, 90) and hints.current(trusts_gnss=False) == (1, 2, 100)
    hints.give((5.0, 5.0, 20.0))
    assert hints.current(True) == (5, 5, 20)
    hints.tracked(np.zeros(3))
    hints.take_fix(MapFix(0.0, np.array([9e4, 0.0, 0.0]), np.ones(3)), reference, 0.0)
    assert hints.current(True) is None and "far outside the map" in hints.fault(1.0) and not hints.fault(9.0)


@pytest.mark.parametrize("gaps", [[(1.0, 1.4)], [(1.0, 1.4), (1.405, 1.8)]], ids=["one", "two with a sample between"])
def test_the_first_sample_after_a_gap_is_kept(gaps):
    flight = make_flight(seconds=3)
    events = change(
        events_of(flight), imu=lambda each: None if any(a < seconds(each) + 1e-3 < b for a, b in gaps) else each
    )
    counts = fly(flight, events).localizer.counts
    assert counts["imu_used"] == sum(not is_frame(event) for event in events) and not counts["imu_out_of_order"]


def test_a_stream_that_turns_into_photos_and_back_counts_its_restarts():
    flight = make_flight(seconds=7, gimbal=True)
    frames = list(filter(is_frame, events_of(flight)))
    result = fly(flight, frames[:20] + frames[28:60:9] + frames[60:], use_imu=False, **SEARCH)
    assert result.frames[19].resets == 0 and result.frames[-1].resets >= 2 and result.statuses[-1] == "tracking"


def test_with_no_map_a_restart_under_the_alarm_does_not_wait_for_gnss():
    flight = make_flight(seconds=3)

    def spoofed_and_reset(localizer):
        if localizer.counts["imu_used"] == 100 and localizer.has_pose:
            localizer._reporter.gnss.alarm = True
            localizer.reset()

    events = merged(events_of(flight), fixes(flight))
    result = fly(flight, events, ReferenceMap.empty(), start=None, watch=spoofed_and_reset, gnss_use="fuse")
    assert result.times[-1] > 2.9 and result.localizer.origin is None and not result.localizer.trusts_gnss
