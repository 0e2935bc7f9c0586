"""Outputs that appear whole or not at all."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import IdekfError


@contextmanager
def staged(folder: Path, names: Iterable[str], inputs: Iterable[Path | str | None] = ()) -> Iterator[Path]:
    """A scratch folder whose files of these `names` move into `folder` if the block ends without an error.

    A name that was not written is removed from `folder`, so that old and new results do not mix.
    """
    targets = [folder / name for name in names]
    for source in (Path(path) for path in inputs if path):
        for target in targets:
            if source.exists() and target.exists() and source.samefile(target):
                raise IdekfError(f"{target}: is an input and would be overwritten; choose another output folder")
    try:
        for target in targets:
            target.parent.mkdir(parents=True, exist_ok=True)
            if target.is_dir():
                raise IdekfError(f"{target}: is a folder where a file is to go; choose another output folder")
        scratch = tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder)
    except OSError as error:
        raise IdekfError(f"{folder}: cannot be written ({error.strerror}); choose another output folder") from None
    with scratch as name:
        sources = [Path(name) / target.relative_to(folder) for target in targets]
        for source in sources:
            source.parent.mkdir(parents=True, exist_ok=True)
        yield Path(name)
        for source, target in zip(sources, targets, strict=True):
            if source.exists():
                source.replace(target)
            else:
                target.unlink(missing_ok=True)
