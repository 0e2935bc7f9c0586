"""One image against another: the paper's S and gradient for a pose. It knows no filter."""

from ._alignment import COHERENCE, Match, align, pixel_sigma, warp
from ._backend import load_backend
from ._contrast import Pyramid, normalize, zeroed
from ._preview import side_by_side
from ._spectrum import Correlation, NoiseSpectrum, correlate
from ._view import LOWEST, Geometry, Optics, Placement, View, displacements, looks_down
