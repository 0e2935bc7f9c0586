"""Maps that are not a plain georeferenced picture: web tiles, control points, a folder of SRTM."""

import math
import random
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from rasterio import Affine
from rasterio.control import GroundControlPoint

from idekf_ros import IdekfError
from idekf_ros.files import Inputs, Setup, open_map
from idekf_ros.localizer import Settings

from ..flights import input_flags
from ..maps.test_maps import GREY, ORIGIN, UTM, assert_ground, grid, sampled, write
from ..server import encoded, xyz_ground

ZOOM = 19
MIDDLE = (
    int((ORIGIN[1] + 180) / 360 * 2**ZOOM),
    int((1 - math.asinh(math.tan(math.radians(ORIGIN[0]))) / math.pi) * 2 ** (ZOOM - 1)),
)
TILES = {
    (x, y): encoded("photo", *xyz_ground(ZOOM, x, y))
    for x in MIDDLE[0] + np.arange(-1, 2)
    for y in MIDDLE[1] + np.arange(-1, 2)
}


def write_tiles(folder, layout):
    paths = [folder / layout.format(z=ZOOM, x=x, y=y, south=2**ZOOM - 1 - y) for x, y in TILES]
    for path, data in zip(paths, TILES.values(), strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    return paths


@pytest.mark.parametrize(
    "layout",
    [
        "{z}/{x}/{y}.png",
        "{z}/{x}/{south}.png",
        "{z}/{y}/{x}.PNG",
        "tile_{z}_{x}_{y}@2x.png",
        "{z}/{x}_{y}.png",
        "{x}_{y}_{z}.png",
        "y{y}_x{x}_z{z}.png",
        "{z}/{x}/{y}",
    ],
)
def test_a_folder_of_web_tiles(tmp_path, layout):
    write_tiles(tmp_path, layout)
    assert_ground(open_map(tmp_path, origin=ORIGIN))
    assert open_map(tmp_path).origin.latitude == pytest.approx(ORIGIN[0], abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_with_tiles_lost_or_damaged_the_rest_is_right_or_one_is_named(tmp_path, seed):
    pick, paths = random.Random(seed), write_tiles(tmp_path / "tiles", "{z}/{x}/{y}.png")
    whole = sampled(open_map(tmp_path / "tiles", origin=ORIGIN))
    for path in pick.sample(paths, 2):
        path.write_bytes(path.read_bytes()[: pick.choice([0, 0, 0, 30])])
    (tmp_path / "tiles").rename(tmp_path / "damaged")
    try:
        found = sampled(open_map(tmp_path / "damaged", origin=ORIGIN))
    except IdekfError as error:
        assert ".png: is no picture" in str(error)
    else:
        assert np.nanpercentile(np.abs(found - whole), 90) < 1


def test_web_tiles_are_no_heights(tmp_path):
    write_tiles(tmp_path / "tiles", "{z}/{x}/{y}.png")
    with pytest.raises(IdekfError, match="map fetch"):
        open_map(write(tmp_path / "map.tif", GREY), tmp_path / "tiles", ORIGIN)


def test_a_flight_is_expected_at_the_origin_that_is_given(recording):
    inputs = Inputs(map_file=str(recording / "map.tif"), origin=(47.0005, 8.0005, 0.0))
    assert Setup.load(inputs, Settings()).home[:2] == (0, 0)


def test_mbtiles_that_claim_the_whole_world(tmp_path):
    with closing(sqlite3.connect(tmp_path / "map.mbtiles")) as database, database:
        database.execute("create table metadata (name text, value text)")
        database.execute(
            "create table tiles (zoom_level integer, tile_column integer, tile_row integer, tile_data blob)"
        )
        database.executemany("insert into metadata values (?, ?)", [("bounds", "-180,-85,180,85"), ("format", "png")])
        rows = [(ZOOM, int(x), int(2**ZOOM - 1 - y), data) for (x, y), data in TILES.items()]
        database.executemany("insert into tiles values (?, ?, ?, ?)", rows)
    assert open_map(tmp_path / "map.mbtiles").bounds.span < 200
    assert_ground(open_map(tmp_path / "map.mbtiles", origin=ORIGIN))


def test_control_points(tmp_path, caplog):
    def placed(corners, shift=0.0):
        points = [
            GroundControlPoint(r, c, UTM.c + UTM.a * c + shift * (r == c == 0), UTM.f + UTM.e * r) for r, c in corners
        ]
        return open_map(write(tmp_path / "map.tif", GREY, None, gcps=points), origin=ORIGIN)

    corners = [(0, 0), (0, 240), (240, 0), (240, 240)]
    assert_ground(placed(corners))
    assert not caplog.text and placed(corners, shift=9.0) and "misses its control points" in caplog.text
    with pytest.raises(IdekfError, match="too few, or in a line"):
        placed([(0, 0), (100, 100), (240, 240)])


def test_a_folder_of_srtm_tiles(tmp_path):
    (tmp_path / "srtm").mkdir()
    for name, height in (("N40W074.hgt", 125), ("N40W075.hgt", 0), ("S01E020.hgt", 0)):
        np.full((1201, 1201), height, ">i2").tofile(tmp_path / "srtm" / name)
    assert open_map(write(tmp_path / "map.tif", GREY), tmp_path / "srtm", ORIGIN).ground(0, 0) == pytest.approx(100)


def test_a_map_that_is_too_coarse(idekf, recording, tmp_path):
    with pytest.raises(IdekfError, match="too coarse"):
        open_map(write(tmp_path / "map.tif", GREY, grid(32618, 300)[0]))
    write(tmp_path / "map.tif", GREY, Affine(10, 0, 422_770, 0, -10, 5_206_850), 32632)
    flags = (*input_flags(recording), "--map", tmp_path / "map.tif", "--origin", 47, 8, 0, "--duration", 0.5)
    assert "too coarse below a height of" in idekf("run", recording / "flight.bag", *flags, "-o", tmp_path / "run")[2]


@pytest.mark.parametrize(("crs", "warned"), [(32618, False), (4326, False), (3857, False), (26718, True)])
def test_a_datum_that_is_known_only_to_metres(tmp_path, caplog, crs, warned):
    open_map(write(tmp_path / "map.tif", GREY, grid(crs)[0], crs))
    assert ("can be shifted to WGS 84 to within" in caplog.text) == warned


def test_one_row_of_tiles(tmp_path):
    for path in write_tiles(tmp_path, "{z}/{x}/{y}.png"):
        if path.stem != str(MIDDLE[1]):
            path.unlink()
    assert open_map(tmp_path).origin.latitude == pytest.approx(ORIGIN[0], abs=1e-3)


def test_a_georeferenced_raster_goes_before_tiles_and_heights_beside_it(tmp_path):
    write_tiles(tmp_path / "previews", "{z}/{x}/{y}.png")
    (tmp_path / "dem.asc").write_text("ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n1.5")
    write(tmp_path / "ortho.tif", GREY)
    assert open_map(tmp_path).resolution == pytest.approx(0.5, rel=1e-3)
