"""Pose files and settings files, however they were saved."""

import codecs
import random

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from idekf_ros import IdekfError
from idekf_ros.files import read_settings, read_states
from idekf_ros.files._text import MAX_TEXT_BYTES, MAX_YAML_BYTES
from idekf_ros.files.poses import read_trajectory

SAVED = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf16 unmarked": lambda text: text.encode("utf-16-le"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "code page": lambda text: ("# données\n" + text).encode("cp1252"),
}


def poses(seed=0, count=6):
    rng = np.random.default_rng(seed)
    times = 1.6e9 + np.cumsum(rng.integers(1, 500, count)) / 1000
    return np.column_stack([times, rng.normal(0, 50, (count, 3)), Rotation.random(count, random_state=seed).as_quat()])


def assert_same(path, rows):
    np.testing.assert_allclose(read_trajectory(path).rows(), rows, atol=2e-6, rtol=0)


@pytest.mark.parametrize("seed", range(150))
def test_any_mix_of_habits_gives_the_same_poses(tmp_path, seed):
    pick, rows = random.Random(seed), poses(seed)
    delimiter, decimal = pick.choice(
        [(" ", "."), ("  ", "."), ("\t", "."), (",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), (" ", ",")]
    )
    ticks, style = pick.choice([1, 1e3, 1e6, 1e9]), pick.choice([".9f", ".12e", "+.9f"])
    quote = pick.choice(["", '"']) if delimiter in ",;\t" else ""

    def line(row):
        cells = [
            f"{row[0]:.6f}" if ticks == 1 else str(round(row[0] * ticks)),
            *(format(value, style) for value in row[1:]),
        ]
        return delimiter.join(quote + cell.replace(".", decimal) + quote for cell in cells) + pick.choice(
            ["", " ", " # fine"]
        )

    lines = (
        [line(row) for row in rows]
        + [line(rows[0])] * pick.randrange(2)
        + ["", "   ", "# 1 2 3 4 5 6 7 8"][: pick.randrange(4)]
    )
    pick.shuffle(lines)
    header = pick.choice(["", "# "]) + delimiter.join(["timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw"])
    text = "\n".join(["Flight 7, exported 2021"] * pick.randrange(2) + [header] * pick.randrange(2) + lines)
    path = tmp_path / "trajet été 1.txt"
    path.write_bytes(pick.choice(list(SAVED.values()))(text + pick.choice(["", "\n"])))
    assert_same(path, rows)


@pytest.mark.parametrize(
    ("header", "extra", "end"),
    [
        ("#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z []\n", 0, ""),
        ("#time(ns),px,py,pz,qw,qx,qy,qz,vx,vy,vz,bwx,bwy,bwz,bax,bay,baz\n", 9, ""),
        ("time,east,north,up,qw,qx,qy,qz\n", 0, ""),
        ("t,a,b,c,q0,q1,q2,q3\n", 0, ""),
        ("", 9, ""),
        ("", 3, ","),
        ("", 0, ","),
    ],
    ids=["euroc", "euroc state", "enu", "numbered", "euroc bare", "vins", "vins loop"],
)
def test_formats_that_put_w_first(tmp_path, header, extra, end):
    rows = poses()
    lines = [
        ",".join([str(round(row[0] * 1e9)), *map(str, row[[1, 2, 3, 7, 4, 5, 6]]), *["0.5"] * extra]) + end
        for row in rows
    ]
    (tmp_path / "poses.csv").write_text(header + "\n".join(lines))
    assert_same(tmp_path / "poses.csv", rows)


def test_rostopic_csv_is_timed_by_its_stamps(tmp_path):
    rows = poses()
    names = [
        f"field.pose.{part}.{axis}" for part, axes in (("position", "xyz"), ("orientation", "xyzw")) for axis in axes
    ]
    lines = [f"{row[0] * 1e9 + 2e8:.0f},7,{row[0] * 1e9:.0f},map,{','.join(map(str, row[1:]))}" for row in rows]
    (tmp_path / "echo.csv").write_text(
        "\n".join(["%time,field.header.seq,field.header.stamp,field.header.frame_id," + ",".join(names), *lines])
    )
    assert_same(tmp_path / "echo.csv", rows)


def test_a_header_may_put_the_columns_in_any_order(tmp_path):
    rows = poses()
    np.savetxt(
        tmp_path / "poses", rows[:, ::-1], "%.9f," * 8 + "good", header="qw,qz,qy,qx,z,y,x,#time,note", comments=""
    )
    assert_same(tmp_path / "poses", rows)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no row of 4"),
        ("1 2 3\n", "line 1 has 3 cells"),
        ("1 0 0 0 0 0 0 1\n2 0 0 0 0 0 1\n", "line 2 has 7 cells"),
        ("1 0 0 0 0 0 0 1\n2 0 nan 0 0 0 0 1\n", "line 2 holds 'nan'"),
        ("1 0 O 0 0 0 0 1\n2 0 0 0 0 0 0 1\n", "line 1 holds 'O'"),
        ("1 0 0 1e999 0 0 0 1\n", "line 1 holds '1e999'"),
        ("1,#N/A,0,0,0,0,0,1\n2,0,0,0,0,0,0,1\n", "line 1 holds '#N/A'"),
        ("1 0 0 0 0 0 1\n2 0 0 0 0 0 0 1\n", "line 2 has 8 cells, not 7"),
        ("t x y z w i j k\n1 0 0 0 1 0 0 0\n", "call it qw qx qy qz"),
        ("1 0 0 0 0 0 0 0\n", "unit length"),
        ("1 0 0 0 0 0 0 1 5\n", "9 columns"),
        ("1,5,0,5,0,0,0,0,0,1\n", "10 columns"),
        ("1.6E+18 0 0 0 0 0 0 1\n1.6E+18 1 0 0 0 0 0 1\n", "share a stamp"),
        ("ab\0\0\0", "not a text file"),
    ],
)
def test_a_broken_pose_file_is_refused(tmp_path, text, cause):
    (tmp_path / "poses.txt").write_text(text)
    with pytest.raises(IdekfError, match=f"poses.txt: .*{cause}"):
        read_trajectory(tmp_path / "poses.txt")


def test_the_start_uses_only_the_two_rows_around_it(tmp_path):
    np.savetxt(tmp_path / "poses", [[10, 0, 0, 5, 0, 0, 0, 1], [11, 4, 0, 5, 0, 0, 0, 1], [12, 99, 99, 99, 1, 0, 0, 0]])
    trajectory = read_trajectory(tmp_path / "poses")
    start = trajectory.start_at(10.25)
    assert start.position.tolist() == [1, 0, 5] and start.velocity.tolist() == [4, 0, 0]
    assert trajectory.start_at(9) is None and trajectory.start_at(14) is None
    assert trajectory[:1].start_at(500).velocity.tolist() == [0, 0, 0]


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize(
    "text",
    [
        "update_rate: 010\nplanar_noise: 1e-3\nuse_keyframes: no\n",
        "/**:\n\tros__parameters:\n\t\tupdate_rate: 10.0\n\t\tplanar_noise: .001\n\t\tuse_keyframes: false\n"
        "\t\tmap_frame: m\n",
        "drone:\n  localizer:\n    ros__parameters: {update_rate: '10', planar_noise: 1E-3, use_keyframes: False}\n"
        "camera:\n  ros__parameters: {exposure: 3}\n",
    ],
    ids=["plain", "ros", "among other nodes"],
)
def test_settings_files(tmp_path, text, saved):
    (tmp_path / "settings.yaml").write_bytes(SAVED[saved](text))
    settings = read_settings(tmp_path / "settings.yaml")
    assert (settings.update_rate, settings.planar_noise, settings.use_keyframes) == (10, 1e-3, False)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("updat_rate: 5", "no setting 'updat_rate'; did you mean 'update_rate'"),
        ("update_rate: fast", "'update_rate' must be a number"),
        ("update_rate: 1,5", "'update_rate' must be a number"),
        ("update_rate: .nan", "'update_rate' must be a number"),
        ("update_rate: true", "'update_rate' must be a number"),
        ("working_pixels: 20000.5", "whole number"),
        ("model: se4", "one of se3, planar"),
        ("model: se3\nmodel: planar", "line 2 sets 'model' a second time"),
        ("model: [se3", "not valid YAML at line"),
        ("a:\n  b:\n\tc: 1", "tabs and spaces"),
        ("- 1", "key: value"),
        ("a: !!python/name:os.system", "not valid YAML"),
        ("[" * 5000, "not valid YAML"),
        ("a: &a [*a]", "more than 200000"),
        ("k0: &k0 [1]\n" + "".join(f"k{k + 1}: &k{k + 1} [*k{k}, *k{k}]\n" for k in range(40)), "more than 200000"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_settings_file_is_refused(tmp_path, text, cause):
    (tmp_path / "settings.yaml").write_text(text)
    with pytest.raises(IdekfError, match=f"settings.yaml: .*{cause}"):
        read_settings(tmp_path / "settings.yaml")


@pytest.mark.parametrize(("read", "limit"), [(read_settings, MAX_YAML_BYTES), (read_trajectory, MAX_TEXT_BYTES)])
def test_files_that_are_too_large_missing_or_folders(tmp_path, read, limit):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(limit + 1)
    for path, cause in (
        (tmp_path / "large", "larger than"),
        (tmp_path / "absent", "no such file"),
        (tmp_path, "directory"),
    ):
        with pytest.raises(IdekfError, match=f"{path.name}: .*{cause}"):
            read(path)


def mutations(text, count):
    """Seeded damage: bytes dropped, repeated or replaced."""
    pick, pieces = (
        random.Random(0),
        [b"", b"\n", b" ", b",", b":", b"[", b"]", b"{", b"-", b"e999", b"&a", b"*a", b"!!", b'"', b"\xff", b"~"],
    )
    for _ in range(count):
        data = bytearray(text.encode())
        for _ in range(pick.randint(1, 3)):
            at = pick.randrange(len(data) + 1)
            data[at : at + pick.choice([0, 1, 1, 4, 30])] = pick.choice([*pieces, data[max(at - 9, 0) : at]])
        yield bytes(data)


def survives(read, path, text, count=400):
    """Damaged files are read, or refused in one line that names them."""
    refused = 0
    for data in mutations(text, count):
        path.write_bytes(data)
        try:
            read(path)
        except IdekfError as error:
            assert path.name in str(error) and "\n" not in str(error)
            refused += 1
    return 0 < refused < count


@pytest.mark.parametrize("seed", range(20))
def test_a_runs_states_cut_anywhere_are_right_or_refused(tmp_path, seed):
    pick, rng, path = random.Random(seed), np.random.default_rng(seed), tmp_path / "states.csv"
    times, sigmas = 1.6e9 + np.arange(4) / 8, rng.uniform(0.01, 50, (4, 4)).round(4)
    statuses = pick.choices(["tracking", "odometry", "inertial", "lost"], k=4)
    rows = [
        f"{t},{status},{','.join(map(str, row))},agrees" for t, status, row in zip(times, statuses, sigmas, strict=True)
    ]
    text = "\n".join(["t,status,sigma_x,sigma_y,sigma_z,sigma_yaw,gnss", *rows])
    text = pick.choice([text, text.replace(",", ";").replace(".", ",")])
    save = pick.choice([SAVED[name] for name in SAVED if name != "code page"])
    for length in (len(text), *pick.sample(range(len(text)), 30)):
        path.write_bytes(save(text[:length]))
        try:
            states = read_states(path)
        except IdekfError as error:
            assert length < len(text) and "states.csv: " in str(error)
            continue
        count = len(text[:length].splitlines()) - 1
        assert states.times.tolist() == times[:count].tolist() and states.statuses.tolist() == statuses[:count]
        assert np.array_equal(states.sigmas, sigmas[:count]) and set(states.gnss) == {"agrees"}


def test_damaged_files_never_crash_a_reader(tmp_path):
    assert survives(read_trajectory, tmp_path / "poses.txt", "\n".join(" ".join(map(str, row)) for row in poses()))
    assert survives(
        read_settings, tmp_path / "s.yaml", "# mine\n/**:\n  ros__parameters:\n    model: se3\n    relief: 2.5\n"
    )
