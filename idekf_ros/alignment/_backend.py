"""The choice between the compiled loops and the NumPy ones."""

from __future__ import annotations

import functools
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._errors import IdekfError, one_line
from .._types import Array
from . import _blocks, _pixels

Function = TypeVar("Function", bound=Callable[..., Any])
_log = logging.getLogger(__name__)


class Backend(NamedTuple):
    name: str
    accumulate: Callable[[Array, Array, Array, Array, Array, float], tuple[Array, Array]]
    cast: Callable[[Array, float, float, Array, float, Array], Array]
    sensitivity: Callable[[Array, Array, Array, Array, Array, float], Array]
    measure: Callable[[Array, Array, int, float], _blocks.Flow]
    fit: Callable[[_blocks.Flow, Array, Array, Array, Array], _blocks.Fit]

    def compile(self, function: Function, *example: Any) -> Function:
        """Another package's function as this backend runs it, ready for arguments like these."""
        if self.name == "numpy":
            return function
        from ._fused import compiled

        with _notice():
            (fast := compiled(function))(*example)
        return fast


@functools.cache
def load_backend(name: str) -> Backend:
    """`numba`, `numpy`, or `auto` for the first of them that works. It is ready to run at full speed."""
    if name != "numpy":
        try:
            from . import _fused
        except (ImportError, RuntimeError) as error:  # RuntimeError: nowhere to keep the compiled code
            if name == "numba":
                raise IdekfError(
                    f"the numba backend cannot load ({one_line(error)}); install it, or use auto"
                ) from None
            _log.debug("numba cannot load: %s", error)
        else:
            with _notice():
                return _warmed(Backend("numba", *(getattr(_fused, name) for name in Backend._fields[1:])))
    return Backend("numpy", _pixels.accumulate, _pixels.cast, _blocks.sensitivity, _blocks.measure, _blocks.fit)


@contextmanager
def _notice() -> Iterator[None]:
    """Explain the wait, unless the compiled code turns out to be cached."""
    timer = threading.Timer(3.0, _say_compiling)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@functools.cache
def _say_compiling() -> None:
    _log.info("compiling the inner loops, which can take over a minute; later starts will be quick")


def _warmed(backend: Backend) -> Backend:
    """Call everything once with the types of real use, so that no frame waits for the compiler."""
    image, points = np.zeros((4, 4), np.float32), np.ones((3, 4, 4), np.float32)
    sums, _ = backend.accumulate(
        image, points, image, np.eye(3, dtype=np.float32), np.zeros((1, 1, 3), np.float32), 1.0
    )
    backend.cast(image, 0.0, 0.0, points[:2], 1.0, np.zeros(1, np.float32))
    jacobian = backend.sensitivity(np.ones((1, 3)), np.ones((1, 3)), np.ones((1, 3)), np.eye(3), np.zeros(3), 1.0)
    backend.fit(backend.measure(sums[None], jacobian, 16, 0.1), np.zeros(6), np.zeros(1), np.eye(6), np.ones(1))
    return backend
