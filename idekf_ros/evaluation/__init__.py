"""Offline runs, their scores and reports, the paper's experiment and the benchmark. Use them through `idekf`."""

from ._check import FAULT, check_map, check_sensors
from ._gnss import compare_with_gnss, gnss_track
from ._metrics import Run, compare, labelled
from ._run import run
