"""The array type. Docstrings give the shapes and units."""

from typing import TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray
