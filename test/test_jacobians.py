"""Every Jacobian against finite differences."""

import contextlib

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from idekf_ros.alignment import Geometry, displacements
from idekf_ros.estimator import ATTITUDE, Exposure
from idekf_ros.estimator.motion._strapdown import integrate
from idekf_ros.geometry import Pose, exp
from idekf_ros.localizer import Estimate, Status
from idekf_ros.planar import _model as _planar
from idekf_ros.ros._body import body_state
from idekf_ros.sensors import ImuNoise

from .flights import events_of, fly, make_flight, seconds


def numerical(function, size, step=1e-5):
    return np.column_stack([np.ravel(function(d) - function(-d)) / (2 * step) for d in step * np.eye(size)])


def difference(pose, base):
    return np.append(pose.position - base.position, Rotation.from_matrix(pose.rotation @ base.rotation.T).as_rotvec())


@contextlib.contextmanager
def nudged(state, error):
    mean, rotations = state.mean, state._rotations
    state.mean = mean + error
    state._rotations = {k: exp(error[k : k + 3]) @ rotation for k, rotation in rotations.items()}
    yield
    state.mean, state._rotations = mean, rotations


def by_state(function, state, step=1e-5):
    def at(error):
        with nudged(state, error):
            return function()

    return numerical(at, len(state.mean), step)


@pytest.fixture(scope="module")
def tracker():
    """In mid-flight, some metres from its keyframe, and without a surface model so that every state matters."""
    flight = make_flight()
    events = [event for event in events_of(flight) if seconds(event) < 1.2]
    return fly(flight, events, flight.ground.as_map(surface=False)).localizer._model._tracker


def test_imu_transition():
    rng = np.random.default_rng(0)
    imu = np.column_stack(
        [np.arange(21) / 100, rng.normal([0.2, -0.3, 0.5, 1, -1, 9.8], 0.1, (21, 6)), np.zeros((21, 3))]
    )
    mean, rotation = rng.normal(size=15) * np.repeat([10, 0, 3, 0.01, 0.1], 3), exp(np.array([0.2, -0.1, 1.0]))
    constants = np.array([0, 0, 0, 0, 9.81])
    _, base, _, transition = integrate(imu, 0.003, 0.19, mean, rotation, np.eye(15), constants)

    def end(error):
        moved, turned, _, _ = integrate(
            imu, 0.003, 0.19, mean + error, exp(error[ATTITUDE]) @ rotation, np.eye(15), constants
        )
        moved[ATTITUDE] = Rotation.from_matrix(turned @ base.T).as_rotvec()
        return moved

    expected = numerical(end, 15)
    np.testing.assert_allclose(transition, expected, atol=0.01, rtol=0)
    np.testing.assert_allclose(transition[:, :9], expected[:, :9], atol=1e-6)


def test_camera_pose(tracker):
    state, camera = tracker.estimator.state, tracker.estimator.camera
    stamp = state.time - camera.time_offset - state.mean[state.blocks["stamp jitter"]][0]
    pose, jacobian, _ = camera.pose(stamp)
    expected = by_state(lambda: difference(camera.pose(stamp)[0], pose), state)
    np.testing.assert_allclose(jacobian, expected, atol=1e-4)


@pytest.mark.parametrize("name", ["map", "keyframe"])
def test_displacement_of_each_block(tracker, name):
    """Against the warp that the pixel loop is actually given."""
    estimator = tracker.estimator
    state, reference, geometry = estimator.state, getattr(estimator, name), estimator.terrain.geometry
    optics, centres = geometry.optics, geometry.centres

    stamp = state.time - estimator.camera.time_offset - state.mean[state.blocks["stamp jitter"]][0]

    def predict():
        exposure = Exposure(*tracker.exposure[:2], *estimator.camera.pose(stamp))
        if name == "keyframe":
            return reference.predict(exposure)
        reference.error._last = None  # a nudge is no travel
        return reference.predict(exposure, geometry)

    def pixels(points):
        prediction = predict()
        matrix, shifts = prediction.view.projection(prediction.placement, prediction.map_T_camera, 0)
        homogeneous = points @ matrix.T.astype(float) + shifts.reshape(-1, 3)
        return homogeneous[:, :2] / homogeneous[:, 2:]

    def slid(shift):
        """The points one would find on level ground, `shift` pixels away in the view."""
        up, rays = predict().placement.pose.rotation[2], optics.block_rays + np.append(shift, 0) / optics.pinhole.focal
        return rays * (centres @ up / (rays @ up))[:, None]

    by_shift = numerical(lambda shift: pixels(slid(shift)), 2, 1e-3).reshape(-1, 2, 2)
    moves = by_state(lambda: pixels(centres), state, 3e-3)
    expected = np.linalg.solve(by_shift, moves.reshape(len(centres), 2, -1)).transpose(1, 0, 2).reshape(moves.shape)

    prediction = predict()
    flow = optics.sensitivity(prediction.placement, prediction.map_T_camera.position)
    largest = np.abs(expected).max(axis=0)
    # The lens acts where a frame is rectified, and the map's warp is only ever linear.
    warped = np.setdiff1d(range(len(state.mean)), np.r_[state.blocks["lens"], state.blocks["map warp"]])
    assert largest[state.blocks["relief"]].max() > 0.02
    assert (np.abs(reference.linearize(prediction, flow)[0] - expected) <= 0.01 + 0.04 * largest)[:, warped].all()
    # The shortcut for gating treats all blocks as equally far.
    apparent = reference.apparent(prediction.exposure, geometry, prediction.lens_offsets)
    close = np.abs(flow[:6].reshape(6, -1).T @ apparent - expected) <= 0.1 + 0.1 * largest
    assert all(
        close[:, at].all()
        for key, at in state.blocks.items()
        if key not in ("parallax error", "ground", "relief", "lens")
    )


@pytest.mark.parametrize(("term", "step"), [(0, 0.004), (1, 0.01), (2, 0.02), (3, 0.02)])
def test_lens_terms(tracker, term, step):
    """Against where a frame's pixels go when it is rectified with a term changed."""
    estimator, exposure = tracker.estimator, tracker.exposure
    optics, lens, terms = estimator.optics, estimator.rig.lens, exposure.rectified.terms
    reduced = exposure.frame.reduced
    ramps = [reduced._replace(image=axis, blur=0.0) for axis in np.indices(reduced.image.shape)[::-1]]

    def source(terms):
        return np.dstack([lens.rectify(ramp, terms, exposure.rectified.sweep) for ramp in ramps]).astype(float)

    change = step * np.eye(4)[term]
    by_pixel = np.stack(np.gradient(cv2.blur(source(terms), (5, 5)), axis=(1, 0)), axis=-1)
    moves = np.linalg.solve(by_pixel, (source(terms + change) - source(terms - change))[..., None])[..., 0] / (2 * step)
    expected = np.array([optics.per_block(np.nan_to_num(moves[..., axis])) for axis in (0, 1)])

    heights = np.full(
        optics.pinhole.rays.shape[1:], exposure.map_T_camera.position[2] - estimator.clearance, np.float32
    )
    geometry = Geometry(optics, exposure.map_T_camera, heights)
    offsets = estimator.camera.lens_offsets(exposure.map_T_camera, exposure.twist, geometry.in_map)
    ours = displacements(geometry._flow, offsets)[:, term].reshape(2, -1)
    inner = np.pad(np.ones(np.subtract(optics.grid, 2), bool), 1).ravel()
    np.testing.assert_allclose(ours[:, inner], expected[:, inner], atol=0.1 * np.abs(expected[:, inner]).max())


def test_the_vertical_in_the_camera(tracker):
    state, camera = tracker.estimator.state, tracker.estimator.camera
    stamp = state.time - camera.time_offset
    np.testing.assert_allclose(camera.vertical(stamp)[1], by_state(lambda: camera.vertical(stamp)[0], state), atol=1e-3)


def test_planar_ground_points():
    state, rays = np.array([3, -2, 50, 0, 0, 0, 0, 0, 0, 0.7, 0.0]), np.random.default_rng(0).uniform(-0.5, 0.5, (2, 9))
    expected = numerical(lambda error: _planar.ground_points(state + error, 4.0, rays)[0], 11)
    jacobian = _planar.ground_points(state, 4.0, rays)[1].transpose(0, 2, 1).reshape(-1, 4)
    np.testing.assert_allclose(jacobian @ np.eye(11)[_planar.OBSERVED], expected, atol=1e-6)


def test_planar_transition():
    """The paper treats the acceleration as a known input, so it is zero here."""
    row = np.array([[0.1, 0, 0, 0.3, 0, 0, 9.81, 0, 0, 1]])
    motion = _planar.PlanarMotion(
        0.0, np.arange(11.0), np.eye(11), np.array([0, 0, 1.0]), np.zeros(3), ImuNoise(), 9.81
    )
    expected = numerical(lambda error: motion._replace(state=motion.state + error).advanced(row, 0.1).state, 11)
    kept = [0, 1, 2, 3, 4, 5, _planar.YAW]
    np.testing.assert_allclose(_planar.transition(0.1)[:, kept], expected[:, kept], atol=1e-8)


def test_body_covariance():
    rng = np.random.default_rng(0)
    root, rotation, mount = (
        rng.normal(size=(9, 9)),
        exp(rng.normal(size=3)),
        Pose(rng.normal(size=3), exp(rng.normal(size=3))),
    )

    def body(error):
        estimate = Estimate(
            0, Status.TRACKING, error[:3], exp(error[3:6]) @ rotation, error[6:] + [4, 1, 0], np.zeros(3), root @ root.T
        )
        return body_state(estimate, mount, 0.0)

    base = body(np.zeros(9))
    by_error = numerical(lambda error: np.append(difference(body(error).pose, base.pose), body(error).twist[:3]), 9)
    expected = by_error @ root @ root.T @ by_error.T
    np.testing.assert_allclose(base.pose_covariance, expected[:6, :6], atol=1e-5)
    np.testing.assert_allclose(base.twist_covariance[:3, :3], expected[6:, 6:], atol=1e-5)
