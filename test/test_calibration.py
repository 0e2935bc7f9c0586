"""One rig, written down in every dialect."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from idekf_ros import IdekfError
from idekf_ros.files import read_camera, read_imu
from idekf_ros.geometry import Pose
from idekf_ros.sensors import Camera, ImuNoise

from .test_text import SAVED, survives

MOUNT = Pose(np.array([0.1, -0.2, 0.3]), Rotation.from_rotvec([0.3, -1.0, 0.7]).as_matrix()).matrix()
CAMERA = Camera(640, 480, 401.0, 402.0, 321.0, 239.0, "radtan", (-0.2, 0.05, 1e-4, -2e-4))
K, D = "[401, 0, 321, 0, 402, 239, 0, 0, 1]", "[-0.2, 0.05, 1e-4, -2e-4]"


def opencv(matrix):
    data = np.ravel(matrix).tolist()
    return f"!!opencv-matrix\n  rows: {len(matrix)}\n  cols: {len(matrix[0])}\n  dt: d\n  data: {data}"


def kalibr(name, key, matrix, model="radtan"):
    return f"""{name}:
  {key}: {matrix.tolist()}
  camera_model: pinhole
  distortion_model: {model}
  distortion_coeffs: {D}
  intrinsics: [401, 402, 321, 239]
  resolution: [640, 480]
  timeshift_cam_imu: -0.01
"""


EUROC = f"""%YAML:1.0
T_BS:
  cols: 4
  rows: 4
  data: {MOUNT.ravel().tolist()}
resolution: [640, 480]
camera_model: pinhole
intrinsics: [401, 402, 321, 239] #fu, fv, cu, cv
distortion_model: radial-tangential
distortion_coefficients: {D}
"""
VINS = """%YAML:1.0
---
model_type: PINHOLE
image_width: 640
image_height: 480
distortion_parameters: {k1: -0.2, k2: 0.05, p1: 1e-4, p2: -2e-4}
projection_parameters: {fx: 401, fy: 402, cx: 321, cy: 239}
"""
INFO = f"""image_width: 640
image_height: 480
camera_name: 0814e5
camera_matrix: {{rows: 3, cols: 3, data: {K}}}
distortion_model: plumb_bob
distortion_coefficients: {{rows: 1, cols: 4, data: {D}}}
"""
DIALECTS = {
    "euroc": (EUROC, MOUNT, 0.0),
    "euroc with a tab": (EUROC.replace("  rows", "\trows"), MOUNT, 0.0),
    "kalibr": (kalibr("cam0", "T_cam_imu", np.linalg.inv(MOUNT)), MOUNT, -0.01),
    "openvins": ("%YAML:1.0 # first\n" + kalibr("cam0", "T_imu_cam", MOUNT), MOUNT, -0.01),
    "vins mono": (
        f"{VINS}extrinsicRotation: {opencv(MOUNT[:3, :3])}\nextrinsicTranslation: {opencv(MOUNT[:3, 3:])}\ntd: -0.01",
        MOUNT,
        -0.01,
    ),
    "vins placeholder": (f"{VINS}estimate_extrinsic: 2\nbody_T_cam0: {opencv(np.eye(4))}", None, 0.0),
    "vins camera": (VINS, None, 0.0),
    "camera_info": (INFO, None, 0.0),
    "camera_info, mounted": (f"{INFO}T_imu_cam: {MOUNT.tolist()}", MOUNT, 0.0),
    "camera_info, echoed": (f"width: 640\nheight: 480\ndistortion_model: plumb_bob\nd: {D}\nk: {K}\n---\n", None, 0.0),
    "opencv": (
        f"%YAML:1.0\n---\nimage_width: 640\nimage_height: 480\n"
        f"cameraMatrix: {opencv([[401, 0, 321], [0, 402, 239], [0, 0, 1]])}\n"
        f"distCoeffs: {opencv([CAMERA.distortion])}",
        None,
        0.0,
    ),
}


def write(folder, text, name="camera.yaml"):
    (folder / name).write_text(text)
    return folder / name


def assert_rig(camera, mount, offset):
    assert camera == Camera(**vars(CAMERA) | {"time_offset": offset})
    assert camera.imu_T_camera is None if mount is None else np.allclose(camera.imu_T_camera, mount)


@pytest.mark.parametrize("saved", ["plain", "bom", "utf16", "crlf"])
@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_dialect_gives_the_same_camera(tmp_path, dialect, saved):
    text, mount, offset = DIALECTS[dialect]
    (tmp_path / "any name").write_bytes(SAVED[saved](text))
    assert_rig(read_camera(tmp_path / "any name"), mount, offset)


def test_vins_fusion_keeps_its_intrinsics_in_a_second_file(tmp_path):
    write(tmp_path, VINS, "right.yaml")
    text = 'cam0_calib: "left.yaml"\ncam1_calib: "right.yaml"\n'
    text += f"body_T_cam0: {opencv(np.eye(4))}\nbody_T_cam1: {opencv(MOUNT)}\ntd: 0.02"
    assert_rig(read_camera(write(tmp_path, text), "cam1"), MOUNT, 0.02)
    with pytest.raises(IdekfError, match=r"left\.yaml: no such file"):
        read_camera(tmp_path / "camera.yaml")


def test_choosing_a_camera_of_a_chain(tmp_path):
    path = write(tmp_path, kalibr("cam0", "T_imu_cam", np.eye(4), "equidistant") + kalibr("cam1", "T_imu_cam", MOUNT))
    assert read_camera(path).model == "equidistant"
    assert_rig(read_camera(path, "cam1"), MOUNT, -0.01)
    with pytest.raises(IdekfError, match="no camera 'cam2'; choose from cam0, cam1"):
        read_camera(path, "cam2")


def test_the_body_frame_need_not_be_the_imus(tmp_path):
    imu = write(tmp_path, f"T_BS: {MOUNT.tolist()}", "imu.yaml")
    np.testing.assert_allclose(read_camera(write(tmp_path, EUROC), imu_path=imu).imu_T_camera, np.eye(4), atol=1e-12)


def test_the_other_lens_models(tmp_path):
    rational = INFO.replace("plumb_bob", "rational_polynomial").replace(D, "[1, 2, 0, 0, 3, 4, 5, 6]")
    assert read_camera(write(tmp_path, rational)).model == "rational"
    fisheye = VINS.replace("PINHOLE", "KANNALA_BRANDT").replace(
        "fx: 401, fy: 402, cx: 321, cy: 239", "mu: 401, mv: 402, u0: 321, v0: 239, k2: 1, k3: 2, k4: 3, k5: 4"
    )
    assert read_camera(write(tmp_path, fisheye)) == Camera(640, 480, 401, 402, 321, 239, "equidistant", (1, 2, 3, 4))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is it the camera's file"),
        (EUROC.replace("pinhole", "omni"), "'omni' is not supported"),
        (EUROC.replace("radial-tangential", "fov"), "'fov' is not supported"),
        (EUROC.replace("distortion_model: radial-tangential\n", ""), "no 'distortion_model'"),
        (EUROC.replace("distortion_coefficients", "distorsion_coefficients"), "did you mean 'distorsion_coefficients'"),
        (EUROC.replace("[401, 402,", "[401,5, 402,5,"), "'intrinsics' has 6 numbers"),
        (EUROC.replace("[401, 402, 321, 239]", "[0.6, 0.8, 0.5, 0.5]"), "give them in pixels"),
        (EUROC.replace(D, "[0.1, 0.2]"), "distortion coefficients, not 2"),
        (EUROC.replace(str(MOUNT.ravel().tolist()), str(MOUNT.T.ravel().tolist())), "not a rigid transform"),
        (kalibr("cam0", "T_imu_cam", np.diag([1, 1, -1, 1])), "not a rigid transform"),
        (f"{EUROC}T_cam_imu: {MOUNT.tolist()}", "twice, and differently"),
        (INFO.replace(K, "[401, 0, 0, 0, 402, 0, 321, 239, 1]"), "row by row"),
        (VINS.replace("PINHOLE", "MEI"), "'MEI' is not supported"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_bad_calibration_is_refused(tmp_path, text, cause):
    with pytest.raises(IdekfError, match=f"camera.yaml: .*{cause}"):
        read_camera(write(tmp_path, text))


IMU = """gyroscope_noise_density: 2e-4
gyroscope_random_walk: 4e-5
accelerometer_noise_density: 1e-2
accelerometer_random_walk: 3e-3
"""


@pytest.mark.parametrize(
    "text", [IMU, "imu0:\n  " + IMU.replace("\n", "\n  "), "acc_n: 0.01\ngyr_n: 2e-4\nacc_w: 3e-3\ngyr_w: 4e-5"]
)
def test_imu_files(tmp_path, text):
    assert read_imu(write(tmp_path, text)) == ImuNoise(1e-2, 2e-4, 3e-3, 4e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [(EUROC, "is it the IMU's file"), (IMU.replace("1e-2", "-1"), "above 0"), (IMU[:-32], "is missing")],
)
def test_a_bad_imu_file_is_refused(tmp_path, text, cause):
    with pytest.raises(IdekfError, match=cause):
        read_imu(write(tmp_path, text))


@pytest.mark.parametrize("dialect", ["euroc", "kalibr", "vins mono", "opencv"])
def test_damaged_calibrations_never_crash_the_reader(tmp_path, dialect):
    assert survives(read_camera, tmp_path / "camera.yaml", DIALECTS[dialect][0], 250)
