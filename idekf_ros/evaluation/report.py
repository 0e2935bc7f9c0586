"""One self-contained HTML page about a run."""

from __future__ import annotations

import base64
import html
import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._types import Array
from ..estimator import Calibration
from ..files import States
from ..files.poses import Trajectory
from ..maps import Bounds, ReferenceMap
from ..tracking import RISK
from ._metrics import Comparison, Run, labelled, split_error

_ESTIMATE, _TRUTH, _GNSS, _LEVEL = "#e8590c", "#1c7ed6", "#22b8cf", "#212529"
_STATUS_COLOURS = {
    "initializing": "#adb5bd",
    "tracking": "#2f9e44",
    "odometry": "#fab005",
    "inertial": "#9c36b5",
    "lost": "#e03131",
}
_GNSS_COLOURS = {"agrees": _GNSS, "disagrees": "#212529"}
_UNITS = {"focal": ("(pixels)", 1.0), "time": ("(ms)", 1e3), "mount": ("(degrees)", math.degrees(1))}
_MOST_POINTS, _FEW_POINTS = 3000, 200
_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #212529; background: #fff }}
body {{ max-width: 62rem; margin: 2rem auto; padding: 0 1rem }}
img {{ width: 100% }} h2 {{ margin: 2rem 0 0 }} p {{ margin: 0; color: #495057 }}
dl {{ display: grid; grid-template-columns: repeat(auto-fill, minmax(11rem, 1fr)); gap: .6rem }}
dl div {{ background: #f1f3f5; border-radius: .4rem; padding: .5rem .8rem }}
dt {{ font-size: .8rem; color: #495057 }} dd {{ margin: 0; font-size: 1.4rem }}
td, th {{ text-align: right; padding: .1rem 1.5rem .1rem 0 }} td:first-child, th:first-child {{ text-align: left }}
</style>
<h1>{title}</h1>
<dl>{figures}</dl>
{sections}
{calibration}
</html>
"""


def write_report(
    path: Path,
    title: str,
    run: Run,
    comparison: Comparison | None,
    reference: ReferenceMap | None,
    gnss: Trajectory | None = None,
    calibration: Calibration | None = None,
) -> None:
    """What is not known, such as the truth or the map, is left out."""
    estimate, truth = _thinned(run, comparison)
    by_gnss = bool(comparison and comparison.gnss)
    sections = [
        ("Track", "Seen from above, in the map frame.", _png(track_figure(run, comparison, reference, gnss))),
        (
            "Height and yaw",
            "Yaw is zero at east and counts counter-clockwise.",
            _png(_height_and_yaw(estimate, truth, by_gnss)),
        ),
    ]
    if comparison or run.states:
        caption = "The band is three times the sigma that the filter reported at the time."
        sections.append(
            ("Errors and status" if comparison else "Uncertainty and status", caption, _png(_errors(run, comparison)))
        )
    has_levels = bool(run.states and np.isfinite(run.states.protection).any())
    if run.states and has_levels:
        caption = f"The radii that the error stays within, for all but one pose in {1 / RISK:,.0f}."
        sections.append(("Protection levels", caption, _png(_protection(run.states, comparison))))
    if run.frame:
        caption = "A frame, the map's prediction of it, and the residual, each with its contrast normalized."
        sections.append(("What the filter saw", caption, run.frame.read_bytes()))

    times = run.trajectory.times
    figures = (
        labelled(comparison.scores)
        if comparison
        else [("poses", str(len(times))), ("duration (s)", f"{np.ptp(times):.1f}")]
    )
    if run.states and not comparison:
        figures += [
            (f"share {name}", f"{share:.3g}")
            for name in _STATUS_COLOURS
            if (share := np.mean(run.states.statuses == name))
        ]
        if has_levels:
            figures += labelled({"median_protection": float(np.nanmedian(run.states.protection[:, 0]))})
    if run.states and (run.states.gnss != "none").any():
        alarms = run.states.times[run.states.gnss == "disagrees"] - run.states.times[0]
        figures.append(("GNSS", f"disagrees from {alarms[0]:.0f} s" if len(alarms) else "agrees"))
    page = _PAGE.format(
        title=html.escape(title),
        calibration=_calibration_table(calibration) if calibration and calibration.terms else "",
        figures="".join(
            f"<div><dt>{label.replace('^2', '&sup2;')}</dt><dd>{value}</dd></div>" for label, value in figures
        ),
        sections="\n".join(
            f"<h2>{name}</h2><p>{caption}</p>"
            f'<img alt="{name}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
            for name, caption, png in sections
        ),
    )
    path.write_text(page, encoding="utf-8", errors="replace")


def _calibration_table(calibration: Calibration) -> str:
    rows = []
    for name, term in calibration.terms.items():
        unit, factor = next((_UNITS[word] for word in _UNITS if word in name), ("", 1.0))
        cells = "".join(f"<td>{factor * value:.4g}</td>" for value in (term.stated, term.value))
        rows.append(f"<tr><td>{name.replace('_', ' ')} {unit}</td>{cells}<td>{factor * term.sigma:.2g}</td></tr>")
    return (
        "<h2>Calibration</h2><p>As the flight has refined it. The mount's error is about the IMU's axes.</p>"
        f"<table><tr><th>term</th><th>given</th><th>found</th><th>sigma</th></tr>{''.join(rows)}</table>"
        + "".join(f"<p><b>{html.escape(text)}</b></p>" for text in calibration.warnings())
    )


def track_figure(
    run: Run, comparison: Comparison | None, reference: ReferenceMap | None, gnss: Trajectory | None = None
) -> Figure:
    if comparison and comparison.gnss:
        gnss, comparison = comparison.gnss, None
    estimate, truth = _thinned(run, comparison)
    area = Bounds.of(*(truth or estimate).positions.T[:2])
    dots = {"marker": "o", "markersize": 4} if len(estimate) < _FEW_POINTS else {}
    area = area.grown(0.2 * area.span + 15)
    figure = Figure(
        figsize=(10, float(np.clip(9.2 * (area.north - area.south) / (area.east - area.west), 3, 8)) + 0.6),
        layout="constrained",
    )
    axes = figure.subplots()
    if reference and (shown := area.overlap(reference.bounds)):
        window = reference.image(shown, area.span / 600)
        axes.imshow(window.values, "gray", extent=window.bounds.extent, vmin=-30, vmax=255)
    if truth:
        axes.plot(*truth.positions.T[:2], color=_TRUTH, linewidth=4, label="truth")
    if gnss:
        axes.plot(*gnss.positions[_some(gnss.times)].T[:2], color=_GNSS, linewidth=3, label="GNSS", **dots)
    axes.plot(*estimate.positions.T[:2], color=_ESTIMATE, linewidth=1.6, label="estimate", **dots)
    axes.plot(*estimate.positions[0, :2], "o", color=_ESTIMATE, markeredgecolor="white", markersize=9, label="start")
    axes.set(xlabel="east (m)", ylabel="north (m)", xlim=area.extent[:2], ylim=area.extent[2:], aspect="equal")
    axes.legend(loc="upper right")
    return figure


def _thinned(run: Run, comparison: Comparison | None) -> tuple[Trajectory, Trajectory | None]:
    if comparison is None:
        return run.trajectory[_some(run.trajectory.times)], None
    some = _some(comparison.estimate.times)
    return comparison.estimate[some], comparison.truth[some]


def _some(times: Array) -> slice:
    return slice(None, None, len(times) // _MOST_POINTS + 1)


def _panels(labels: list[str], heights: list[float]) -> tuple[Figure, Any]:
    # Fixed margins: fitting them to the labels would draw everything twice.
    height = sum(heights) + 1.0
    figure = Figure(figsize=(10, height))
    margins = {"left": 0.08, "right": 0.99, "top": 1 - 0.35 / height, "bottom": 0.55 / height, "hspace": 0.12}
    panels = figure.subplots(len(labels), sharex=True, gridspec_kw={"height_ratios": heights, **margins})
    for panel, label in zip(panels, labels, strict=True):
        panel.set_ylabel(label)
        panel.margins(x=0)
        panel.grid(alpha=0.25)
    panels[-1].set_xlabel("time (s)")
    return figure, panels


def _height_and_yaw(estimate: Trajectory, truth: Trajectory | None, by_gnss: bool) -> Figure:
    figure, (height, yaw) = _panels(["z (m)", "yaw (deg)"], [1.8, 1.8])
    first = None
    for poses, style in (
        (truth, {"color": _TRUTH, "linewidth": 3.5, "label": "GNSS, less its offset" if by_gnss else "truth"}),
        (estimate, {"color": _ESTIMATE, "label": "estimate"}),
    ):
        if poses:
            height.plot(poses.times - estimate.times[0], poses.positions[:, 2], **style)
        if poses and poses.has_attitude and (poses is estimate or not by_gnss):
            forward = poses.rotations.as_matrix()[:, :2, 0]
            heading = np.degrees(np.unwrap(np.arctan2(forward[:, 1], forward[:, 0])))
            first = heading[0] if first is None else first
            yaw.plot(poses.times - estimate.times[0], heading + 360 * np.round((first - heading[0]) / 360), **style)
    figure.legend(*height.get_legend_handles_labels(), loc="upper right", ncol=2, frameon=False, borderaxespad=0)
    return figure


def _errors(run: Run, comparison: Comparison | None) -> Figure:
    labels = ["east (m)", "north (m)", "up (m)", "yaw (deg)"]
    bars = ["status"] * bool(run.states) + ["GNSS"] * bool(run.states and (run.states.gnss != "none").any())
    figure, panels = _panels(labels + bars, [1.4] * 4 + [0.4] * len(bars))
    start, units = (comparison.estimate if comparison else run.trajectory).times[0], np.array([1, 1, 1, np.degrees(1)])
    for axis, panel in enumerate(panels[:4]):
        if run.states:
            some = _some(run.states.times)
            band = 3 * units[axis] * run.states.sigmas[some, axis]
            panel.fill_between(run.states.times[some] - start, -band, band, color=_ESTIMATE, alpha=0.18, linewidth=0)
        if comparison:
            some = _some(comparison.errors)
            panel.plot(
                comparison.estimate.times[some] - start,
                units[axis] * comparison.errors[some, axis],
                color=_ESTIMATE,
                linewidth=1,
            )
        if np.abs(panel.get_ylim()).max() > 10:  # an outage would flatten all the rest
            panel.set_yscale("symlog", linthresh=1)
    if run.states:
        rows = zip(panels[4:], (run.states.statuses, run.states.gnss), (_STATUS_COLOURS, _GNSS_COLOURS), strict=False)
        handles = [patch for row in rows for patch in _bar(*row, run.states.times - start)]
        figure.legend(handles=handles, loc="upper right", ncol=len(handles), frameon=False, borderaxespad=0)
    return figure


def _protection(states: States, comparison: Comparison | None) -> Figure:
    figure, panels = _panels(["horizontal (m)", "vertical (m)"], [1.8, 1.8])
    start = comparison.estimate.times[0] if comparison else states.times[np.isfinite(states.sigmas[:, 0]).argmax()]
    for axis, panel in enumerate(panels):
        some = _some(states.times)
        panel.plot(states.times[some] - start, states.protection[some, axis], color=_LEVEL, label="protection level")
        if comparison:
            some = _some(comparison.errors)
            sizes = split_error(comparison.errors[some, :3])[:, axis]
            panel.plot(comparison.estimate.times[some] - start, sizes, color=_ESTIMATE, linewidth=1, label="error")
        top = max(panel.get_ylim()[1], 1e-3)
        if top > 10 * np.nanmedian(states.protection[:, axis]):  # An outage would flatten all the rest.
            panel.set_yscale("symlog", linthresh=1)
        panel.set_ylim(0, 1.1 * top)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="upper right", ncol=2, frameon=False, borderaxespad=0)
    return figure


def _bar(panel: Any, values: Array, colours: dict[str, str], times: Array) -> list[Patch]:
    """Draw how a word changes with time. Returns its legend."""
    edges = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    starts = np.append(times[edges], times[-1])
    faces = [colours.get(value, "white") for value in values[edges]]
    panel.broken_barh(list(zip(starts[:-1], np.diff(starts), strict=True)), (0, 1), facecolors=faces)
    panel.set(yticks=[], ylim=(0, 1))
    return [Patch(color=colour, label=name) for name, colour in colours.items()]


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, pil_kwargs={"compress_level": 2})
    return buffer.getvalue()
