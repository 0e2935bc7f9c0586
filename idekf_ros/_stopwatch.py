"""Where a frame's time goes."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """`with watch("stage"):` adds the block's seconds to that stage."""

    def __init__(self) -> None:
        self._totals: dict[str, float] = {}

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._totals[stage] = self._totals.get(stage, 0.0) + time.perf_counter() - start

    def take(self) -> dict[str, float]:
        """The totals, which then start again."""
        totals, self._totals = self._totals, {}
        return totals
