"""May this be believed? Verdicts on matches, rival hypotheses, and the status that follows from them."""

from ._hypotheses import Se3Model
from ._mapless import MaplessModel
from ._photos import PhotoModel
from ._status import INCONSISTENT, GnssStatus, Health, Status, Verdict
from ._witness import Witness
