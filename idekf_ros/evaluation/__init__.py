"""Offline runs, their scores and reports, the paper's experiment and the benchmark. Use them through `idekf`."""

from ._check import FAULT, check_map, check_sensors
from ._metrics import Run, compare, labelled
from ._run import run
