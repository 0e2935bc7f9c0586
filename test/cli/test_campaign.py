"""The protection levels in a run's files, and `idekf campaign`."""

import csv
import json

import numpy as np
import pytest

from idekf_ros.evaluation.campaign import Outcome, totals
from idekf_ros.simulation import Conditions, RandomFlight

from ..flights import input_flags


def test_a_run_writes_its_levels_and_eval_counts_the_poses_beyond_them(idekf, recording, tmp_path):
    assert idekf("run", recording / "flight.bag", *input_flags(recording), "-o", tmp_path)[0] == 0
    with (tmp_path / "states.csv").open() as file:
        *_, (*_, horizontal, vertical) = rows = list(csv.reader(file))
    assert rows[0][-3:] == ["gnss", "protection_horizontal", "protection_vertical"]
    assert 0.1 < float(horizontal) < 5 and 0.1 < float(vertical) < 5
    assert "Protection levels" in (tmp_path / "report.html").read_text()

    truth = np.loadtxt(recording / "truth.tum")
    truth[truth[:, 0] > truth[-1, 0] - 1, 1] += 8
    np.savetxt(tmp_path / "moved.tum", truth, fmt="%.7f")
    right, moved = (
        json.loads(idekf("eval", tmp_path, path, "--json")[1])
        for path in (recording / "truth.tum", tmp_path / "moved.tum")
    )
    assert right["beyond_protection"] == 0 and right["median_protection"] < 5
    assert moved["beyond_protection"] == pytest.approx(16, abs=1)


@pytest.mark.slow
def test_a_campaign_writes_a_row_for_each_flight_and_its_totals(idekf, tmp_path):
    status, output, _ = idekf("campaign", "--first", 3, "--count", 2, "--seconds", 5, "-o", tmp_path)
    with (tmp_path / "flights.csv").open() as file:
        rows = list(csv.DictReader(file))
    figures = json.loads((tmp_path / "campaign.json").read_text())
    assert status == 0 and [row["number"] for row in rows] == ["3", "4"] and "beyond protection" in output
    assert figures["flights"] == 2 and figures["poses_flown_on"] > 20 and figures["beyond_protection"] == 0
    assert (tmp_path / "protection.png").read_bytes().startswith(b"\x89PNG")


def test_a_campaign_refuses_a_model_that_has_no_bound(idekf, tmp_path):
    status, _, error = idekf("campaign", "--set", "model=planar", "-o", tmp_path)
    assert status == 1 and "se3 model" in error


def test_a_number_always_gives_the_same_flight():
    first, again, other = (RandomFlight(number, 1.0) for number in (5, 5, 6))
    assert first.flight.scenario == again.flight.scenario != other.flight.scenario
    assert all(np.array_equal(a[1], b[1]) for a, b in zip(first.events(), again.events(), strict=True))


def outcome(errors, statuses):
    count, conditions = len(errors), Conditions("old", "none", "none", False, False)
    arrays = np.reshape(errors, (-1, 3)), np.tile(np.eye(3), (count, 1, 1)), np.full((count, 2), 9.0)
    return Outcome(0, conditions, 4, np.arange(count), np.array(statuses, str), *arrays)


def test_the_totals_count_only_poses_that_an_autopilot_flies_on():
    sound = outcome([[1.0, 0, 0]] * 3 + [[50.0, 0, 0]], ["tracking"] * 3 + ["inertial"])
    astray = outcome([[6.0, 0, 0], [0, 0, 18.0]], ["odometry", "tracking"])
    figures = totals([sound, astray, outcome([], [])])
    assert (figures["never_found"], figures["hazardous_flights"], figures["beyond_protection"]) == (1, 1, 1)
    assert figures["largest_error_over_protection"] == 2 and figures["availability"] == pytest.approx(1 / 3, abs=1e-3)
    assert totals([outcome([], [])])["median_protection"] is None
