"""The file that `idekf map index` stores beside a map. docs/maps.md describes it."""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import IdekfError, one_line
from ..._progress import progress
from ..._types import Array
from ...maps import MapIndex, Origin, Source, index_levels

FORMAT_VERSION = 1
_MAGIC = b"idekf index\n"


def index_path(map_path: Path) -> Path:
    """A built map has one index, whether its folder or its map.tif is named."""
    if (map_path / "map.tif").is_file():
        map_path = map_path / "map.tif"
    return map_path / "idekf.index" if map_path.is_dir() else map_path.with_name(f"{map_path.name}.index")


def write_index(path: Path, image: Source, origin: Origin | None, files: Sequence[Path], placing: str) -> None:
    """`image` lies in the frame of `origin`. Its `files` and their `placing` are noted, to tell when they change."""
    levels, step = index_levels(image, lambda tiles: progress(tiles, "tiles", len(tiles)))
    west, _, _, north = image.bounds
    header = {
        "format": FORMAT_VERSION,
        "origin": origin and astuple(origin),
        "corner": [west, north],
        "step": step,
        "shapes": [level.shape for level in levels],
        "placing": placing,
        "files": [[file.stat().st_size, file.stat().st_mtime_ns, _checksum(_blocks(file))] for file in files],
    }
    parts = [_MAGIC, json.dumps(header).encode() + b"\n", *(level.data for level in levels)]
    with path.open("wb") as file:
        file.writelines([*parts, _checksum(iter(parts)).to_bytes(4, "little")])


def read_index(path: Path, origin: Origin | None, files: Sequence[Path], placing: str) -> MapIndex:
    """For a map in the frame of `origin`. Raises `IdekfError` unless it is whole, and of this map as it is now."""
    try:
        data = np.memmap(path, np.uint8, "r")
        with path.open("rb") as file:
            magic, header, start = file.read(len(_MAGIC)), json.loads(file.readline(2**24)), file.tell()
        if magic == _MAGIC and header["format"] > FORMAT_VERSION:
            raise IdekfError("was made by a newer idekf_ros")
        if magic != _MAGIC or zlib.crc32(data[:-4].data) != int.from_bytes(data[-4:].tobytes(), "little"):
            raise IdekfError("is damaged")
        same = header["placing"] == placing and len(files) == len(header["files"])
        if not same or not all(map(_unchanged, files, header["files"])):
            raise IdekfError("is of the map as it was before it changed")
        levels: list[Array] = []
        for shape in header["shapes"]:
            levels.append(np.asarray(data[start : start + math.prod(shape)]).reshape(shape))
            start += math.prod(shape)
        own = Origin(*header["origin"]) if header["origin"] else None
        return MapIndex(levels, header["corner"][0], header["corner"][1], header["step"], own, origin)
    except OSError as error:
        raise IdekfError(f"cannot be read ({error.strerror})") from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise IdekfError(f"is damaged ({one_line(error)})") from None


def _unchanged(file: Path, noted: list[int]) -> bool:
    """A copy has another time, so its content decides."""
    (size, changed, checksum), now = noted, file.stat()
    return now.st_size == size and (now.st_mtime_ns == changed or _checksum(_blocks(file)) == checksum)


def _blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(lambda: file.read(2**22), b"")


def _checksum(parts: Iterator[Any]) -> int:
    total = 0
    for part in parts:
        total = zlib.crc32(part, total)
    return total
