"""Building an orthophoto and a surface model from posed frames, and describing a map. Use them through `idekf map`."""

from ._build import build_map, read_imu_poses
from ._recorder import MapRecorder
