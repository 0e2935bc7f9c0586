"""One flight, in every frame and convention that pose files have."""

import json
import random

import numpy as np
import pytest
from pyproj import Transformer
from scipy.spatial.transform import Rotation

from idekf_ros import IdekfError
from idekf_ros.files.poses import Place, read_trajectory
from idekf_ros.maps import Origin

from ..flights import input_flags
from .test_text import survives

ORIGIN = Origin(47.0, 8.0, 400.0)
ENU_R_NED = Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]])


def flown(seed=0, count=40):
    rng, times = np.random.default_rng(seed), np.arange(count) * 0.1
    positions = rng.normal(0, 80, 3) + times[:, None] * rng.normal(0, 4, 3)
    angles = np.column_stack([rng.normal(0, 0.1, (count, 2)), rng.uniform(0.6, 0.9) + 0.1 * times])
    return times, positions, Rotation.from_euler("xyz", angles)


def columns(times, positions, rotations, origin=ORIGIN):
    def moved(crs):
        return np.transpose(Transformer.from_crs(origin.crs, crs, always_xy=True).transform(*(positions + up).T))

    up, ned = [0, 0, origin.height], ENU_R_NED * rotations
    ecef_R_enu = Rotation.from_euler("xz", [90 - origin.latitude, 90 + origin.longitude], degrees=True)
    groups = {
        "t ms us ns": np.outer(times, [1, 1e3, 1e6, 1e9]),
        "x y z": positions,
        "sec nsec feet": np.column_stack([times // 1, times % 1 * 1e9, (positions[:, 2] + origin.height) / 0.3048]),
        "xc yc zc": positions * 100,
        "xf yf zf": positions / 0.3048,
        "n e d": ENU_R_NED.apply(positions),
        "lon lat alt": moved(4326),
        "ue un uh": moved(32632),
        "se sn sh": np.column_stack([moved(2056)[:, :2], positions[:, 2] + origin.height]),
        "ex ey ez": moved(4978),
        "qx qy qz qw": rotations.as_quat(),
        "nx ny nz nw": ned.as_quat(),
        "gx gy gz gw": (ecef_R_enu * rotations).as_quat(),
        "roll pitch yaw": rotations.as_euler("xyz"),
        "nroll npitch heading": ned.as_euler("xyz", degrees=True),
        "0 1": np.tile([0.0, 1.0], (len(times), 1)),
    }
    return {name: values[:, k] for names, values in groups.items() for k, name in enumerate(names.split())}


def write(path, header, names, known):
    rows = np.transpose([known[name] for name in names.split()])
    np.savetxt(path, rows, "%.10f", "," if header.count(",") > 1 else " ", header=header, comments="")
    return path


LAYOUTS = [
    ("time,lat,lon,alt,qx,qy,qz,qw", "t lat lon alt qx qy qz qw"),
    ("Time (ms),Longitude (deg),Latitude (deg),Altitude (m),qw,qx,qy,qz", "ms lon lat alt qw qx qy qz"),
    ("time,latitude,longitude,height,roll,pitch,heading", "t lat lon alt nroll npitch heading"),
    ("", "t lat lon alt qx qy qz qw"),
    ("time,easting,northing,height,qx,qy,qz,qw", "t ue un uh qx qy qz qw"),
    ("", "t ue un uh qx qy qz qw"),
    ("", "t ex ey ez qx qy qz qw"),
    ("t,ecef_x,ecef_y,ecef_z,qx,qy,qz,qw", "t ex ey ez gx gy gz gw"),
    ("time,north,east,down,qx,qy,qz,qw", "t n e d nx ny nz nw"),
    ("time,north,east,down,qx,qy,qz,qw\nms,m,m,m,-,-,-,-", "ms n e d nx ny nz nw"),
    ("# in ENU, not NED\nt x y z qw qx qy qz\n# a remark that is just eight words long", "t x y z qw qx qy qz"),
    ("t,north_m,east_m,alt_m,ori_w,ori_x,ori_y,ori_z,vx", "t n e z qw qx qy qz 0"),
    ("t,x (north),y (east),z (down),att_qx,att_qy,att_qz,att_qw,ok", "t n e d nx ny nz nw 1"),
    ("# frame: local_ned", "t n e d nx ny nz nw"),
    ("# converted from NED\nt x y z qx qy qz qw", "t x y z qx qy qz qw"),
    (
        "t,gps_lat,gps_lon,rel_alt,gps_alt_ft,pos_std_x,pos_std_y,pos_std_z,qx,qy,qz,qw",
        "t lat lon 1 feet 1 1 1 qx qy qz qw",
    ),
    ("sec,nanosec,easting,northing,height,qx,qy,qz,qw", "sec nsec x y z qx qy qz qw"),
    ("TimeUS,PN,PE,PD,Roll,Pitch,Yaw", "us n e d nroll npitch heading"),
    ("timestamp,timestamp_sample,position[0],position[1],position[2],q[0],q[1],q[2],q[3]", "us us n e d nw nx ny nz"),
    ("timestamp,x,y,z,q[0],q[1],q[2],q[3]", "us x y z qw qx qy qz"),
    ("Time,X,Y,Z,Q1,Q2,Q3,Q4", "t x y z qw qx qy qz"),
    ("Time,X,Y,Z,Q1,Q2,Q3,Q4", "ms x y z qx qy qz qw"),
    ("# format: t x y z qw qx qy qz", "ns x y z qw qx qy qz"),
    ("t x y z roll pitch yaw", "t x y z roll pitch yaw"),
    ("seq,t_s,x (cm),y (cm),z (cm),qx,qy,qz,qw", "1 t xc yc zc qx qy qz qw"),
    ("t,x_ft,y_ft,z_ft,a,b,c,d", "t xf yf zf qx qy qz qw"),
    ("t,gt_north,gt_east,gt_down,qx,qy,qz,qw", "t n e d nx ny nz nw"),
    (
        "time,latitude,longitude,height_sonar(feet),ground_elevation(feet),altitude_above_seaLevel(feet),qx,qy,qz,qw",
        "t lat lon 0 1 feet qx qy qz qw",
    ),
    ("# timestamp(s) q p v bg ba", "t qx qy qz qw x y z 0 0 0 0 0 0 0 0 0"),
]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("header", "names"), LAYOUTS)
def test_every_layout_gives_the_same_poses(tmp_path, header, names, seed):
    times, positions, rotations = flown(seed)
    times = times + random.Random(seed).choice([0.0, 312.0, 1500.0, 1.7e9])
    path = write(tmp_path / "poses", header, names, columns(times, positions, rotations))
    poses = read_trajectory(path, Place(ORIGIN))
    np.testing.assert_allclose(poses.times, times, atol=1e-5, rtol=0)
    np.testing.assert_allclose(poses.positions, positions, atol=1e-3)
    assert poses.has_attitude and (poses.rotations * rotations.inv()).magnitude().max() < 1e-6


@pytest.mark.parametrize(("header", "names"), LAYOUTS[::3])
def test_damage_never_crashes_the_reader(tmp_path, header, names):
    text = write(tmp_path / "poses", header, names, columns(*flown(count=4))).read_text()
    assert survives(lambda path: read_trajectory(path, Place(ORIGIN)), tmp_path / "poses", text, 80)


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("", "t x y z"),
        ("", "t x y z 0 0 0 1"),
        ("t,lat,lon,alt", "t lat lon alt"),
        ("t,lat,lon,alt,roll,pitch,yaw", "t lat lon alt roll pitch yaw"),
        ("t,lat,lon,alt,sdn,sde,sdu,nsat", "t lat lon alt 1 1 1 1"),
        ("t,rtk_lat,rtk_lon,rtk_alt,fix", "t lat lon alt 1"),
        ("timestamp,timestamp_sample,x,y,z,heading", "us us n e d heading"),
    ],
)
def test_positions_alone(tmp_path, header, names):
    poses = read_trajectory(write(tmp_path / "poses", header, names, columns(*flown())), Place(ORIGIN))
    assert not poses.has_attitude and np.allclose(poses.positions, flown()[1], atol=1e-3)


@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_last_column_that_is_mostly_empty(tmp_path, delimiter):
    path = write(tmp_path / "poses", "t,y,x,z,qw,qx,qy,qz", "t y x z qw qx qy qz", columns(*flown()))
    lines = zip(path.read_text().splitlines(), ["note", "", "", "take-off", *[""] * 37], strict=True)
    path.write_text("".join(f"{line},{note}\n" for line, note in lines).replace(",", delimiter))
    poses = read_trajectory(path)
    assert np.allclose(poses.positions, flown()[1]) and (poses.rotations * flown()[2].inv()).magnitude().max() < 1e-6


@pytest.mark.parametrize("names", ["t lat lon alt", "t ex ey ez", "t ue un uh"])
def test_rows_with_no_fix_are_passed_over(tmp_path, caplog, names):
    known = columns(*flown())
    for name in names.split()[1:]:
        known[name][:5] = 0
    poses = read_trajectory(write(tmp_path / "poses", "", names, known), Place(ORIGIN))
    assert np.allclose(poses.positions, flown()[1][5:], atol=1e-3) and "5 rows at zero" in caplog.text


@pytest.mark.parametrize(
    ("header", "crs", "scale"),
    [
        ("t,easting,northing,height", "EPSG:2263+6360", [1, 1, 3937 / 1200]),
        ("t,easting_ft,northing_ft,height_ft", "EPSG:2263", [1, 1, 1 / 0.3048]),
        ("t,easting,northing,height (m)", "EPSG:2263", [1, 1, 1]),
        ("t,easting_m,northing_m,height_m", "EPSG:2263", [1200 / 3937, 1200 / 3937, 1]),
    ],
)
def test_a_projection_in_feet(tmp_path, header, crs, scale):
    origin, (times, positions, _) = Origin(40.7, -73.9), flown()
    moved = Transformer.from_crs(origin.crs, 2263, always_xy=True).transform(*positions.T[:2])
    known = dict(zip("txyz", [times, *(np.column_stack([*moved, positions[:, 2]]) * scale).T], strict=True))
    poses = read_trajectory(write(tmp_path / "poses", header, "t x y z", known), Place(origin, crs))
    np.testing.assert_allclose(poses.positions, positions, atol=0.01)


def test_a_national_grid_has_to_be_named(tmp_path):
    path = write(tmp_path / "poses", "t,easting,northing,height", "t se sn sh", columns(*flown()))
    with pytest.raises(IdekfError, match="--pose-crs"):
        read_trajectory(path, Place(ORIGIN))
    for place in (Place(ORIGIN, "EPSG:2056"), Place(ORIGIN, map_crs="EPSG:2056")):
        np.testing.assert_allclose(read_trajectory(path, place).positions, flown()[1], atol=0.03)


@pytest.mark.parametrize(
    ("header", "names", "place", "cause"),
    [
        ("t,lat,lon,alt", "t lat lon alt", Place(), "give --origin"),
        ("t,lat,lon,sats", "t lat lon 1", Place(ORIGIN), "no height"),
        ("", "t ex ey ez", Place(), "Earth-centred"),
        ("t,lat,lon,alt", "t lon lat alt", Place(ORIGIN), "the order of the columns"),
        ("t,roll,pitch,yaw,qx,qy,qz,qw", "t roll pitch yaw qx qy qz qw", Place(), "names no position"),
        ("t,roll_deg,pitch_deg,yaw_deg,qx,qy,qz,qw", "t roll pitch yaw qx qy qz qw", Place(), "names no position"),
        ("t,x,y,z,qx,qy,qz", "t x y z qx qy qz", Place(), "only a part of a quaternion"),
        ("t,roll,pitch,yaw", "t roll pitch yaw", Place(), "names no position"),
        ("t,x,y,z,q1,q2,q3,q4", "t 0 0 0 0 0 0 1", Place(), "the quaternion's order"),
    ],
)
def test_what_cannot_be_told_is_refused(tmp_path, header, names, place, cause):
    with pytest.raises(IdekfError, match=cause):
        read_trajectory(write(tmp_path / "poses", header, names, columns(*flown())), place)


@pytest.mark.parametrize(
    ("names", "flags", "outcome"),
    [
        ("t n e d nx ny nz nw", (), "yaw"),
        ("t ue un uh qx qy qz qw", ("--origin", 47, 8, 400), "yaw"),
        ("t x y z qw qx qy qz", (), "yaw"),
        ("t x y z nx ny nz nw", (), "yaw"),
        ("t n e d nx ny nz nw", ("--align", "yaw"), "yaw"),
        ("t ue un uh qx qy qz qw", ("--origin", 47, 8, 400, "--pose-crs", "EPSG:32632"), "yaw"),
        ("t 0 0 0 qx qy qz qw", (), "not both positions"),
        ("t lat lon z qx qy qz qw", ("--align",), "not both positions"),
        ("t x y z 0 0 0 1", (), "no yaw"),
        ("t xf yf zf qx qy qz qw", (), "seems to be in ft"),
        ("t xc yc zc qx qy qz qw", ("--align",), "seems to be in cm"),
        ("t ue un uh qx qy qz qw", (), "different frames"),
        ("t lat lon z qx qy qz qw", (), "not both positions"),
    ],
)
def test_eval_scores_rightly_or_refuses(idekf, tmp_path, names, flags, outcome):
    known = columns(*flown())
    paths = write(tmp_path / "ours", "", "t x y z qx qy qz qw", known), write(tmp_path / "truth", "", names, known)
    status, out, err = idekf("eval", *paths, "--json", "--report", tmp_path / "report.html", *flags)
    if "yaw" in outcome:
        scores = json.loads(out)
        assert scores["position_max"] < 1e-3 and (
            scores["yaw_mse"] < 1e-9 if outcome == "yaw" else "yaw_mse" not in scores
        )
    else:
        assert status == 1 and not out and outcome in err


@pytest.mark.parametrize(
    ("header", "names", "notice"),
    [("t,lat,lon,alt,qx,qy,qz,qw", "t lat lon alt qx qy qz qw", "geographic"), ("", "t x y z", "no attitude")],
)
def test_a_run_starts_from_such_a_file_and_is_scored_by_it(idekf, recording, tmp_path, header, names, notice):
    truth = read_trajectory(recording / "truth.tum")
    path = write(
        tmp_path / "poses", header, names, columns(truth.times, truth.positions, truth.rotations, Origin(47, 8))
    )
    flags = (*input_flags(recording, start=False), "--initial-pose-from", path, "--no-report", "-o", tmp_path / "run")
    assert notice in idekf("run", recording / "flight.bag", *flags)[2]
    assert json.loads(idekf("eval", tmp_path / "run", path, "--json")[1])["position_rmse"] < 0.6


@pytest.mark.parametrize("kind", ["turned about its x", "w "])
def test_a_start_in_another_convention(idekf, recording, tmp_path, kind):
    truth = read_trajectory(recording / "truth.tum")
    down = (truth.rotations * Rotation.from_euler("x", np.pi)).as_quat()
    quaternions = np.roll(truth.rotations.as_quat(), 1, axis=1) if kind == "w " else down
    np.savetxt(tmp_path / "frd", np.column_stack([truth.times, truth.positions, quaternions]), "%.7f")
    flags = (*input_flags(recording, start=False), "--initial-pose-from", tmp_path / "frd", "--truth", tmp_path / "frd")
    assert kind in idekf("run", recording / "flight.bag", *flags, "--duration", 1, "-o", tmp_path)[2]
    scores = json.loads((tmp_path / "summary.json").read_text())["scores"]
    assert scores["position_rmse"] < 0.3 and scores["yaw_mse"] < 1e-4


def test_a_tilted_body_is_read_as_it_stands(tmp_path):
    times, positions, _ = flown()
    rotations = Rotation.from_euler("xyz", [[-135, 0, -90]] * len(times), degrees=True)
    poses = read_trajectory(write(tmp_path / "poses", "", "t x y z qx qy qz qw", columns(times, positions, rotations)))
    assert (poses.rotations * rotations.inv()).magnitude().max() < 1e-6
