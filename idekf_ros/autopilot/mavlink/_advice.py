"""Settings, ours or the autopilot's, with which it cannot fly on our poses."""

from __future__ import annotations

from ...files import NodeSettings
from .._fitness import USABLE
from ._peer import ARDUPILOT, PX4, Peer

_PX4_RATE = 30.0  # Hz
_EXTERNAL_NAVIGATION, _MAVLINK_BACKEND = 6, 1


def peer_advice(settings: NodeSettings, peer: Peer) -> list[str]:
    if peer.kind == ARDUPILOT:
        faults = _ardupilot_gps(peer) if settings.autopilot == "gps" else _ardupilot(settings, peer)
    else:
        faults = _px4(settings, peer) if peer.kind == PX4 else {}
    return [text for text, applies in faults.items() if applies]


def _ardupilot(settings: NodeSettings, peer: Peer) -> dict[str, bool]:
    known, remedy = peer.parameters, "load config/autopilot/ardupilot.param"
    backend, sources = known.get("VISO_TYPE", _MAVLINK_BACKEND), [known.get(f"EK3_SRC{k}_POSXY") for k in (1, 2, 3)]
    return {
        "ArduPilot ignores mavlink_frame ned; set it to frd": settings.mavlink_frame != "frd",
        f"VISO_TYPE is {backend:g}, and only 1 follows a relocalization; {remedy}": backend != _MAVLINK_BACKEND,
        f"no source set of the autopilot takes our position; {remedy}": None not in sources
        and _EXTERNAL_NAVIGATION not in sources,
        f"VISO_QUAL_MIN is not {USABLE}, so drifting poses are held back here; {remedy}": peer.takes_drifting_poses,
        f"VISO_QUAL_MIN refuses poses at take-off; set it to {USABLE}": (peer.quality_limit or 0) > 30,
    }


def _ardupilot_gps(peer: Peer) -> dict[str, bool]:
    unset = peer.has_answered and peer.receiver is None
    return {"no receiver of the autopilot is set to MAVLink; load config/autopilot/ardupilot_gps.param": unset}


def _px4(settings: NodeSettings, peer: Peer) -> dict[str, bool]:
    if settings.autopilot == "gps":
        return {"PX4 does not read GPS_INPUT; set autopilot to mavlink": True}
    remedy = "load config/autopilot/px4.params"
    return {
        "PX4 takes the heading of mavlink_frame frd as arbitrary; set it to ned": settings.mavlink_frame != "ned",
        f"PX4 wants poses at {_PX4_RATE:g} Hz or more; raise autopilot_rate": settings.autopilot_rate < _PX4_RATE,
        f"EKF2_EV_CTRL does not fuse our position; {remedy}": not int(peer.parameters.get("EKF2_EV_CTRL", 1)) & 1,
        f"EKF2_EV_QMIN is not {USABLE}, so drifting poses are held back here; {remedy}": peer.takes_drifting_poses,
        f"EKF2_EV_QMIN refuses poses at take-off; set it to {USABLE}": (peer.quality_limit or 0) > 30,
    }
