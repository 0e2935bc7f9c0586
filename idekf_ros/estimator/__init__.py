"""The se3 filter: a state of named blocks, a motion model and measurements. It believes what it is given."""

from ._atlas import Atlas
from ._atlas_image import atlas_map
from ._calibration import Calibration
from ._camera import Exposure
from ._estimator import Estimator
from ._kinematics import Kinematics, Motion, Start
from ._rig import Frame, Rig, tagged_attitude
from ._settings import Settings
from ._state import ATTITUDE, CALIBRATION, POSITION, VELOCITY
from ._surface import Relief
from ._terrain import footprint
from .measurements import COMPASS_SIGMA, LATENCY, heading_rotation
