"""Two of many CVs that go round all their wells, but in step, so that neither shows the slow motion."""

import math
import signal

import numpy as np
import pytest
import torch
from models import assert_means, assert_same, quietly

import torchsamp
from torchsamp.learning.comparison import Layout, compare
from torchsamp.run.loop import Run


def gears(q):
    phase = q[:, 0] - q[:, 2]
    return 7 * (1 - torch.cos(2 * phase)) + 0.5 * torch.cos(phase) + 1.5 * (1 - torch.cos(2 * q)).sum(1)


def angles(q):
    return q - 2 * math.pi * torch.round(q / (2 * math.pi))


def in_phase(q):
    return (torch.cos(q[:, 0] - q[:, 2]) > 0).to(q)


MODULES = {"cv": angles, "observables": {"in phase": in_phase}}
OPTIONS = {"periodic": True, "cv_range": (-math.pi, math.pi), "steps": 10_000}


def test_their_difference_becomes_a_cv_and_a_run_stopped_before_and_after_ends_as_the_whole_one(tmp_path, monkeypatch):
    whole = torchsamp.sample(gears, torch.zeros(64, 4), **MODULES, **OPTIONS)
    axis, zero = torch.arange(400).double() * (2 * math.pi / 400), torch.zeros(1).double()
    q = torch.cartesian_prod(axis, zero, axis, zero)
    assert_means(whole.summary, {"in phase": float(torch.softmax(-gears(q), 0) @ in_phase(q))}, 0.02)
    assert whole.summary["cv_names"][4:] == ["cv-cv3"] and "cv and cv3 turn in step" in str(whole.summary["notes"])
    assert whole.summary["warnings"] == []
    advance, stops = Run.advance, ["cross-check", "production"]

    def interrupted(run):
        advance(run)
        if stops and run.phase == stops[0]:
            stops.pop(0)
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Run, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        torchsamp.sample(gears, torch.zeros(64, 4), out=tmp_path, **MODULES, **OPTIONS)
    with pytest.raises(KeyboardInterrupt):
        torchsamp.resume(tmp_path, gears, device="cpu", **MODULES)
    assert_same(torchsamp.resume(tmp_path, gears, device="cpu", **MODULES), whole)
    assert torchsamp.load(tmp_path).free_energy("cv-cv3").periods[0] == pytest.approx(2 * math.pi)


def test_a_run_that_may_not_choose_names_them_in_a_warning():
    summary = quietly(torchsamp.sample, gears, torch.zeros(64, 4), bias=1, **MODULES, **OPTIONS).summary
    assert len(summary["cv_names"]) == 4 and not summary["trusted"]
    assert "a combination of cv and cv3" in summary["warnings"][0] and "share a grid" in summary["warnings"][0]


@pytest.mark.parametrize(("first", "last", "found"), [(range(6), range(6), 6), (range(60), range(40, 100), 0)])
def test_a_phase_counts_if_the_same_copies_keep_it_however_few_they_are(first, last, found):
    values = 0.05 * np.random.default_rng(0).normal(size=(192, 2, 2, 5))  # a well, F, V, a combination and a probe
    values[first, 0, :, 3] += 1.5
    values[last, 1, :, 3] += 1.5
    sums = np.stack([np.ones_like(values), values, values**2], 3)
    assert compare(sums, 128, Layout(1, 1, 1), 1.0, np.ones(192, bool), jointly=False).group.sum() == found
