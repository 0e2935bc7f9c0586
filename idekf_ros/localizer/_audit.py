"""When the rig is checked, and what follows for the status."""

from __future__ import annotations

import math

from .._types import Array
from ..sensors import Camera, Diagnosis, ImuHistory, SensorCheck

_EVERY_FRAME = 64  # at the start; then those that the filter uses will do
_MOST_BACKED = 300  # frames that the map has backed; a flight that has not rocked by then tells nothing
_OFTEN, _SELDOM = 0.2, 2.0  # seconds between diagnoses


class Audit:
    """A camera that is turned or mirrored can match the map well, so only the IMU can tell that the pose is wrong."""

    def __init__(self, camera: Camera, camera_fixed: bool, imu: ImuHistory) -> None:
        self.check = SensorCheck(camera, camera_fixed, imu)
        self.diagnosis = Diagnosis()
        self.faults: list[str] = []
        self._frames = self._backed = 0 if camera_fixed else _MOST_BACKED
        self._judged_at = -math.inf

    @property
    def wants_every_frame(self) -> bool:
        return self._frames < _EVERY_FRAME and not self.diagnosis.agrees

    @property
    def objection(self) -> str:
        """The fault for which no pose is to be believed."""
        return self.faults[0] if self.faults and not self._is_settled else ""

    @property
    def _is_settled(self) -> bool:
        return self.diagnosis.agrees or self._backed >= _MOST_BACKED

    def see(self, stamp: float, image: Array, backed: bool) -> None:
        """`backed` is whether the map backs the pose."""
        compares = not self._is_settled
        if compares:
            self.check.add_frame(stamp, image)
            self._frames += 1
            self._backed += backed and not (self.faults or self.diagnosis.doubted)
        if not 0 <= stamp - self._judged_at < (_OFTEN if self.wants_every_frame or self.diagnosis.doubted else _SELDOM):
            self._judged_at, imu_fault = stamp, self.check.imu_fault()
            if compares:
                found = self.check.diagnose()
                self.diagnosis = found._replace(agrees=found.agrees and not imu_fault)
            self.faults = [fault for fault in (imu_fault, self.diagnosis.fault) if fault]
