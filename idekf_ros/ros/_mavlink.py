"""`ODOMETRY` straight to an autopilot. No ROS in here."""

from __future__ import annotations

import logging
import time

import numpy as np

from .._errors import IdekfError, one_line
from ..files._parameters import NodeSettings
from ..localizer import Estimate, Status
from ..sensors._rotation import quaternion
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
        self._next_heartbeat, self._failing = 0.0, False

    def send(self, estimate: Estimate, state: BodyState) -> None:
        try:
            self._keep_alive()
            x, y, z, w = quaternion(_NED_R_ENU @ state.pose.rotation @ _FRD_R_FLU)
            self._link.odometry_send(
                round(estimate.time * 1e6),
                self._frame,
                self._dialect.MAV_FRAME_BODY_FRD,
                *(_NED_R_ENU @ state.pose.position),
                [w, x, y, z],
                *(_TO_FRD @ state.twist),
                (_TO_NED @ state.pose_covariance @ _TO_NED.T)[_UPPER],
                (_TO_FRD @ state.twist_covariance @ _TO_FRD.T)[_UPPER],
                estimate.resets % 256,
                self._dialect.MAV_ESTIMATOR_TYPE_VIO,
                quality(estimate),
            )
        except OSError as error:
            if not self._failing:
                _log.error("cannot send to the autopilot: %s", one_line(error))
            self._failing = True
        else:
            self._failing = False

    def close(self) -> None:
        self._port.close()

    def _keep_alive(self) -> None:
        self._port.recv(4096)  # a listening socket learns its peer from this, and a serial buffer is emptied
        if time.monotonic() >= self._next_heartbeat:
            self._next_heartbeat, dialect = time.monotonic() + 1.0, self._dialect
            self._link.heartbeat_send(
                dialect.MAV_TYPE_ONBOARD_CONTROLLER, dialect.MAV_AUTOPILOT_INVALID, 0, 0, dialect.MAV_STATE_ACTIVE
            )
