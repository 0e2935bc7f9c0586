"""With no map, no starting pose and no GNSS, the first pose, levelled, is the frame of reference."""

from __future__ import annotations

import math

import numpy as np

from ..._types import Array
from ...estimator import COMPASS_SIGMA, GroundPrior, Prior, Rig, Start, ground_below_body, heading_rotation
from ...geometry import levelled
from ...search import FIRST_VERTICAL
from ...sensors import TIME, Heading, RangeSample, is_at_rest, vertical
from .._bank import Bank
from ._base import UNKNOWN_TILT, UNKNOWN_VELOCITY, Initializer
from ._given import STATED_GROUND

_GNSS_PATIENCE = 1.1  # seconds that a start waits for a fix, unless that is to be fused
_PAD = 0.3  # metres from the body down to the ground
_OUT_OF_SIGHT = -1e3  # The same for a ground of unknown height. It is overhead, so that no view is made of it.


class FirstPose(Initializer):
    def __init__(self, rig: Rig, is_restart: bool) -> None:
        self._rig, self._is_restart = rig, is_restart
        self._first_time = math.inf

    def on_time(self, bank: Bank, imu: Array, time: float) -> None:
        rig, use = self._rig, self._rig.settings.gnss_use
        self._first_time = min(self._first_time, time)
        if bank.leader or (rig.settings.use_imu and time - imu[0, TIME] < FIRST_VERTICAL):
            return
        awaits_fix = use == "fuse" or (use == "hint" and time < self._first_time + _GNSS_PATIENCE)
        if awaits_fix and not rig.readings.withholds_fixes:
            return
        heading = rig.readings.latest(Heading, time, 0.5)
        # A frame with a place on the Earth needs north too. A restart has lost that place anyway.
        if heading or self._is_restart or not rig.optics.map.origin:
            bank.restart([self._prior(imu, time, heading)], imu)

    def _prior(self, imu: Array, time: float, heading: Heading | None) -> Prior:
        rig, use_imu = self._rig, self._rig.settings.use_imu
        map_R_imu = heading_rotation(heading) if heading else levelled(vertical(imu, time) if use_imu else rig.up)
        sigmas = [0.0, 0.0, 0.0, UNKNOWN_TILT, UNKNOWN_TILT, COMPASS_SIGMA if heading else 0.0, *UNKNOWN_VELOCITY]
        below = rig.readings.latest(RangeSample, time, 0.5)
        stated = 0.0 if self._is_restart else -rig.optics.map.ground(0.0, 0.0)  # It holds for the first start alone.
        drop = below.distance if below else stated
        sigma = STATED_GROUND * drop
        if drop <= rig.optics.lowest:
            on_pad = below or (use_imu and is_at_rest(imu, time))
            drop = _PAD if on_pad else _OUT_OF_SIGHT
            sigma = _PAD
        covariance = ground_below_body(np.diag(sigmas) ** 2, sigma)
        ground = GroundPrior(-drop, z_is_given=True)
        return Prior(time, Start(np.zeros(3), map_R_imu), covariance, ground, is_new_frame=self._is_restart)
