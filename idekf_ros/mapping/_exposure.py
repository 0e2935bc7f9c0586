"""Evening out vignetting and exposure between shots."""

from __future__ import annotations

import cv2
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .._types import Array
from ._survey import Survey

_LEVEL = 2  # of the pyramid
_GREY = 110.0  # the map's typical level, which leaves room for bright ground
_ANCHOR = 0.01  # the weight of each shot's own mean, which keeps a chain of overlaps from drifting


def even_out(survey: Survey) -> Array:
    """Set each shot's gain, and return what an image has to be multiplied by to undo the vignetting.

    Ground seen twice differs only by the two exposures and by where in each image it lies, whatever its colour.
    """
    pinhole = survey.pinhole.level(_LEVEL)
    size, radius2 = (pinhole.width, pinhole.height), (pinhole.rays[:2] ** 2).sum(axis=0)

    def logarithm(index: int) -> Array:
        return np.log(
            cv2.resize(survey.load("image", index), size, interpolation=cv2.INTER_AREA).astype(np.float32) + 4
        )

    count = len(survey.shots)
    pairs, steps, normal, pull = [], [], 1e-3 * np.eye(2), np.zeros(2)
    means = np.empty(count)
    for index, shot in enumerate(survey.shots):
        ours = logarithm(index)
        means[index] = ours.mean()
        for other in (k for k in (index + 1, index + 5) if k < count):
            homography = survey.homography(shot.pose, survey.shots[other].pose, shot.ground, _LEVEL)
            flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
            theirs, their_radius2 = (
                cv2.warpPerspective(each, homography, size, flags=flags, borderValue=(np.nan,) * 4)
                for each in (logarithm(other), radius2)
            )
            seen = np.isfinite(theirs)
            if seen.mean() > 0.2:
                columns = np.array(
                    [each[seen] for each in (radius2 - their_radius2, radius2**2 - their_radius2**2, ours - theirs)],
                    float,
                )
                pairs.append((index, other))
                steps.append(columns.mean(axis=1))
                centred = columns - steps[-1][:, None]
                normal += centred[:2] @ centred[:2].T
                pull += centred[:2] @ centred[2]
    falloff = np.linalg.solve(normal + 0.002 * np.trace(normal) * np.diag([0.0, 1.0]), pull)

    exposure = means - (falloff[0] * radius2 + falloff[1] * radius2**2).mean()
    if pairs:
        rows = np.repeat(np.arange(len(pairs)), 2)
        links = sparse.csr_matrix(
            (np.tile([1.0, -1.0], len(pairs)), (rows, np.ravel(pairs))), shape=(len(pairs), count)
        )
        differences = np.array(steps) @ [*-falloff, 1.0]
        exposure = spsolve(
            (links.T @ links + _ANCHOR * sparse.identity(count)).tocsc(), links.T @ differences + _ANCHOR * exposure
        )
    for shot, level in zip(survey.shots, exposure, strict=True):
        shot.gain = _GREY * float(np.exp(-level))
    radius2 = (survey.pinhole.rays[:2] ** 2).sum(axis=0)
    return np.exp(-np.clip(falloff[0] * radius2 + falloff[1] * radius2**2, -1.5, 0.5)).astype(np.float32)
