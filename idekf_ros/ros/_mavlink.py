"""`ODOMETRY` straight to an autopilot. No ROS in here."""

from __future__ import annotations

import logging
import threading
import time
from collections import deque
from contextlib import suppress

import numpy as np

from .._errors import IdekfError, one_line
from ..files import NodeSettings
from ..geometry import quaternion
from ..localizer import Estimate, Status
from ._body import BodyState

_NED_R_ENU = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])
_FRD_R_FLU = np.diag([1.0, -1.0, -1.0])
_TO_NED, _TO_FRD = (np.kron(np.eye(2), rotation) for rotation in (_NED_R_ENU, _FRD_R_FLU))
_UPPER = np.triu_indices(6)
_log = logging.getLogger(__name__)


def quality(estimate: Estimate) -> int:
    """From 1 to 100, and above 50 only while the map backs the pose."""
    if estimate.status == Status.TRACKING:
        return 51 + round(49 * min(max(estimate.match, 0.0), 1.0))
    return 40 if estimate.status == Status.ODOMETRY else 10


class MavlinkSender:
    def __init__(self, settings: NodeSettings) -> None:
        try:
            from pymavlink import mavutil
            from pymavlink.dialects.v20 import common
        except ImportError:
            raise IdekfError(
                "autopilot:=mavlink needs pymavlink; install it with: pip install pymavlink pyserial"
            ) from None
        if ":" not in settings.mavlink_url and not settings.mavlink_url.startswith("/dev/"):
            # pymavlink would take anything else for a log file to read, or for a program to run.
            raise IdekfError(
                f"mavlink_url '{settings.mavlink_url}' is neither like udpout:HOST:PORT nor a device in /dev"
            )
        try:
            self._port = mavutil.mavlink_connection(
                settings.mavlink_url, baud=settings.mavlink_baud, autoreconnect=True
            )
        except Exception as error:
            raise IdekfError(
                f"mavlink_url '{settings.mavlink_url}' cannot be opened ({one_line(error)}); check it"
            ) from None
        self._dialect = common
        self._link = common.MAVLink(self._port, settings.mavlink_system, common.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY)
        self._frame = common.MAV_FRAME_LOCAL_NED if settings.mavlink_frame == "ned" else common.MAV_FRAME_LOCAL_FRD
        self._next_heartbeat = 0.0
        self._latest: deque[tuple[Estimate, BodyState]] = deque(maxlen=2)
        self._wake, self._closing = threading.Event(), False
        self._thread = threading.Thread(target=self._work, name="idekf-mavlink", daemon=True)
        self._thread.start()

    def send(self, estimate: Estimate, state: BodyState) -> None:
        """Hand over to another thread, since a link that is down can block for seconds."""
        self._latest.append((estimate, state))
        self._wake.set()

    def close(self) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join(1.0)
        self._port.close()

    def _work(self) -> None:
        failing = False
        while self._latest or not self._closing:
            if not self._latest:
                self._wake.wait()
                self._wake.clear()
                continue
            try:
                self._send(*self._latest.popleft())
                failing = False
            except Exception as error:  # each kind of link has its own
                if not failing:
                    _log.error("cannot send to the autopilot: %s", one_line(error))
                failing = True

    def _send(self, estimate: Estimate, state: BodyState) -> None:
        dialect = self._dialect
        with suppress(OSError):  # only writing reopens a serial port
            self._port.recv(4096)  # a listening socket learns its peer from this, and a serial buffer is emptied
        if time.monotonic() >= self._next_heartbeat:
            self._next_heartbeat = time.monotonic() + 1.0
            kind = dialect.MAV_TYPE_ONBOARD_CONTROLLER, dialect.MAV_AUTOPILOT_INVALID
            self._link.heartbeat_send(*kind, 0, 0, dialect.MAV_STATE_ACTIVE)
        x, y, z, w = quaternion(_NED_R_ENU @ state.pose.rotation @ _FRD_R_FLU)
        self._link.odometry_send(
            round(estimate.time * 1e6),
            self._frame,
            dialect.MAV_FRAME_BODY_FRD,
            *(_NED_R_ENU @ state.pose.position),
            [w, x, y, z],
            *(_TO_FRD @ state.twist),
            (_TO_NED @ state.pose_covariance @ _TO_NED.T)[_UPPER],
            (_TO_FRD @ state.twist_covariance @ _TO_FRD.T)[_UPPER],
            estimate.resets % 256,
            dialect.MAV_ESTIMATOR_TYPE_VIO,
            quality(estimate),
        )
