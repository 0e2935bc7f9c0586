#!/usr/bin/env python3
"""Search for flights on maps that do not show their ground, and fit the significance that chance reaches.

Each line of standard input names a recording, its camera calibration and a wrong map, separated by tabs. The fit gives
CHANCE_LEVEL and CHANCE_SPREAD of idekf_ros/search/_acceptance.py.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import optimize, stats

from idekf_ros._stopwatch import Stopwatch
from idekf_ros.estimator import Rig, Settings, WorkingFrame
from idekf_ros.files import open_map, read_camera
from idekf_ros.files.recordings import Picture, Selection, open_recording
from idekf_ros.search import Relocalizer
from idekf_ros.search._acceptance import least_significance
from idekf_ros.sensors import ImuHistory, ImuNoise, ImuSample, TimedFrame


def searches(recording_path: str, camera: str, wrong_map: str, seconds: float, length: float) -> Iterator[list[float]]:
    """For each `length` seconds: the places tried, the best significance, and whether a place was accepted."""
    settings, imu = Settings(), ImuHistory()
    rig = Rig(read_camera(camera), ImuNoise(), open_map(wrong_map), settings, Stopwatch(), settings.working_pixels)
    relocalizer, began, best, accepted = Relocalizer(rig, None), None, 0.0, False
    with open_recording(Path(recording_path), Selection(duration=seconds + 1)) as recording:
        for event in recording.events():
            if isinstance(event, ImuSample):
                imu.append(event.row())
            elif isinstance(event, Picture) and len(imu.rows):
                frame = WorkingFrame(
                    rig, TimedFrame(0, event.stamp + rig.camera.time_offset, event.decode(), event.tags)
                )
                began = began or frame.time
                relocalizer.see(imu.rows, frame, frame.image)
                fix = relocalizer.update(frame, frame.image)
                accepted |= bool(fix and fix.found)
                best = max([best, *(candidate.significance for candidate in relocalizer.shortlist.candidates)])
                if frame.time - began > length:
                    yield [relocalizer.shortlist.places, best, accepted]
                    relocalizer, began, best, accepted = Relocalizer(rig, None), None, 0.0, False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=18.0, help="of each recording")
    parser.add_argument("--length", type=float, default=3.0, help="seconds of each search")
    args = parser.parse_args()
    rows = []
    for line in sys.stdin:
        recording, camera, wrong_map = line.rstrip("\n").split("\t")
        for row in searches(recording, camera, wrong_map, args.seconds, args.length):
            rows.append(row)
            print(f"{recording}: {row[0]:.2g} places, best {row[1]:.2f}{', accepted' * bool(row[2])}", flush=True)
    places, best, accepted = np.array([row for row in rows if row[0]]).T

    def misfit(terms: np.ndarray) -> float:
        """The greatest of many values with an exponential tail follows Gumbel's distribution."""
        return -stats.gumbel_r.logpdf(best, terms[0] + terms[1] * np.log(places / 1e6), abs(terms[1])).sum()

    level, spread = optimize.minimize(misfit, [4.0, 0.6], method="Nelder-Mead").x
    significant = sum(value >= least_significance(count) for count, value in zip(places, best, strict=True))
    print(f"{len(best)} searches of {places.sum():.2g} places: level {level:.2f}, spread {spread:.2f}")
    print(f"with the present thresholds {significant} had a significant mosaic, and {accepted.sum():.0f} gave a fix")


if __name__ == "__main__":
    main()
