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
from ..files.calibrations import refined_name, write_refined
from ..files.poses import Trajectory
from ..files.recordings import Recording
from ..localizer import Status, seen_map
from ..mapping import MapRecorder
from ..maps import Origin
from ..replay import Replay
from ..sensors import Fix
from ._gnss import compare_with_gnss, gnss_track
from ._metrics import Comparison, Run, compare

_log = logging.getLogger(__name__)


def run(
    recording: Recording,
    setup: Setup,
    folder: Path,
    truth: Trajectory | list[Fix] | None = None,
    report: bool = True,
    protect: tuple[Path | str | None, ...] = (),
    recorder: MapRecorder | None = None,
) -> dict[str, Any]:
    """Localize a flight into `folder`, and return the summary. `truth` is only compared with, afterwards."""
    replay = Replay(recording, setup, recorder.offer if recorder else None)
    reference, origin = replay.setup.map, replay.setup.map.origin
    inputs, settings = replay.setup.inputs, replay.setup.settings
    sources = (recording.path, *inputs.files, *protect)
    camera_file = refined_name(folder, sources)
    with staged(folder, (*RUN_FILES, camera_file), sources) as scratch:
        with RunWriter(scratch, origin=origin) as writer:
            _record(replay, recording.frames, writer, scratch)
        origin = reference.origin
        posed = any(status != Status.INITIALIZING for status in writer.statuses)
        if not posed and not reference.has_image:
            _log.warning("there is no pose (last state: %s)", replay.localizer.reason)
        elif not writer.statuses[Status.TRACKING.value] and reference.has_image:
            reason = replay.localizer.reason or "too short a match"
            _log.warning("no frame was located on the map (last state: %s); idekf check may find the cause", reason)
        result = Run.read(scratch) if posed and (truth or report) else None
        comparison = _compare(result, truth, origin) if result and truth else None
        if calibration := replay.localizer.calibration:
            write_refined(calibration, scratch / camera_file)
        summary = writer.summarize(
            calibration,
            bag=str(recording.path),
            counts=dict(sorted(replay.localizer.counts.items())),
            warnings=replay.warnings,
            scores=comparison.scores if comparison else None,
            inputs=asdict(inputs),
            settings=asdict(settings),
        )
        if result and report:
            from .report import write_report  # matplotlib takes as long to load as 200 frames to run

            fixes = recording.fixes() if origin and settings.gnss_use != "off" else []
            gnss = gnss_track(fixes, origin) if fixes else None
            shown = reference if reference.has_image else seen_map(replay.localizer)
            write_report(scratch / "report.html", recording.path.name, result, comparison, shown, gnss, calibration)
    if recorder:  # the run is worth keeping whatever becomes of this
        recorder.prepare(replay.localizer, replay.setup.mounted_camera())(sources)
    return summary


def _record(replay: Replay, frames: int, writer: RunWriter, folder: Path) -> None:
    """Write every estimate, and the picture of one from the middle of the flight."""
    pictured = False
    for count, estimate in enumerate(progress(replay, "frames", frames)):
        writer.place(replay.localizer.origin)
        writer.add(estimate, replay.file)
        if not pictured and count >= frames / 2 and estimate.status == Status.TRACKING:
            pictured = _save_preview(replay, folder)
    if not pictured:
        _save_preview(replay, folder)


def _compare(result: Run, truth: Trajectory | list[Fix], origin: Origin | None) -> Comparison | None:
    try:
        return (
            compare_with_gnss(result, gnss_track(truth, origin)) if isinstance(truth, list) else compare(result, truth)
        )
    except IdekfError as error:  # the run itself is worth keeping
        _log.warning("no scores: %s", error)
        return None


def _save_preview(replay: Replay, folder: Path) -> bool:
    if images := replay.localizer.preview():
        (folder / "frame.png").write_bytes(cv2.imencode(".png", side_by_side(*images))[1].tobytes())
    return images is not None
