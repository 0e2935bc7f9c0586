"""A replay into a run's folder."""

from __future__ import annotations

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import cv2

from .._errors import IdekfError
from .._progress import progress
from ..alignment import side_by_side
from ..files import RUN_FILES, RunWriter, Setup, staged
from ..files.poses import Trajectory
from ..localizer import Status
from ..replay import Excerpt, Replay
from ._metrics import Run, compare

_log = logging.getLogger(__name__)


def run(
    excerpt: Excerpt,
    setup: Setup,
    folder: Path,
    truth: Trajectory | None = None,
    report: bool = True,
    protect: tuple[Path | str | None, ...] = (),
) -> dict[str, Any]:
    """Localize a flight into `folder`, and return the summary. `truth` is only compared with, afterwards."""
    inputs = setup.inputs
    replay, frames, pictured = Replay(excerpt, setup), excerpt.frames, False
    with staged(folder, RUN_FILES, (excerpt.bag.path, *inputs.files, *protect)) as scratch:
        with RunWriter(scratch) as writer:
            for count, estimate in enumerate(progress(replay, "frames", frames)):
                writer.add(estimate)
                if not pictured and count >= frames / 2 and estimate.status == Status.TRACKING:
                    pictured = _save_preview(replay, scratch)
        if not pictured:
            _save_preview(replay, scratch)
        posed = any(status != Status.INITIALIZING for status in writer.statuses)
        if not writer.statuses[Status.TRACKING.value]:
            reason = replay.localizer.reason or "too short a match"
            _log.warning("no frame was located on the map (last state: %s); idekf check may find the cause", reason)
        result = Run.read(scratch) if posed and (truth or report) else None
        try:
            comparison = compare(result, truth) if result and truth else None
        except IdekfError as error:  # the run itself is worth keeping
            comparison = None
            _log.warning("no scores: %s", error)
        origin = setup.map.origin
        summary = writer.summarize(
            bag=str(excerpt.bag.path),
            origin=[origin.latitude, origin.longitude, origin.height] if origin else None,
            counts=dict(sorted(replay.localizer.counts.items())),
            warnings=replay.warnings,
            scores=comparison.scores if comparison else None,
            inputs=asdict(inputs),
            settings=asdict(setup.settings),
        )
        if result and report:
            from .report import write_report

            write_report(scratch / "report.html", excerpt.bag.path.name, result, comparison, setup.map)
    return summary


def _save_preview(replay: Replay, folder: Path) -> bool:
    if images := replay.localizer.preview():
        (folder / "frame.png").write_bytes(cv2.imencode(".png", side_by_side(*images))[1].tobytes())
    return images is not None
