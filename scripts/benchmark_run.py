"""The time of a used frame and the peak memory of `idekf run`, beside another checkout's. Use .venv/bin/python.

    scripts/benchmark_run.py --beside OLD -- /path/flight.bag --map /path/map.tif ...

Start-up is taken out by also running the first two seconds alone. The checkouts take turns, and the least time counts.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    frames: int


def run(source: Path, arguments: list[str]) -> Usage:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "idekf_ros", "run", *arguments, "--no-report", "-q", "-o", folder]
        _, status, usage = os.wait4(subprocess.Popen(command, cwd=source, stdout=subprocess.DEVNULL).pid, 0)
        if status:
            sys.exit(f"idekf run failed in {source}")
        frames = json.loads((Path(folder) / "summary.json").read_text())["counts"]["frames_used"]
    return Usage(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, frames)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--beside", type=Path, metavar="DIR", help="another checkout")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("arguments", nargs="+", help="of idekf run, with absolute paths")
    args = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    sources = list(filter(None, (Path(__file__).resolve().parent.parent, args.beside)))
    jobs = [(source, [*args.arguments, *more]) for source in sources for more in (["--duration", "2"], [])]
    least = list(map(min, zip(*([run(*job) for job in jobs] for _ in range(args.turns)), strict=True)))
    costs = []
    for source, start, whole in zip(sources, least[::2], least[1::2], strict=True):
        costs.append((whole.seconds - start.seconds) / (whole.frames - start.frames))
        print(f"{source.name}: {1e3 * costs[-1]:.2f} ms a used frame, {whole.seconds:.1f} s, {whole.megabytes:.0f} MB")
    if args.beside:
        print(f"ratio: {costs[0] / costs[1]:.2f}")


if __name__ == "__main__":
    main()
