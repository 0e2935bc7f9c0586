"""A flight as a consumer drone records it: a video with subtitles, or photos with EXIF."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from datetime import datetime, timezone
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..files.recordings import focal_in_pixels
from ..maps import Origin
from ._flight import Flight, Frame

_GNSS_SIGMA = 1.0  # metres
_TAKE_OFF = 2.0  # z of the place from which heights count
_XMP = b"http://ns.adobe.com/xap/1.0/\0"


class _Record(NamedTuple):
    date: datetime
    image: Array
    latitude: float
    longitude: float
    altitude: float
    height: float


def _records(flight: Flight, frames: Iterable[Frame], origin: Origin) -> Iterator[_Record]:
    error = np.random.default_rng([flight.scenario.seed, 3]).normal(0, _GNSS_SIGMA, 3)
    for stamp, image in frames:
        position = flight.truth(np.array([stamp])).positions[0]
        date = datetime.fromtimestamp(round(stamp, 3), timezone.utc)
        yield _Record(date, image, *origin.to_geodetic(*(position + error)), position[2] - _TAKE_OFF)


def _equivalent_focal(flight: Flight) -> float:
    camera = flight.calibration
    return camera.fx / focal_in_pixels(1.0, camera.width, camera.height)


def write_video(flight: Flight, frames: Iterable[Frame], origin: Origin, path: Path) -> None:
    """And its subtitles beside it."""
    import av

    def clock(milliseconds: int) -> str:
        return f"{datetime.fromtimestamp(milliseconds // 1000, timezone.utc):%H:%M:%S},{milliseconds % 1000:03}"

    first, period = None, round(1000 / flight.scenario.camera_rate)
    # With its index first, a video that is cut short can still be read.
    with (
        av.open(str(path), "w", options={"movflags": "faststart"}) as video,
        path.with_suffix(".SRT").open("w") as text,
    ):
        stream: Any = video.add_stream("mpeg4", round(flight.scenario.camera_rate), {"qmax": "3"})
        stream.width, stream.height = flight.camera.width, flight.camera.height
        stream.codec_context.time_base = Fraction(1, 1000)
        for count, record in enumerate(_records(flight, frames, origin), 1):
            first = first or record.date
            frame = av.VideoFrame.from_ndarray(record.image, "gray")
            frame.pts = start = round((record.date - first).total_seconds() * 1000)
            video.mux(stream.encode(frame))
            text.write(
                f"{count}\n{clock(start)} --> {clock(start + period)}\n"
                f"{record.date:%Y-%m-%d %H:%M:%S}.{record.date.microsecond // 1000:03}\n"
                f"[focal_len: {_equivalent_focal(flight):.2f}] [latitude: {record.latitude:.6f}] "
                f"[longitude: {record.longitude:.6f}] [rel_alt: {record.height:.3f} abs_alt: {record.altitude:.3f}]\n\n"
            )
        video.mux(stream.encode())


def write_photos(flight: Flight, frames: Iterable[Frame], origin: Origin, folder: Path) -> None:
    from PIL import Image

    def sexagesimal(degrees: float) -> tuple[float, float, float]:
        minutes, seconds = divmod(abs(degrees) * 3600, 60)
        return minutes // 60, minutes % 60, round(seconds, 4)

    folder.mkdir()
    for count, (date, image, latitude, longitude, altitude, height) in enumerate(_records(flight, frames, origin), 1):
        exif, jpeg = Image.Exif(), io.BytesIO()
        taken = {0x9003: f"{date:%Y:%m:%d %H:%M:%S}", 0x9291: f"{date.microsecond // 1000:03}"}
        exif[0x8769] = taken | {0xA405: round(_equivalent_focal(flight))}
        place = "NS"[latitude < 0], sexagesimal(latitude), "EW"[longitude < 0], sexagesimal(longitude)
        exif[0x8825] = dict(enumerate((*place, bytes([int(altitude < 0)]), round(abs(float(altitude)), 3)), 1))
        Image.fromarray(image).save(jpeg, "JPEG", quality=92, exif=exif)
        tags = f'drone-dji:RelativeAltitude="{height:+.2f}"'
        (folder / f"IMG_{count:04}.JPG").write_bytes(with_xmp(jpeg.getvalue(), tags))


def with_xmp(jpeg: bytes, attributes: str) -> bytes:
    """A JPEG with these attributes of DJI's in its XMP."""
    packet = (
        _XMP
        + (
            '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
            f'<rdf:Description xmlns:drone-dji="http://www.dji.com/drone-dji/1.0/" {attributes}/></rdf:RDF></x:xmpmeta>'
        ).encode()
    )
    return jpeg[:2] + b"\xff\xe1" + (len(packet) + 2).to_bytes(2, "big") + packet + jpeg[2:]
