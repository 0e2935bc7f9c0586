"""What the autopilot has told us of itself, and the questions that are still open."""

from __future__ import annotations

import math
import struct
from typing import Any

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from ...maps import Origin
from .._fitness import USABLE

ARDUPILOT, PX4 = mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA, mavlink.MAV_AUTOPILOT_PX4
GPS_TYPES = (("GPS_TYPE", "GPS1_TYPE"), ("GPS_TYPE2", "GPS2_TYPE"))
"""Of ArduPilot's two receivers, as named up to 4.5 and from 4.6."""
_MAVLINK_GPS = 14
_QUALITY_LIMITS = {ARDUPILOT: "VISO_QUAL_MIN", PX4: "EKF2_EV_QMIN"}
_ASKED = {
    ARDUPILOT: ("VISO_TYPE", "VISO_QUAL_MIN", *(f"EK3_SRC{k}_POSXY" for k in (1, 2, 3)), *GPS_TYPES[0], *GPS_TYPES[1]),
    PX4: ("EKF2_EV_CTRL", "EKF2_EV_QMIN"),
}
_SILENCE = 3.0  # seconds without a message after which the link is dead; heartbeats come every second
_ROUND_TRIP = 1.0  # seconds by which answers may overtake each other
_BOOT = 30.0  # seconds by which a filter that never reports has started
_ATTEMPTS = 3  # a parameter that does not exist gets no answer
_REMINDER = 10  # rounds between two questions for an origin that is known, since a restart may change it


class Peer:
    """Times are those of `time.monotonic`."""

    def __init__(self, system: int) -> None:
        self._system = system
        self.kind: int | None = None
        """A `MAV_AUTOPILOT`; None until one has been heard."""
        self.armed = self.met_in_flight = False
        self.origin: Origin | None = None
        """Of its local frame."""
        self.parameters: dict[str, float] = {}
        self.other_system = 0
        """The id of an autopilot on the link that is not ours."""
        self.origins_refused = 0
        """How many of ours have had no effect so far."""
        self.heard_at, self.rounds = -math.inf, 0
        self._component, self._uptime = 1, math.inf
        self._filter_runs: bool | None = None
        self._may_have_restarted = False  # its next heartbeat settles it: one that is armed has not

    def is_alive(self, now: float) -> bool:
        return now - self.heard_at < _SILENCE

    def is_sender(self, message: Any) -> bool:
        return self.kind is not None and (message.get_srcSystem(), message.get_srcComponent()) == self.address

    @property
    def address(self) -> tuple[int, int]:
        return self._system, self._component

    @property
    def has_answered(self) -> bool:
        """Whether every parameter that it has is known by now."""
        return self.rounds > _ATTEMPTS and bool(self.parameters)

    @property
    def can_take_origin(self) -> bool:
        """ArduPilot's filter forgets one that comes while it is starting, and then refuses all others."""
        return self.kind != ARDUPILOT or (self._uptime > _BOOT if self._filter_runs is None else self._filter_runs)

    @property
    def quality_limit(self) -> float | None:
        return self.parameters.get(_QUALITY_LIMITS.get(self.kind, ""))

    @property
    def takes_drifting_poses(self) -> bool:
        """An ArduPilot before 4.5 has no limit at all."""
        return self.has_answered if self.quality_limit is None else self.quality_limit < USABLE

    @property
    def receiver(self) -> int | None:
        """Which of its receivers is set to MAVLink."""
        return next((k for k, names in enumerate(GPS_TYPES) if _MAVLINK_GPS in map(self.parameters.get, names)), None)

    def hear(self, message: Any, now: float) -> None:
        kind = message.get_type()
        if kind == "HEARTBEAT" and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID:
            self._hear_heartbeat(message, now)
        if not self.is_sender(message):
            return
        self._may_have_restarted |= kind != "HEARTBEAT" and not self.is_alive(now)
        self.heard_at = now
        if kind == "GPS_GLOBAL_ORIGIN" and (message.latitude or message.longitude):
            if abs(message.latitude) <= 90e7 and abs(message.longitude) <= 180e7:
                self.origin = Origin(message.latitude / 1e7, message.longitude / 1e7, message.altitude / 1e3)
                self.origins_refused = 0
        elif kind == "EKF_STATUS_REPORT":
            self._filter_runs = bool(message.flags & mavlink.EKF_ATTITUDE)
        elif kind == "TIMESYNC" and message.tc1:
            self._may_have_restarted |= message.tc1 / 1e9 < self._uptime - _ROUND_TRIP < math.inf
            self._uptime = message.tc1 / 1e9
        elif kind == "PARAM_VALUE" and message.param_id in _ASKED.get(self.kind, ()):
            self.parameters[message.param_id] = _value(message, self.kind)

    def questions(self, proposed: Origin | None, about_origin: bool) -> list[Any]:
        """The messages of one round, about a second. An autopilot that has an origin keeps it."""
        names = [name for name in _ASKED.get(self.kind, ()) if name not in self.parameters]
        asking = self.rounds < _ATTEMPTS or self.rounds % _REMINDER == 0
        messages = [mavlink.MAVLink_param_request_read_message(*self.address, n.encode(), -1) for n in names * asking]
        # PX4 would let go of an origin that it has, so ours follows only on a question that got no answer.
        if about_origin and proposed and self.origin is None and self.rounds and self.can_take_origin:
            self.origins_refused += 1
            place = round(proposed.latitude * 1e7), round(proposed.longitude * 1e7), round(proposed.height * 1e3)
            messages.append(mavlink.MAVLink_set_gps_global_origin_message(self._system, *place))
        if about_origin and (self.origin is None or self.rounds % _REMINDER == 0):
            messages.append(self._request(mavlink.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN))
        if about_origin and self.origin is None and self.kind == ARDUPILOT:
            messages.append(self._request(mavlink.MAVLINK_MSG_ID_EKF_STATUS_REPORT))
        self.rounds += 1
        return messages

    def _request(self, kind: int) -> Any:
        return mavlink.MAVLink_command_long_message(*self.address, mavlink.MAV_CMD_REQUEST_MESSAGE, 0, kind, *[0] * 6)

    def _hear_heartbeat(self, message: Any, now: float) -> None:
        if message.get_srcSystem() != self._system:
            self.other_system = message.get_srcSystem()
            return
        self.armed = bool(message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
        self.met_in_flight = self.armed and (self.met_in_flight or self.kind is None)
        booting = message.system_status in (mavlink.MAV_STATE_BOOT, mavlink.MAV_STATE_CALIBRATING)
        if not self.armed and (booting or self._may_have_restarted or not self.is_alive(now)):
            self.origin, self.parameters, self.rounds, self._filter_runs = None, {}, 0, None
        self._may_have_restarted = False
        self.kind, self._component = message.autopilot, message.get_srcComponent()


def _value(message: Any, kind: int | None) -> float:
    """PX4 puts an integer's bytes where the float goes; ArduPilot converts it."""
    if kind == PX4 and message.param_type == mavlink.MAV_PARAM_TYPE_INT32:
        return float(struct.unpack("<i", struct.pack("<f", message.param_value))[0])
    return float(message.param_value)
