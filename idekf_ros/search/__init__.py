"""Where on the map could this be? It knows no filter."""

from ._candidates import Candidate, found_covariance, refine, same_place
from ._correlator import Chunk
from ._features import FeatureMatcher, Features, Guess, guess_pose
from ._leads import Lead, weigh
from ._plan import PAUSE, Belief, Hint, Region, SearchPlan, around_height
from ._strip import Mosaic, Strip, lay_flat
