"""A barometer, a rangefinder, a compass and a GNSS receiver for the rendered flights."""

import numpy as np
from rosbags.rosbag1 import Writer
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from idekf_ros.sensors import BaroSample, Fix, RangeSample
from idekf_ros.simulation._flight import EPOCH, arrival
from idekf_ros.simulation._record import ORIGIN

from .flights import change, events_of


def _truth(flight, rate):
    return flight.truth(EPOCH + np.arange(0.01, flight.scenario.seconds, 1 / rate))


def pressures(flight, error=lambda seconds: 0.0):
    truth = _truth(flight, 20)
    heights = truth.positions[:, 2] + np.random.default_rng(1).normal(0, 0.2, len(truth)) + error(truth.times - EPOCH)
    return list(map(BaroSample, truth.times.tolist(), (99_800 * (1 - heights / 44_330.8) ** 5.25588).tolist()))


def ranges(flight):
    truth = _truth(flight, 10)
    rays, distances = truth.rotations.apply([0, 0, 1]), np.zeros(len(truth))  # the IMU's z points down
    for _ in range(5):
        x, y, z = (truth.positions + distances[:, None] * rays).T
        distances += (z - flight.ground.heights.sample(x[None], y[None])[0]) / -rays[:, 2]
    return list(
        map(RangeSample, truth.times.tolist(), distances + np.random.default_rng(2).normal(0, 0.05, len(truth)))
    )


def fixes(flight, until=np.inf, datum=0.0, offset=lambda seconds: (0.0, 0.0)):
    """With a slow error of about a metre."""
    truth = _truth(flight, 5)
    return [
        Fix(time, *ORIGIN.to_geodetic(*(position + np.sin(t / 9 + np.arange(3)) + [*offset(t), datum])), 1.0, 2.0)
        for time, t, position in zip(truth.times.tolist(), truth.times - EPOCH, truth.positions, strict=True)
        if t < until
    ]


def with_compass(flight, error, events=None):
    """`error` gives its radians for the seconds into the flight."""

    def oriented(sample):
        true = flight.truth(np.array([sample.time])).rotations[0]
        return sample._replace(orientation=(Rotation.from_rotvec([0, 0, error(sample.time - EPOCH)]) * true).as_quat())

    return change(events or events_of(flight), imu=oriented)


def merged(events, *readings):
    return sorted([*events, *(reading for stream in readings for reading in stream)], key=arrival)


def blinded(events, start, end):
    def blank(frame):
        return frame._replace(image=np.full_like(frame.image, 90)) if start < frame.stamp - EPOCH < end else frame

    return change(events, frame=blank)


def on_earth(reference):
    reference.origin = ORIGIN
    return reference


def message_fields(reading):
    """Its type and fields in ROS, less the header."""
    if isinstance(reading, BaroSample):
        return "FluidPressure", {"fluid_pressure": reading.pressure, "variance": 0.0}
    if isinstance(reading, RangeSample):
        fields = {"radiation_type": 1, "field_of_view": 0.01, "min_range": 0.1, "max_range": 120.0}
        return "Range", fields | {"range": float(reading.distance)}
    place = dict(zip(("latitude", "longitude", "altitude"), map(float, reading[1:4]), strict=True))
    return "NavSatFix", place | {"position_covariance": np.diag([1.0, 1, 4]).ravel(), "position_covariance_type": 2}


def write_readings(path, topics):
    """A ROS 1 bag, from lists of readings by topic."""
    store = get_typestore(Stores.ROS1_NOETIC)
    with Writer(path) as writer:
        for topic, readings in topics.items():
            kind = f"sensor_msgs/msg/{message_fields(readings[0])[0]}"
            connection = writer.add_connection(topic, kind, typestore=store)
            status = {"status": store.types["sensor_msgs/msg/NavSatStatus"](0, 1)} if "NavSat" in kind else {}
            for reading in readings:
                nanoseconds = round(reading.time * 1e6) * 1000
                stamp = store.types["builtin_interfaces/msg/Time"](*divmod(nanoseconds, 10**9))
                header = store.types["std_msgs/msg/Header"](0, stamp, "")
                message = store.types[kind](header=header, **message_fields(reading)[1], **status)
                writer.write(connection, nanoseconds, store.serialize_ros1(message, kind))
