"""Pose files, and the conventions that they may follow."""

from ._columns import read_trajectory
from ._conventions import FRAMES, ORDERS, Reading, Witness, find_reading
from ._scatter import smoothed, without_outliers
from ._trajectory import Trajectory
