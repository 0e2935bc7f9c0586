"""The `idekf` and `localizer` executables."""

from ._main import localizer, main

__all__ = ["localizer", "main"]
