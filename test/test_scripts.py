"""The scripts that measure the decision layer's constants."""

import os
import re
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest

from .flights import make_ground

ROOT = Path(__file__).parents[1]


def fit_likelihood(*arguments):
    """The script imports the package, which need not be installed for the tests."""
    path = os.pathsep.join([str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])])
    command = [sys.executable, ROOT / "scripts/fit_match_likelihood.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, env={**os.environ, "PYTHONPATH": path})


@pytest.mark.slow
def test_the_likelihood_is_fitted_on_any_folder_of_pairs(tmp_path):
    for seed in range(3):
        for role, ground in (("ground", make_ground(seed)), ("map", make_ground(seed).aged(1))):
            cv2.imwrite(str(tmp_path / f"{seed}_{role}.png"), ground.layers()[0].values.astype(np.uint8))
    output = fit_likelihood(tmp_path, "--resolution", "0.5", "--views", "5").stdout
    assert re.findall(r"(\d+) of (\d+) views", output) == [("10", "10"), ("0", "10"), ("5", "5"), ("0", "5")]


def test_a_folder_with_no_pairs_is_named_as_such(tmp_path):
    result = fit_likelihood(tmp_path)
    assert result.returncode == 2 and "three pairs are needed" in result.stderr
