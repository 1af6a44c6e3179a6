"""A seeded part of the sweep over random targets in experiments/calibration.py."""

import sys

from models import ROOT

sys.path.append(str(ROOT / "experiments"))
import calibration

#: Each family with default settings, and with a short warm-up, no bias and a wrong table.
NUMBERS = [*range(10), 15, 16, 25, 29]


def test_trusted_means_are_right_and_sound_runs_are_trusted():
    trials = list(map(calibration.trial, NUMBERS))
    assert [figure for figure, met in calibration.criteria(trials) if not met] == []
    assert 5 <= sum(trial["trusted"] for trial in trials) < len(trials)
