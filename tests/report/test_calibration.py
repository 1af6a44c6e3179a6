"""A seeded part of the sweep over random targets in experiments/calibration.py."""

import sys

import pytest
from models import ROOT

sys.path.append(str(ROOT / "experiments"))
import calibration

#: Each family with default settings, and with a short warm-up, no bias and a wrong table.
NUMBERS = [*range(10), 15, 16, 25, 29]


@pytest.mark.long
def test_trusted_means_are_right_and_sound_runs_are_trusted():
    trials = list(map(calibration.trial, NUMBERS))
    assert [figure for figure, met in calibration.criteria(trials) if not met] == []
    assert 5 <= sum(trial["trusted"] for trial in trials) < len(trials)


def test_a_short_run_on_a_cauchy_tail_gives_no_error_that_is_too_small():
    """Whether the run reaches the tail, and so whether V keeps its error, depends on the processor's rounding."""
    found = calibration.trial(38)
    assert found["family"] == "HeavyTails"
    assert all(abs(score) < 4 for score in found["z_scores"].values()) and "upper_state" in found["z_scores"]
