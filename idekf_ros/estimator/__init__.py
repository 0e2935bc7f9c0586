"""The se3 filter: a state of named blocks, a motion model and measurements. It believes what it is given."""

from ._camera import Exposure, Frame
from ._estimator import Estimator
from ._kinematics import Kinematics, Motion, Start
from ._platform import Rig
from ._settings import Settings
from ._state import ATTITUDE, POSITION, VELOCITY
