"""Bags whose sensors do not come as plain `Imu` and `Image` messages."""

import random
from fractions import Fraction
from types import SimpleNamespace

import av
import numpy as np
import pytest
from rosbags import rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from idekf_ros import IdekfError
from idekf_ros.files.recordings import Picture, Selection, open_recording, read_fixes
from idekf_ros.sensors import BaroSample, ImuSample, decode
from idekf_ros.simulation._record import _message

from ..flights import events_of, is_frame, make_flight

STORE = get_typestore(Stores.ROS2_HUMBLE)
for name, fields in {
    "px4_msgs/msg/SensorCombined": "uint64 timestamp;float32[3] gyro_rad;uint32 a;int32 b;float32[3] accelerometer_m_s2"
    ";uint32 c;uint8[4] d",
    "px4_msgs/msg/VehicleAirData": "uint64 timestamp;float32 baro_pressure_pa",
    "px4_msgs/msg/SensorGps": "uint64 timestamp;int32 lat;int32 lon;int32 alt_ellipsoid;uint8 fix_type;float32 eph"
    ";float32 epv",
    "ffmpeg_image_transport_msgs/msg/FFMPEGPacket": "std_msgs/Header header;int32 width;int32 height;string encoding"
    ";uint64 pts;uint8 flags;bool is_bigendian;uint8[] data",
    "foxglove_msgs/msg/CompressedVideo": "builtin_interfaces/Time timestamp;string frame_id;uint8[] data;string format",
}.items():
    STORE.register(get_types_from_msg(fields.replace(";", "\n"), name))
TYPES = {name.rpartition("/")[2]: kind for name, kind in STORE.types.items()}
EVENTS = events_of(make_flight(seconds=1))
FRAMES, SAMPLES = [e for e in EVENTS if is_frame(e)], [e for e in EVENTS if not is_frame(e)]


def plain(topic, events):
    return [(event[0], topic, _message(STORE.types, event, {})) for event in events]


def px4(samples):
    def message(time, gyro, accel, _):
        gyro, accel = np.float32(gyro), np.float32(accel)
        return TYPES["SensorCombined"](round(time * 1e6), gyro, 0, 0, accel, 0, np.zeros(4, np.uint8))

    return [(sample.time, "/fmu/out/sensor_combined", message(*sample)) for sample in samples]


def split(samples):
    gyro, accel = [s._replace(accel=np.zeros(3)) for s in samples], [s._replace(gyro=np.zeros(3)) for s in samples]
    return plain("/b", gyro) + plain("/a", accel)


def video(frames, kind, **options):
    """Each packet is stamped as its picture, and recorded in the order of its coding."""
    codec = av.CodecContext.create("libx264", "w")
    codec.height, codec.width = frames[0].image.shape
    codec.pix_fmt, codec.time_base, codec.options = "yuv420p", Fraction(1, 16), {"crf": "10", "g": "6", **options}
    packets, records = [], []
    for k, frame in enumerate(frames):
        picture = av.VideoFrame.from_ndarray(frame.image, "gray").reformat(format="yuv420p")
        picture.pts = k
        packets += codec.encode(picture)
    for frame, packet in zip(frames, packets + codec.encode(None), strict=True):
        header, data = _message(STORE.types, frames[packet.pts], {}).header, np.frombuffer(bytes(packet), np.uint8)
        fields = {
            "FFMPEGPacket": (header, codec.width, codec.height, "h264;yuv420p;mono8", packet.pts, 0, False, data),
            "CompressedVideo": (header.stamp, "camera", data, "h264"),
            "CompressedImage": (header, "h264", data),
        }
        records.append((frame.stamp, "/video", TYPES[kind](*fields[kind])))
    return records


def write(folder, records, defined=True, storage="MCAP", zstd="NONE"):
    """Without definitions, it is as Humble records it."""
    writer, topics = rosbag2.Writer(folder, version=8, storage_plugin=rosbag2.StoragePlugin[storage]), {}
    writer.set_compression(rosbag2.CompressionMode[zstd], rosbag2.CompressionFormat.ZSTD)
    with writer:
        for time, topic, message in sorted(records, key=lambda record: record[0]):
            if topic not in topics:
                about = (
                    {"typestore": STORE}
                    if defined
                    else {"msgdef": "", "rihs01": STORE.hash_rihs01(message.__msgtype__)}
                )
                topics[topic] = writer.add_connection(topic, message.__msgtype__, **about)
            writer.write(topics[topic], round(time * 1e9), STORE.serialize_cdr(message, message.__msgtype__))
    return folder


def read(path, kind, **selection):
    with open_recording(path, Selection(**selection)) as recording:
        return [event for event in recording.events() if isinstance(event, kind)]


def assert_samples(found, wanted, atol=1e-5):
    np.testing.assert_allclose([s.row()[:7] for s in found], [s.row()[:7] for s in wanted], atol=atol, rtol=0)


@pytest.mark.parametrize("defined", [True, False])
def test_px4s_imu(tmp_path, defined):
    bag = write(tmp_path / "bag", px4(SAMPLES) + plain("/camera", FRAMES), defined, "SQLITE3")
    assert_samples(read(bag, ImuSample), SAMPLES)


def test_px4s_barometer_and_receiver(tmp_path):
    fixes = [(1, "/gps", TYPES["SensorGps"](k * 10**6, 470000000, 80000000, 5000, k, 1.5, 3.0)) for k in (2, 3)]
    bag = write(tmp_path / "bag", [*fixes, (1, "/air", TYPES["VehicleAirData"](10**6, 9e4)), *plain("/camera", FRAMES)])
    assert read(bag, BaroSample, reading_topics={"baro": None}) == [(1.0, 9e4)]
    assert read_fixes(bag) == [(3.0, 47.0, 8.0, 5.0, 1.5, 3.0)]


@pytest.mark.parametrize("seed", range(6))
def test_a_gyro_and_an_accelerometer_on_two_topics(tmp_path, seed):
    def force(time):
        return np.array([1.0, -2.0, 9.0]) + (time - 100) * np.array([0.5, 0.2, -1.0])

    pick = random.Random(seed)
    gyro, accel = (100 + pick.random() / rate + np.arange(rate) / rate for rate in pick.sample([63, 100, 200, 250], 2))
    wanted = [ImuSample(time, (pick.random(), 0.1, 0.2), force(time)) for time in gyro]
    records = (
        split(wanted)[: len(gyro)] + split([ImuSample(time, (0, 0, 0), force(time)) for time in accel])[len(accel) :]
    )
    late = {topic: pick.uniform(0, 0.03) for topic in ("/a", "/b")}
    bag = write(tmp_path / "bag", [(time + late[topic], topic, message) for time, topic, message in records])
    found = read(bag, ImuSample, needs_frames=False, imu_topic=pick.choice([None, "/a,/b", "b, a"]))
    assert_samples(found, [sample for sample in wanted if accel[0] <= sample.time <= accel[-1]])


def test_two_whole_imus_are_not_joined(tmp_path):
    bag = write(tmp_path / "bag", plain("/a", SAMPLES) + plain("/b", SAMPLES) + plain("/camera", FRAMES))
    for topic, cause in ((None, "several Imu topics"), ("/a,/b", "not a gyro and an accelerometer")):
        with pytest.raises(IdekfError, match=cause):
            read(bag, ImuSample, imu_topic=topic)


@pytest.mark.parametrize("options", [{"tune": "zerolatency"}, {"bf": "2"}], ids=["at once", "reordered"])
@pytest.mark.parametrize("kind", ["FFMPEGPacket", "CompressedVideo", "CompressedImage"])
def test_h264_from_within_a_group_of_pictures(tmp_path, kind, options):
    pictures = read(
        write(tmp_path / "bag", video(FRAMES, kind, **options)[2:], bool(options.get("bf")), "SQLITE3"), Picture
    )
    assert len(pictures) == len(FRAMES) - 6
    for picture, frame in zip(pictures, FRAMES[6:], strict=True):
        assert abs(picture.stamp - frame.stamp) < 1e-5 and np.abs(picture.decode() - frame.image.astype(int)).mean() < 2


@pytest.mark.parametrize("seed", range(8))
def test_damaged_packets_give_pictures_or_an_error(tmp_path, seed):
    records, rng = video(FRAMES[:8], "CompressedVideo", tune="zerolatency"), np.random.default_rng(seed)
    for _, _, message in records:
        message.data = np.where(rng.random(len(message.data)) < 0.1 ** (seed / 2), 7, message.data).astype(np.uint8)
    try:
        pictures = read(write(tmp_path / "bag", records), Picture)
    except IdekfError as error:
        assert "could be decoded" in str(error)
    else:
        assert pictures and {round(p.stamp, 4) for p in pictures} <= {round(frame.stamp, 4) for frame in FRAMES}


@pytest.mark.parametrize(("storage", "mode"), [("SQLITE3", "MESSAGE"), ("SQLITE3", "FILE"), ("MCAP", "FILE")])
def test_zstd_without_its_metadata(tmp_path, storage, mode):
    bag = write(tmp_path / "bag", plain("/imu", SAMPLES) + plain("/camera", FRAMES), storage=storage, zstd=mode)
    (bag / "metadata.yaml").unlink()
    for path in (bag, file := next(bag.iterdir())):
        assert_samples(read(path, ImuSample), SAMPLES)
    file.write_bytes(file.read_bytes()[:5000])
    with pytest.raises(IdekfError, match="cannot be read as a bag"):
        read(file, ImuSample)


def image_message(pixels, encoding, height, step):
    width = FRAMES[0].image.shape[1]
    return SimpleNamespace(
        data=pixels.tobytes(), encoding=encoding, width=width, height=height, step=step, is_bigendian=0
    )


@pytest.mark.parametrize(("padding", "counted"), [(0, 1), (14, 1), (0, 1.5)])
def test_nv12(padding, counted):
    grey = FRAMES[0].image
    planes = np.pad(np.vstack([grey, np.full_like(grey[::2], 128)]), ((0, 0), (0, padding)))
    assert np.array_equal(decode(image_message(planes, "NV12", len(grey), round(planes.shape[1] * counted))), grey)


@pytest.mark.parametrize("seed", range(12))
def test_a_scene_keeps_its_contrast_in_any_part_of_16_bits(seed):
    pick, grey = random.Random(seed), FRAMES[0].image
    gain = pick.choice([1, 1.5, 4, 16, 60])
    deep = (pick.choice([0, 500, 29_000]) + gain * grey.astype(float)).astype("<u2")
    deep.flat[pick.sample(range(deep.size), 5)] = 65_535
    found = decode(image_message(deep, "mono16", len(grey), 0))
    assert np.corrcoef(found.ravel(), grey.ravel())[0, 1] > 0.98 and np.ptp(np.percentile(found, [1, 99])) > 60


def test_16_bits_of_noise_stay_blank():
    noise = np.random.default_rng(0).normal(29_000, 1, FRAMES[0].image.shape).astype("<u2")
    assert decode(image_message(noise, "mono16", len(noise), 0)).std() < 1.2


def test_a_radiometric_video_keeps_its_narrow_range(tmp_path):
    scene = np.random.default_rng(0).integers(0, 120, (48, 64))
    with av.open(str(tmp_path / "thermal.mkv"), "w") as video:
        stream = video.add_stream("ffv1", 10, width=64, height=48, pix_fmt="gray16le")
        for _ in range(3):
            video.mux(stream.encode(av.VideoFrame.from_ndarray((29_700 + scene).astype("<u2"), "gray16le")))
        video.mux(stream.encode())
    with open_recording(tmp_path / "thermal.mkv", Selection()) as recording:
        picture = next(event for event in recording.events() if isinstance(event, Picture)).decode()
    assert picture.dtype == np.uint8 and np.ptp(picture - scene) <= 1
