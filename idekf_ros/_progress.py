"""Progress on standard error."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def progress(items: Iterable[T], what: str, total: int) -> Iterable[T]:
    """Show a bar while iterating, unless logging is quiet. Into a file it is written rarely."""
    quiet = not logging.getLogger("idekf_ros").isEnabledFor(logging.INFO)
    terminal = sys.stderr.isatty()
    # The delay keeps an early error alone on its line.
    return tqdm(items, what, total, leave=not terminal, disable=quiet, mininterval=0.2 if terminal else 10, delay=0.5)
