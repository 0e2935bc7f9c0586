"""Where on the map could this frame be? It knows no filter."""

from ._attitude import ground_normal
from ._candidates import Candidate, candidates, found_covariance, refine, same_place
from ._correlator import FINE, QUICK, Chunk, Correlator, Region
from ._features import FeatureMatcher, Features, Guess, guess_pose
from ._plan import PAUSE, Belief, SearchPlan, around_height
