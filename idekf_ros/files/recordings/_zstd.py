"""ROS 2's compression, for a storage file that is read without the `metadata.yaml` that tells of it."""

from __future__ import annotations

import functools
import importlib
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_MAGIC = b"\x28\xb5\x2f\xfd"  # no ROS 2 message begins so


@functools.cache
def _library() -> Any:
    """Whichever rosbags has brought along."""
    for name in ("compression.zstd", "backports.zstd"):
        with suppress(ImportError):
            return importlib.import_module(name)
    return importlib.import_module("zstandard")


def unpacked_message(data: bytes) -> bytes:
    return _library().decompress(data) if data[:4] == _MAGIC else data


@contextmanager
def unpacked_file(path: Path) -> Iterator[Path]:
    """Itself, or a temporary copy that is not compressed."""
    if path.suffix not in (".zstd", ".zst"):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="idekf-") as folder:
        with _library().open(path, "rb") as packed, (plain := Path(folder) / path.stem).open("wb") as file:
            shutil.copyfileobj(packed, file)
        yield plain
