"""One piece of ground, stored in every way, has to come out in the same place."""

import contextlib
import threading
import warnings

import cv2
import numpy as np
import pytest
import rasterio
from pyproj import CRS, Geod, Transformer
from rasterio import Affine
from rasterio.enums import ColorInterp

from idekf_ros import IdekfError
from idekf_ros.files import open_map
from idekf_ros.maps import Bounds, Origin, ReferenceMap, _tiles

ORIGIN = (40.7, -73.9, 25.0)
SIZE = 240
X, Y = np.meshgrid(np.linspace(-30, 30, 41), np.linspace(-30, 30, 41))


def grey_at(x, y):
    return 120 + 50 * np.sin(x / 4) + 40 * np.cos(y / 5 + 1)


def height_at(x, y):
    return 30 + 0.2 * x + 3 * np.sin(y / 10)


def grid(crs, metres=0.5, turn=0):
    """A pixel-to-CRS transform about the origin, and each pixel's true metres east and north by geodesics."""
    to_crs = Transformer.from_crs(4326, crs, always_xy=True)
    geod, centre = Geod(ellps="WGS84"), to_crs.transform(ORIGIN[1], ORIGIN[0])
    step = metres * np.hypot(*np.subtract(to_crs.transform(*geod.fwd(ORIGIN[1], ORIGIN[0], 0, 1)[:2]), centre))
    cos, sin = step * np.cos(np.radians(turn)), step * np.sin(np.radians(turn))
    transform = Affine(cos, sin, centre[0] - SIZE / 2 * (cos + sin), sin, -cos, centre[1] - SIZE / 2 * (sin - cos))
    rows, columns = np.indices((SIZE, SIZE)) + 0.5
    lon, lat = to_crs.transform(
        transform.c + cos * columns + sin * rows, transform.f + sin * columns - cos * rows, direction="INVERSE"
    )
    azimuth, _, distance = geod.inv(np.full_like(lon, ORIGIN[1]), np.full_like(lon, ORIGIN[0]), lon, lat)
    return transform, distance * np.sin(np.radians(azimuth)), distance * np.cos(np.radians(azimuth))


UTM, EAST, NORTH = grid(32618)
GREY = np.round(grey_at(EAST, NORTH)).astype(np.uint8)
HOLE = (EAST > 10) & (NORTH > 10)


def write(path, bands, transform=UTM, crs=32618, edit=None, **options):
    bands = np.array(bands, ndmin=3)
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with rasterio.open(
            path,
            "w",
            "GTiff",
            dtype=bands.dtype,
            transform=transform,
            crs=crs and CRS(crs).to_wkt(),
            **shape,
            **options,
        ) as file:
            if edit:
                edit(file)
            file.write(bands)
    return path


def sampled(reference, step=0.5):
    return reference.image(Bounds.of(X, Y), step).sample(X, Y)


def assert_ground(reference, hole=False, tolerance=1.5):
    values = sampled(reference)
    clear = (X < 6) | (Y < 6) if hole else np.ones_like(X, bool)
    np.testing.assert_allclose(values[clear], grey_at(X, Y)[clear], atol=tolerance)
    assert np.isnan(values[(X > 12) & (Y > 12)]).all() == hole


@pytest.mark.parametrize(
    ("crs", "turn"), [(32618, 0), (32617, 0), (4326, 0), (3857, 0), (3395, 0), (2263, 0), (32618, 35)]
)
def test_any_crs_gives_true_north_and_true_metres(tmp_path, crs, turn):
    transform, east, north = grid(crs, turn=turn)
    reference = open_map(
        write(tmp_path / "map.tif", np.round(grey_at(east, north)).astype("u1"), transform, crs), origin=ORIGIN
    )
    assert_ground(reference)
    assert reference.resolution == pytest.approx(0.38 if crs == 4326 else 0.5, rel=0.02)


def test_the_origin_defaults_to_the_centre(tmp_path):
    origin = open_map(write(tmp_path / "map.tif", GREY)).origin
    assert (origin.latitude, origin.longitude, origin.height) == pytest.approx((*ORIGIN[:2], 0), abs=1e-8)
    assert Origin(*ORIGIN).to_map(*Origin(*ORIGIN).to_geodetic(500, -300, 7)) == pytest.approx((500, -300, 7))


def palette(file):
    file.write_colormap(1, {k: (255 - k,) * 3 + (255,) for k in range(256)})


def tag_alpha(file):
    file.colorinterp = [ColorInterp.red, ColorInterp.green, ColorInterp.blue, ColorInterp.alpha]


INFRARED = (np.arange(SIZE * SIZE).reshape(SIZE, SIZE) % 200).astype("u1")
ALPHA = np.where(HOLE, 0, 255).astype("u1")
STORED = {
    "rgb": ([GREY] * 3, {}, False),
    "palette": (255 - GREY, {"edit": palette}, False),
    "infrared": ([GREY] * 3 + [INFRARED], {"photometric": "RGB", "alpha": "unspecified"}, False),
    "infrared called alpha": ([GREY] * 3 + [INFRARED], {"edit": tag_alpha}, False),
    "alpha": ([GREY] * 3 + [ALPHA], {"edit": tag_alpha}, True),
    "unnamed alpha": ([GREY, ALPHA], {}, True),
    "nodata": (np.where(HOLE, 7, GREY).astype("u1"), {"nodata": 7}, True),
    "specks of nodata": (np.where(HOLE | (INFRARED % 37 == 0), 7, GREY).astype("u1"), {"nodata": 7}, True),
    "mask": (GREY, {"edit": lambda file: file.write_mask(ALPHA)}, True),
    "black border": ([GREY * ~HOLE] * 3, {}, True),
    "white border": ([np.where(HOLE, 255, GREY).astype("u1")] * 3, {}, True),
}


@pytest.mark.parametrize("kind", STORED)
def test_bands_and_missing_data(tmp_path, kind):
    bands, options, hole = STORED[kind]
    assert_ground(open_map(write(tmp_path / "map.tif", bands, **options), origin=ORIGIN), hole, tolerance=2.5)


@pytest.mark.parametrize("deep", [GREY.astype("u2") * 16, GREY.astype("u2") * 257, GREY.astype("f4") / 255])
def test_deep_rasters_are_scaled_to_grey_levels(tmp_path, deep):
    ratio = sampled(open_map(write(tmp_path / "map.tif", deep), origin=ORIGIN)) / grey_at(X, Y)
    assert 1 < ratio.min() < ratio.max() < 1.06 * ratio.min() < 1.3


@pytest.mark.parametrize(("suffix", "world"), [(".png", ".pgw"), (".jpg", ".jgw")])
def test_a_picture_with_a_world_file(tmp_path, suffix, world):
    path = tmp_path / f"map{suffix}"
    cv2.imwrite(str(path), GREY)
    path.with_suffix(world).write_text("\n".join(map(str, [UTM.a, 0, 0, UTM.e, UTM.c + UTM.a / 2, UTM.f + UTM.e / 2])))
    with pytest.raises(IdekfError, match="--map-crs"):
        open_map(path)
    assert_ground(open_map(path, origin=ORIGIN, crs="EPSG:32618"), tolerance=2.5)
    path.with_suffix(".prj").write_text(CRS(32618).to_wkt("WKT1_ESRI"))
    assert_ground(open_map(path, origin=ORIGIN), tolerance=2.5)


def test_a_picture_with_a_stated_resolution(tmp_path):
    across = (np.arange(SIZE) + 0.5 - SIZE / 2) * 0.5
    cv2.imwrite(str(tmp_path / "map.png"), np.round(grey_at(*np.meshgrid(across, -across))).astype("u1"))
    with pytest.raises(IdekfError, match="--map-resolution"):
        open_map(tmp_path / "map.png")
    reference = open_map(tmp_path / "map.png", resolution=0.5)
    assert_ground(reference)
    assert reference.origin is None


def test_tiles_in_a_folder_or_a_vrt(tmp_path):
    half, sources = SIZE // 2, ""
    (tmp_path / "tiles").mkdir()
    for row, column in np.ndindex(2, 2):
        x, y, name = column * half, row * half, f"tiles/{row} {column}.tif"
        write(
            tmp_path / name,
            GREY[y : y + half, x : x + half],
            Affine(UTM.a, 0, UTM.c + x * UTM.a, 0, UTM.e, UTM.f + y * UTM.e),
        )
        sources += (
            f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename><SourceBand>1</SourceBand>'
            f'<SrcRect xOff="0" yOff="0" xSize="{half}" ySize="{half}"/>'
            f'<DstRect xOff="{x}" yOff="{y}" xSize="{half}" ySize="{half}"/></SimpleSource>'
        )
    (tmp_path / "all.vrt").write_text(
        f'<VRTDataset rasterXSize="{SIZE}" rasterYSize="{SIZE}"><SRS>EPSG:32618</SRS>'
        f"<GeoTransform>{', '.join(map(str, UTM.to_gdal()))}</GeoTransform>"
        f'<VRTRasterBand dataType="Byte" band="1">{sources}</VRTRasterBand></VRTDataset>'
    )
    assert_ground(open_map(tmp_path / "all.vrt", origin=ORIGIN))
    assert_ground(open_map(tmp_path / "tiles", origin=ORIGIN), tolerance=6)  # half a pixel, along the seams


@pytest.mark.parametrize("step", [0.5, 1, 2])
def test_no_seam_between_tiles_at_any_level(tmp_path, step):
    noise = np.random.default_rng(0).integers(20, 230, (1400, 1400), np.uint8)
    reference = open_map(write(tmp_path / "map.tif", noise, Affine(0.5, 0, 0, 0, -0.5, 700), None))
    window = reference.image(Bounds(20, 20, 680, 680), step)
    assert window.step == step and np.isfinite(window.values).all()
    assert window.values.std() == pytest.approx(noise.std() * 0.5 / step, rel=0.05)


def feet(file):
    file.units = ("ft",)


@pytest.mark.parametrize(
    ("crs", "scale", "hole", "options"),
    [
        (4326, 1, -9999, {"nodata": -9999}),
        (3857, 1, np.nan, {}),
        (32618, 1, -3.4e38, {}),
        (2263, 1 / 0.3048, -32768, {"edit": feet}),
    ],
)
def test_elevation_on_another_grid_with_holes(tmp_path, crs, scale, hole, options):
    transform, east, north = grid(crs, 1.0)
    heights = np.where((east > 10) & (north > 10), hole, scale * height_at(east, north)).astype("f4")
    dem = write(tmp_path / "dem.tif", heights, transform, crs, **options)
    reference = open_map(write(tmp_path / "map.tif", GREY), dem, ORIGIN, ground_height=-4)
    values, clear = reference.surface(Bounds.of(X, Y), 1.0).sample(X, Y), (X < 4) | (Y < 4)
    np.testing.assert_allclose(values[clear], height_at(X, Y)[clear] - ORIGIN[2], atol=0.06)
    assert (
        np.isnan(values[(X > 13) & (Y > 13)]).all()
        and 2 < reference.ground(60, 60) < 20
        and reference.ground(5000, 0) == -4
    )


@pytest.mark.parametrize(
    ("transform", "crs"),
    [(UTM, 4326), (grid(4326)[0], 32618), (grid(4326)[0], 3857), (grid(3857)[0], 32618)],
    ids=["metres as degrees", "degrees as utm", "degrees as mercator", "mercator as utm"],
)
def test_a_crs_that_the_coordinates_contradict(tmp_path, transform, crs):
    with pytest.raises(IdekfError, match=r"map\.tif: coordinates .* contradict its CRS"):
        open_map(write(tmp_path / "map.tif", GREY, transform, crs))


def test_other_refusals(tmp_path):
    good = write(tmp_path / "map.tif", GREY)
    (tmp_path / "text.tif").write_text("no picture")
    (tmp_path / "empty").mkdir()
    (tmp_path / "short.tif").write_bytes(good.read_bytes()[:30_000])
    far = write(tmp_path / "far.tif", GREY.astype("f4"), Affine(1, 0, UTM.c + 5000, 0, -1, UTM.f))
    for arguments, cause in [
        ((tmp_path / "absent.tif",), "absent.tif: no such file"),
        ((tmp_path / "text.tif",), "text.tif: not a raster"),
        ((tmp_path / "empty",), "empty: holds no"),
        ((tmp_path / "short.tif",), "short.tif: damaged or cut short"),
        ((good, None, (-73.9, 40.7, 0)), "km outside this map|another part of the Earth"),
        ((good, None, (41.7, -73.9, 0)), "111 km outside this map"),
        ((good, None, (140, 0, 0)), "not a latitude"),
        ((good, good), "both the map and the elevation"),
        ((far, good), "swap them"),
        ((good, far), "far.tif: does not overlap"),
        ((good, write(tmp_path / "rgb.tif", [GREY] * 3)), "rgb.tif: has 3 bands"),
        ((good, write(tmp_path / "feet.tif", GREY.astype("f4"), grid(2263)[0], 2263)), "heights have no unit"),
        ((write(tmp_path / "new.tif", GREY, edit=lambda file: file.update_tags(IDEKF_FORMAT=2)),), "newer idekf_ros"),
    ]:
        with pytest.raises(IdekfError, match=cause):
            sampled(open_map(*arguments))


@pytest.mark.parametrize(
    ("unit", "metres"),
    [("Foot_US", 0.3048006), ("US survey feet", 0.3048006), ("cm", 0.01), ("Meters", 1), ("K", None)],
)
def test_units_of_height(tmp_path, unit, metres):
    dem = write(
        tmp_path / "dem.tif", np.full(GREY.shape, 1000, "f4"), edit=lambda file: setattr(file, "units", (unit,))
    )
    with contextlib.nullcontext() if metres else pytest.raises(IdekfError, match="'K' is no known unit"):
        assert open_map(write(tmp_path / "map.tif", GREY), dem).ground(0, 0) == pytest.approx(1000 * metres)


def test_deep_tiles_share_one_scale_and_a_surface_is_no_tile(tmp_path):
    left = GREY.astype("u2") * 10
    write(tmp_path / "left.tif", left, Affine(1, 0, 0, 0, -1, SIZE), None)
    write(tmp_path / "right.tif", left * 3, Affine(1, 0, SIZE, 0, -1, SIZE), None)
    first, second = (open_map(tmp_path).patch(Bounds(x, 50, x + 100, 150), 1.0) for x in (50, SIZE + 50))
    np.testing.assert_allclose(second, 3 * first, rtol=1e-3)
    write(tmp_path / "dsm.tif", left.astype("f4"), Affine(1, 0, 0, 0, -1, SIZE), None)
    with pytest.raises(IdekfError, match="not tiles of one raster"):
        open_map(tmp_path)


class Endless:
    """A source of 100 km a side that notes what is read, and by whom."""

    bounds, resolution = Bounds(0, 0, 1e5, 1e5), 0.25

    def __init__(self):
        self.reads = []

    def read(self, west, north, step, size):
        self.reads.append((step, threading.current_thread()))
        return np.full((size, size), west, np.float32)


def test_tiles_are_read_at_the_level_needed_through_a_bounded_cache():
    source = Endless()
    reference = ReferenceMap(source)
    for x in range(1000, 40_000, 100):
        reference.image(Bounds.around(x, 5000, 60), 0.6)
    assert {step for step, _ in source.reads} == {0.5} and len(source.reads) < 700
    assert len(reference._image._tiles) == _tiles._CACHED_TILES


def test_prefetched_tiles_are_read_off_the_callers_thread():
    source, area = Endless(), Bounds.around(5000, 5000, 100)
    reference = ReferenceMap(source)
    reference.prefetch(area, 0.5, 1.0)
    reference._image._reading.result()
    assert np.isfinite(reference.image(area, 0.5).values).all()
    assert source.reads and threading.current_thread() not in {thread for _, thread in source.reads}
