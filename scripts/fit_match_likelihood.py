#!/usr/bin/env python3
"""Fit how much a match's significance says of its place, from runs at right places and at wrong ones.

Run each flight twice from its true starting pose: on its own map, and on a map of other ground. The fit gives _SLOPE
of idekf_ros/tracking/_score.py, and lower bounds for MISS there and for SIGNIFICANT of idekf_ros/search/_acceptance.py.
"""

from __future__ import annotations

import argparse
import csv
from pathlib import Path

import numpy as np
from scipy import optimize, special

ALIGNED = ("", "mismatch", "ambiguous", "gated")


def significances(runs: list[Path]) -> np.ndarray:
    """Of each frame that the given pose's hypothesis aligned with the map; NaN where it correlated too little."""
    values = []
    for run in runs:
        with (run / "innovations.csv").open() as file:
            rows = [row for row in csv.DictReader(file) if row["source"] == "map" and row["hypothesis"] == "1"]
        values += [float(row["significance"]) for row in rows if row["rejection"] in ALIGNED]
    return np.array(values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--right", type=Path, nargs="+", required=True, help="folders of runs on the right map")
    parser.add_argument("--wrong", type=Path, nargs="+", required=True, help="and on a wrong one")
    args = parser.parse_args()
    right, wrong = significances(args.right), significances(args.wrong)
    for name, values in (("right", right), ("wrong", wrong)):
        missed, found = np.isnan(values).mean(), values[np.isfinite(values)]
        spread = np.percentile(found, [1, 50, 99, 100]).round(1) if len(found) else "none"
        print(f"{len(values)} frames at {name} places: {missed:.1%} correlate too little")
        print(f"  significance of the rest at 1%, 50%, 99% and 100%: {spread}")

    def misfit(terms: np.ndarray) -> float:
        """Logistic regression with both kinds weighted alike gives the logarithm of the ratio of their densities."""
        ratios = (terms[1] * (np.nan_to_num(values) - terms[0]) for values in (right, wrong))
        return -sum(
            special.log_expit(sign * ratio)[np.isfinite(values)].sum() / len(values)
            for sign, ratio, values in zip((1, -1), ratios, (right, wrong), strict=True)
        )

    even, slope = optimize.minimize(misfit, [4.0, 1.0], method="Nelder-Mead").x
    print(f"the log-likelihood ratio is {slope:.2f} times the significance beyond {even:.2f}")


if __name__ == "__main__":
    main()
