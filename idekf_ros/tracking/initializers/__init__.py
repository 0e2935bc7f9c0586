"""The ways in which a hypothesis begins."""

from ._base import Initializer
from ._first_pose import FirstPose
from ._given import GivenPose
from ._gnss import GnssHeadings
from ._loop_closure import KeyframeSearch
from ._photos import Photos
from ._scale import ScaleInitializer
from ._search import MapSearch
