"""Where on the map could this frame be? It knows no filter."""

from ._candidates import Candidate, candidates, found_covariance, same_place
from ._correlator import Chunk
from ._plan import PAUSE, Belief, SearchPlan
