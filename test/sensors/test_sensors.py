"""Rotations, camera models and image decoding."""

from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from idekf_ros import IdekfError
from idekf_ros.geometry import exp, levelled, quaternion
from idekf_ros.sensors import Camera
from idekf_ros.sensors._image import decode
from idekf_ros.sensors._imu import ImuHistory
from idekf_ros.sensors._pinhole import Pinhole, Rectifier

LENSES = [
    ("radtan", (-0.28, 0.07, 2e-4, -1e-4)),
    ("radtan", (-0.2, 0.05, 1e-3, 1e-3, 0.01)),
    ("rational", (0.5, -0.1, 1e-3, 1e-3, 0.01, 0.8, -0.05, 0.01)),
    ("equidistant", (-0.02, 0.05, -0.04, 0.01)),
]
ROWS, COLUMNS = np.indices((24, 32))
RGB = np.dstack([200 - 3 * ROWS, 60 + 4 * COLUMNS, 20 + ROWS + COLUMNS]).astype(np.uint8)
GREY = cv2.cvtColor(RGB, cv2.COLOR_RGB2GRAY)


def test_rotations_agree_with_scipy():
    for rotation in (
        *Rotation.random(50, random_state=0),
        *Rotation.from_rotvec(np.pi * np.eye(3)),
        Rotation.identity(),
    ):
        matrix = rotation.as_matrix()
        np.testing.assert_allclose(exp(rotation.as_rotvec()), matrix, atol=1e-12)
        assert abs(np.dot(quaternion(matrix), rotation.as_quat())) == pytest.approx(1)
        np.testing.assert_allclose(levelled(matrix[2]) @ matrix[2], [0, 0, 1], atol=1e-12)
    assert np.linalg.det(levelled(np.array([1.0, 0, 0]))) == pytest.approx(1)


@pytest.mark.parametrize(("model", "distortion"), LENSES)
def test_cameras_agree_with_opencv(model, distortion):
    camera = Camera(640, 480, 400, 402, 318, 243, model, distortion)
    rays = np.random.default_rng(0).uniform(-0.6, 0.6, (50, 2))
    project = cv2.fisheye.projectPoints if model == "equidistant" else cv2.projectPoints
    matrix, points = (
        np.array([[400.0, 0, 318], [0, 402, 243], [0, 0, 1]]),
        np.column_stack([rays, np.ones(50)])[:, None],
    )
    expected = project(points, np.zeros((3, 1)), np.zeros((3, 1)), matrix, np.array(distortion))[0].reshape(-1, 2)
    np.testing.assert_allclose(camera.project(rays), expected, atol=1e-6)
    np.testing.assert_allclose(camera.unproject(expected), rays, atol=1e-6)


@pytest.mark.parametrize("scale", [0.5, 1, 4])
@pytest.mark.parametrize(("model", "distortion"), LENSES)
def test_rectifying_puts_a_ray_on_its_pixel_at_any_frame_size(model, distortion, scale):
    camera = Camera(640, 480, 400, 402, 318, 243, model, distortion)
    pinhole, sized = Pinhole.inside(camera, 20_480, 16), camera.resized(round(640 * scale), round(480 * scale))
    seen = camera.project(np.moveaxis(pinhole.rays[:2], 0, -1))
    assert seen.min() > -1 and (seen.max(axis=(0, 1)) < [640, 480]).all()

    (x, y), (rows, columns) = sized.project(np.array([0.1, -0.08])), np.indices((sized.height, sized.width))
    spot = Rectifier(camera, pinhole)(
        (250 * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (8 * scale) ** 2)).astype(np.uint8)
    )
    centre = [np.average(axis, weights=spot) * pinhole.focal for axis in pinhole.rays[:2]]
    np.testing.assert_allclose(centre, np.array([0.1, -0.08]) * pinhole.focal, atol=0.03)


def test_a_frame_of_another_shape_is_refused_with_both_sizes():
    with pytest.raises(IdekfError, match=r"640x360.*640x480"):
        Camera(640, 480, 400, 400, 320, 240).resized(640, 360)


def raw(encoding, pixels, padding=0):
    rows = np.pad(
        np.ascontiguousarray(pixels).view(np.uint8).reshape(24, -1), [(0, 0), (0, padding)], constant_values=77
    )
    big = pixels.dtype.byteorder == ">"
    return SimpleNamespace(
        encoding=encoding, width=32, height=24, step=rows.shape[1], is_bigendian=big, data=rows.tobytes()
    )


def bayer(pattern):
    channels = np.array(["rgb".index(letter) for letter in pattern]).reshape(2, 2)[ROWS % 2, COLUMNS % 2]
    return RGB[ROWS, COLUMNS, channels]


ENCODED = [
    ("mono8", GREY),
    ("8UC1", GREY),
    *[
        (name, (GREY.astype(int) << shift).astype(order))
        for name in ("mono16", "16UC1")
        for shift in (4, 8)
        for order in ("<u2", ">u2")
    ],
    ("rgb8", RGB),
    ("bgr8", RGB[..., ::-1]),
    ("rgba8", np.dstack([RGB, GREY // 2])),
    ("bgra8", np.dstack([RGB[..., ::-1], GREY // 2])),
    ("rgb16", RGB.astype("<u2") << 8),
    *[(f"bayer_{pattern}8", bayer(pattern)) for pattern in ("rggb", "bggr", "gbrg", "grbg")],
    ("bayer_rggb16", (bayer("rggb").astype(int) << 4).astype(">u2")),
    *[(name, np.dstack([255 - GREY, GREY])) for name in ("yuv422", "uyvy")],
    *[(name, np.dstack([GREY, 255 - GREY])) for name in ("yuv422_yuy2", "yuyv")],
]


@pytest.mark.parametrize("padding", [0, 5])
@pytest.mark.parametrize(("encoding", "pixels"), ENCODED, ids=[name for name, _ in ENCODED])
def test_every_encoding_gives_the_same_grey(encoding, pixels, padding):
    grey = decode(raw(encoding, pixels, padding))
    assert grey.dtype == np.uint8
    np.testing.assert_allclose(grey[1:-1, 1:-1].astype(int), GREY[1:-1, 1:-1], atol=1)


def test_mono8_is_not_copied():
    message = raw("mono8", GREY)
    assert np.shares_memory(decode(message), np.frombuffer(message.data, np.uint8))


@pytest.mark.parametrize(
    ("suffix", "pixels"), [(".jpg", RGB[..., ::-1]), (".png", GREY), (".png", GREY.astype("u2") << 4)]
)
def test_compressed_frames(suffix, pixels):
    grey = decode(SimpleNamespace(format=suffix, data=cv2.imencode(suffix, pixels)[1].tobytes()))
    np.testing.assert_allclose(grey.astype(int), GREY, atol=2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"data": bytes(100)}, "100 bytes, not 768"),
        ({"step": 16}, "16 bytes a row"),
        ({"encoding": "32FC1"}, "32FC1"),
        ({"width": 0}, "limits"),
        ({"width": 20_000, "height": 20_000}, "limits"),
    ],
)
def test_a_broken_frame_is_refused(changes, cause):
    with pytest.raises(IdekfError, match=cause):
        decode(SimpleNamespace(**vars(raw("mono8", GREY)) | changes))


def test_a_broken_or_huge_compressed_frame_is_refused():
    png = cv2.imencode(".png", GREY)[1].tobytes()
    for data, cause in (
        (b"", "not a whole"),
        (png[:60], "not a whole"),
        (png[:16] + b"\0\1\0\0" * 2 + png[24:], "limits"),
    ):
        with pytest.raises(IdekfError, match=cause):
            decode(SimpleNamespace(format="png", data=data))


def test_the_imu_history_is_bounded_and_its_views_never_change():
    history = ImuHistory(keep=4)
    for k in range(6):
        history.append((k,) * 10)
    view = history.rows
    for k in range(6, 50):
        history.append((k,) * 10)
    assert view[:, 0].tolist() == [0, 1, 2, 3, 4, 5]
    assert len(history.rows) <= 8 and history.rows[-4:, 0].tolist() == [46, 47, 48, 49]
