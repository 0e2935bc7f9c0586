"""`/diagnostics`, and saying in the log why there is no good pose."""

from __future__ import annotations

import logging
import re
import time
from collections import deque
from collections.abc import Iterable, Mapping

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node
from std_msgs.msg import String

from ..estimator import Calibration
from ..localizer import Estimate, Status
from ._common import LATCHED

_REMINDER = 10.0  # seconds before the log repeats itself
_ENDED = "no data: the recording has ended or is paused, or the drivers have gone"
_RATE_WINDOW = 3  # reports
_log = logging.getLogger(__name__)


class Diagnostics:
    """`report` is called once a second of wall time, whatever the ROS clock does."""

    def __init__(self, node: Node, received: Mapping[str, int]) -> None:
        self._node = node
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._status_publisher = node.create_publisher(String, "status", LATCHED)
        self._received = received
        self.delays: dict[str, deque[float]] = {"imu": deque(maxlen=500), "frames": deque(maxlen=50)}
        """Seconds from a message's arrival until it had been used."""
        self._history: deque[tuple[float, dict[str, int]]] = deque(maxlen=_RATE_WINDOW + 1)
        self._said: dict[str, float] = {}
        self._status: Status | None = None
        self.note_status(Status.INITIALIZING)

    def note_status(self, status: Status) -> None:
        if status != self._status:
            self._status = status
            self._status_publisher.publish(String(data=status.value))
            self.say(logging.INFO, f"status: {status.value}", every=1.0)

    def say(self, level: int, text: str, every: float = _REMINDER) -> None:
        """Log, unless the same was said lately with whatever numbers."""
        key, now = re.sub(r"[\d.+-]+", "", text), time.monotonic()
        if now - self._said.get(key, -every) >= every:
            self._said = {k: at for k, at in self._said.items() if now - at < _REMINDER} | {key: now}
            _log.log(level, "%s", text)

    def report(
        self,
        estimate: Estimate | None,
        calibration: Calibration | None,
        counts: Mapping[str, int],
        errors: Iterable[str],
        warnings: Iterable[str],
        link: str,
        ended: bool,
    ) -> None:
        """`link` is the state of that to the autopilot, if there is one. `ended` is whether all data have."""
        status, errors, warnings = estimate.status if estimate else Status.INITIALIZING, list(errors), list(warnings)
        for text in errors:
            self.say(logging.ERROR, text)
        for text in () if errors else warnings:
            self.say(logging.WARNING, text)
        level = DiagnosticStatus.OK if status == Status.TRACKING and not warnings else DiagnosticStatus.WARN
        level = DiagnosticStatus.ERROR if errors or status == Status.LOST else level
        if ended:
            self.say(logging.INFO, _ENDED)
            level, warnings = level if errors else DiagnosticStatus.STALE, [_ENDED]
        entry = DiagnosticStatus(
            level=level,
            name=f"{self._node.get_name()}: localization",
            hardware_id="idekf_ros",
            message="; ".join([status.value, *errors, *warnings]),
        )
        updates = {"updates": counts.get("frames_used", 0), "map_updates": counts.get("map_updates", 0)}
        values = {"status": status.value, **self._rates({**self._received, **updates})}
        for stream, delays in self.delays.items():
            values[f"{stream}_latency_ms"] = f"{1e3 * np.percentile(tuple(delays) or 0.0, 99):.2f}"
            dropped = (
                n for name, n in counts.items() if name.startswith(stream) and not name.endswith(("used", "skipped"))
            )
            values[f"{stream}_dropped"] = str(sum(dropped))
        if link:
            values["autopilot"] = link
        if estimate:
            values["match"], values["time_offset_ms"] = f"{estimate.match:.2f}", f"{1e3 * estimate.time_offset:.1f}"
            values["horizontal_sigma_m"] = f"{np.sqrt(np.trace(estimate.covariance[:2, :2])):.3g}"
            values["protection_horizontal_m"] = f"{estimate.protection_horizontal:.3g}"
            values["protection_vertical_m"] = f"{estimate.protection_vertical:.3g}"
            values["resets"], values["gnss"] = str(estimate.resets), estimate.gnss.value
        for name, term in calibration.terms.items() if calibration else ():
            values[f"calibration_{name}"], values[f"calibration_{name}_sigma"] = (
                f"{term.value:.5g}",
                f"{term.sigma:.2g}",
            )
        values |= {name: str(count) for name, count in sorted(counts.items())}
        entry.values = [KeyValue(key=key, value=value) for key, value in values.items()]
        message = DiagnosticArray(status=[entry])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)

    def _rates(self, totals: dict[str, int]) -> dict[str, str]:
        self._history.append((time.monotonic(), totals))
        (then, before), now = self._history[0], self._history[-1][0]
        return {
            f"{name}_rate_hz": f"{(total - before[name]) / max(now - then, 1e-9):.1f}" for name, total in totals.items()
        }
