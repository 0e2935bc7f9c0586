"""What a flight has kept of the ground where it had no map."""

from __future__ import annotations

from ..estimator import Atlas, atlas_map
from ..maps import ReferenceMap
from ..sensors import Pinhole
from ._localizer import Localizer


def kept_keyframes(localizer: Localizer, at_least: int = 1) -> tuple[Atlas, Pinhole] | None:
    """A copy of those that a flight has kept where it had no map, if there are so many. Call it as `preview`."""
    estimator = localizer._model.estimator
    if estimator is None or len(estimator.map.revisit.atlas.sheets) < at_least:
        return None
    return estimator.atlas(), estimator.optics.pinhole


def seen_map(localizer: Localizer) -> ReferenceMap | None:
    """The same as a rough picture."""
    kept = kept_keyframes(localizer)
    return kept and atlas_map(kept[0], range(len(kept[0].sheets)), kept[1], localizer.origin)
