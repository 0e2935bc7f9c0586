"""A test of the error bound at scale: many random flights, and each pose's error beside its protection level."""

from __future__ import annotations

import csv
import json
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from .._types import Array
from ..files import require_room, staged
from ..localizer import Estimate, Localizer, Settings, Status
from ..sensors import ImuSample
from ..simulation import EPOCH, NOISE, Conditions, Frame, RandomFlight
from ._metrics import FLOWN_ON, split_error
from ._pool import on_all_cores

_FILES = ("flights.csv", "campaign.json", "protection.png")
_HAZARD_METRES, _HAZARD_SIGMAS = 2.0, 4.0  # A pose that is off by more than both would mislead an autopilot.
_OVERCONFIDENT = 0.9  # A flight is that if a smaller share of one axis's errors lies within three sigma.
_SHOWN = np.geomspace(0.01, 300, 121)  # metres


class Outcome(NamedTuple):
    """One flight. The arrays have a row for each frame with a pose."""

    number: int
    conditions: Conditions
    frames: int
    times: Array
    """Seconds into the flight."""
    statuses: Array
    errors: Array
    """(n, 3)."""
    covariances: Array
    """(n, 3, 3)."""
    protection: Array
    """Horizontal and vertical; (n, 2)."""

    @property
    def flown_on(self) -> Array:
        return np.isin(self.statuses, FLOWN_ON)

    def scores(self) -> dict[str, float]:
        """Empty if it never had a pose."""
        if not len(self.times):
            return {}
        sigmas, sizes = np.sqrt(self.covariances.diagonal(axis1=1, axis2=2)), split_error(self.errors)
        hazard = np.maximum(_HAZARD_SIGMAS * np.linalg.norm(sigmas[:, :2], axis=1), _HAZARD_METRES)
        scores = {
            "first_pose_s": self.times[0],
            "availability": np.sum(self.statuses == "tracking") / self.frames,
            "horizontal_rmse": np.sqrt(np.mean(sizes[:, 0] ** 2)),
            "worst_axis_within_3_sigma": np.mean(np.abs(self.errors) <= 3 * sigmas, axis=0).min(),
            "sigma_over_error": np.median(np.linalg.norm(sigmas, axis=1)) / np.median(np.linalg.norm(sizes, axis=1)),
            "hazardous_poses": np.sum(self.flown_on & (sizes[:, 0] > hazard)),
            "beyond_protection": np.sum(self.flown_on & (sizes > self.protection).any(axis=1)),
            "median_protection": np.median(self.protection[:, 0]),
            "largest_error_over_protection": np.max((sizes / self.protection)[self.flown_on], initial=0.0),
        }
        return {name: float(f"{value:.4g}") for name, value in scores.items()}


def fly(number: int, seconds: float, settings: Settings) -> Outcome:
    """Render and localize the random flight of this number. The truth gives at most its starting state."""
    drawn = RandomFlight(number, seconds)
    start = drawn.flight.truth().start_at if drawn.conditions.known_start else None
    localizer = Localizer(drawn.flight.calibration, NOISE, drawn.map, settings, start)
    frames: list[Estimate] = []
    for event in drawn.events():
        if isinstance(event, ImuSample):
            localizer.add_imu(event, predict=False)
        elif isinstance(event, Frame):
            localizer.add_frame(*event)
        else:
            localizer.add_reading(event)
        frames += localizer.update()
    frames += localizer.update(flush=True)
    posed = [estimate for estimate in frames if estimate.status is not Status.INITIALIZING]
    times = np.array([estimate.time for estimate in posed])
    errors = [each.position - drawn.flight.truth(np.array([each.time])).positions[0] for each in posed]
    return Outcome(
        number,
        drawn.conditions,
        len(frames),
        times - EPOCH,
        np.array([estimate.status.value for estimate in posed], str),
        np.reshape(errors, (-1, 3)),
        np.reshape([estimate.covariance[:3, :3] for estimate in posed], (-1, 3, 3)),
        np.reshape([(estimate.protection_horizontal, estimate.protection_vertical) for estimate in posed], (-1, 2)),
    )


def campaign(numbers: Sequence[int], seconds: float, settings: Settings, folder: Path) -> dict[str, float | None]:
    """Fly these flights on all cores, and write a row for each, the totals and a picture. Returns the totals."""
    require_room(folder, _FILES)
    flown = on_all_cores(partial(fly, seconds=seconds, settings=settings), numbers, "flights")
    outcomes = sorted(flown, key=lambda outcome: outcome.number)
    rows = [{"number": each.number, **each.conditions._asdict(), **each.scores()} for each in outcomes]
    summary = totals(outcomes)
    with staged(folder, _FILES) as scratch:
        with (scratch / "flights.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
            writer.writeheader()
            writer.writerows(rows)
        (scratch / "campaign.json").write_text(json.dumps(summary, indent=2) + "\n")
        errors = np.concatenate([split_error(each.errors)[each.flown_on] for each in outcomes])
        levels = np.concatenate([each.protection[each.flown_on] for each in outcomes])
        protection_figure(errors, levels).savefig(scratch / "protection.png", dpi=100)
    return summary


def totals(outcomes: Sequence[Outcome]) -> dict[str, float | None]:
    """A figure that no flight has shown is None."""
    flights = [(each.conditions, each.scores()) for each in outcomes]
    scores = [scored for _, scored in flights if scored]
    mapped = [scored.get("availability", 0.0) for conditions, scored in flights if conditions.map != "none"]

    def median(name: str) -> float:
        return float(np.median([each[name] for each in scores])) if scores else math.nan

    figures = {
        "flights": len(outcomes),
        "never_found": len(outcomes) - len(scores),
        "poses_flown_on": sum(int(each.flown_on.sum()) for each in outcomes),
        "beyond_protection": sum(int(each["beyond_protection"]) for each in scores),
        "largest_error_over_protection": max((s["largest_error_over_protection"] for s in scores), default=math.nan),
        "hazardous_flights": sum(each["hazardous_poses"] > 0 for each in scores),
        "overconfident_flights": sum(each["worst_axis_within_3_sigma"] < _OVERCONFIDENT for each in scores),
        "availability": float(np.mean(mapped)) if mapped else math.nan,
        "median_horizontal_rmse": median("horizontal_rmse"),
        "median_sigma_over_error": median("sigma_over_error"),
        "median_protection": median("median_protection"),
    }
    return {name: round(value, 3) if math.isfinite(value) else None for name, value in figures.items()}


def protection_figure(errors: Array, levels: Array) -> Figure:
    """How many poses have each error at each protection level; both (n, 2), horizontal and vertical."""
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    ends = _SHOWN[[0, -1]]
    for axis, (panel, name) in enumerate(zip(figure.subplots(1, 2), ("Horizontal", "Vertical"), strict=True)):
        error, level = errors[:, axis], levels[:, axis]
        counts = np.histogram2d(np.clip(level, *ends), np.clip(error, *ends), _SHOWN)[0]
        shades = LogNorm(1, max(counts.max(), 2))
        mesh = panel.pcolormesh(_SHOWN, _SHOWN, np.ma.masked_equal(counts, 0), norm=shades)
        panel.fill_between(ends, ends[0], ends, color="#e03131", alpha=0.12, linewidth=0)
        panel.text(0.97, 0.04, f"{np.sum(error > level)} beyond their level", ha="right", transform=panel.transAxes)
        panel.set(xscale="log", yscale="log", xlabel="error (m)", ylabel="protection level (m)")
        panel.set_title(f"{name}: {len(error):,} poses")
        figure.colorbar(mesh, ax=panel, label="poses")
    return figure
