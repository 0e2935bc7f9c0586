"""The scripts that measure the decision layer's constants."""

import re
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest

from .flights import make_ground

FIT = [sys.executable, Path(__file__).parents[1] / "scripts/fit_match_likelihood.py"]


@pytest.mark.slow
def test_the_likelihood_is_fitted_on_any_folder_of_pairs(tmp_path):
    for seed in range(3):
        for role, ground in (("ground", make_ground(seed)), ("map", make_ground(seed).aged(1))):
            cv2.imwrite(str(tmp_path / f"{seed}_{role}.png"), ground.layers()[0].values.astype(np.uint8))
    command = [*FIT, tmp_path, "--resolution", "0.5", "--views", "5"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert re.findall(r"(\d+) of (\d+) views", output) == [("10", "10"), ("0", "10"), ("5", "5"), ("0", "5")]


def test_a_folder_with_no_pairs_is_named_as_such(tmp_path):
    result = subprocess.run([*FIT, tmp_path], capture_output=True, text=True)
    assert result.returncode == 2 and "three pairs are needed" in result.stderr
