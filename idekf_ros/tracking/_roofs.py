"""A pose may sit on an old map's roofs or treetops, which lean by metres. No single match can tell that."""

from __future__ import annotations

import math

import numpy as np

from ..estimator import Estimator
from ._thresholds import GOOD_MATCH

_ROOF_SIGMA = 2.5  # flaw sizes by which a found pose may be off for that, at a correlation of zero
_MOSAIC_SIGMA = 4.0  # the same while only the search's mosaic has matched
_SETTLING = 15.0  # seconds over which the part of that sigma fades that does not depend on the match
_HOVER_TILT = 0.008  # radians
_CANOPY_SIGMA = 0.035  # per metre by which the view is smaller than the extent of the map's flaws
_CANOPY_WIDTH = 3.0  # extents; a wood may lean alike for this far


def unproven_sigma(estimator: Estimator, ground_matched: float, correlation: float, is_photo: bool) -> float:
    """Metres to add to the published sigma along x and y, until the pose has held over new ground.

    `ground_matched` is as `Score` has it, and `correlation` is that of the latest match that was fused.
    """
    optics, clearance, is_found = estimator.optics, estimator.clearance, estimator.prior.of_camera
    if not optics.map.has_image:
        return 0.0
    flaw_size = optics.flaw_size(clearance)
    if math.isinf(estimator.map.matched_at):
        # A coarse fix's noise goes with the height, which falls short where the map is coarser than the frame.
        beyond = math.sqrt(max(flaw_size**2 - (clearance / optics.pinhole.focal) ** 2, 0.0))
        return _MOSAIC_SIGMA * beyond if is_found else 0.0
    poor = max(1 - correlation / GOOD_MATCH, 0.0)
    # A stream's tilt also takes some seconds to settle, however well it matches.
    unsettled = 0.0 if is_photo else math.exp((estimator.prior.time - estimator.state.time) / _SETTLING)
    on_roofs = _ROOF_SIGMA * flaw_size * max(1 - ground_matched, 0.0) * max(poor, unsettled)
    if is_found and not (is_photo or optics.map.has_surface):
        # Until parallax has shown the relief, as in a hover, a roof's height and the camera's tilt pass for each other.
        on_roofs = math.hypot(on_roofs, _HOVER_TILT * clearance * max(1 - estimator.map.error.baselines, 0.0))
    if not (is_found and poor):
        return on_roofs
    # From low down, all that a found pose has seen may be one canopy.
    unproven = min(max(_CANOPY_WIDTH - ground_matched, 0.0), 1.0)
    return math.hypot(on_roofs, _CANOPY_SIGMA * (optics.flaw_extent(clearance) - clearance) * unproven)


def has_drifted_past_roofs(estimator: Estimator) -> bool:
    """Whether the position is too uncertain to tell a match on the map's roofs from one on its ground."""
    flaw_size = estimator.optics.flaw_size(estimator.clearance)
    return bool(np.trace(estimator.state.covariance[:2, :2]) > (_ROOF_SIGMA * flaw_size) ** 2)
