"""Work on all cores."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import cv2

from .._progress import progress

Task = TypeVar("Task")
Result = TypeVar("Result")


def on_all_cores(work: Callable[[Task], Result], tasks: Sequence[Task], what: str) -> Iterator[Result]:
    """The results as they come, each from a quiet process. `what` names the tasks on the progress bar."""
    if tasks:
        with multiprocessing.get_context("spawn").Pool(min(os.cpu_count() or 1, len(tasks)), _quieten) as pool:
            yield from progress(pool.imap_unordered(work, tasks), what, len(tasks))


def _quieten() -> None:
    logging.getLogger("idekf_ros").setLevel(logging.ERROR)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends the pool.
    cv2.setNumThreads(1)
