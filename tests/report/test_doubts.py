"""Runs that would end in a wrong number with a small error bar, if they did not doubt themselves."""

import math

import numpy as np
import pytest
import torch
from models import BETA, Curved, Tilted, assert_means, averages, quietly, sample_tilted, scattered

import torchsamp
from torchsamp.systems import DoubleWell

LEFT = torch.tensor([-1.0, 0.0])


def x(q):
    return q[:, 0]


def run(potential, start=LEFT, replicas=256, **options):
    return quietly(torchsamp.sample, potential, start.repeat(replicas, 1), **{"cv": x, "steps": 3000} | options)


def hidden(q, coupling=0.6):
    return 3 * (q[:, 0] ** 2 - 1) ** 2 + 15 * (q[:, 1] ** 2 - 1) ** 2 + coupling * q[:, 0] * q[:, 1]


@pytest.mark.parametrize("replicas", [16, 512])
def test_a_hidden_barrier_of_15_kt_is_found_whatever_the_batch(replicas):
    result = run(hidden, -torch.ones(2), replicas, tempering="off")
    summary = result.summary
    assert np.isnan(result.profile.free_energy_stderr).all()
    assert summary["cross_check"] == "disagreed" and not summary["trusted"]
    assert "the CV misses a slow motion" in str(summary["warnings"]) and "cv by" in str(summary["warnings"])
    assert_means(summary, {"cv": 0})


def test_a_hidden_state_that_only_an_observable_tells_apart_is_found_and_the_check_can_be_left_out():
    def apart(q):
        return hidden(q, 0)

    options = {"start": -torch.ones(2), "observables": {"y": lambda q: q[:, 1]}, "tempering": "off"}
    assert_means(run(apart, **options).summary, {"y": 0})
    assert run(apart, -torch.ones(2)).summary["warnings"] == []  # nothing that this run reports depends on it
    for more, status, note in (({"cross_check": False}, "off", "turned off"), ({"warmup": 200}, "skipped", "no room")):
        summary = run(apart, **options, **more).summary
        assert summary["cross_check"] == status and note in str(summary["notes"])


@pytest.mark.parametrize("min_beta", [0.6, None])
def test_copies_that_fall_into_a_pit_are_left_out_only_beyond_the_heat_that_a_potential_bears(min_beta):
    def potential(q):
        return hidden(q, 0) - 0.3 / (q[:, 1] - 1) ** 2

    potential.min_beta = min_beta
    summary = run(potential, -torch.ones(2), 64, tempering="off", alpha=0, balance=1).summary
    assert summary["trusted"] == ("got stuck for good" in str(summary["notes"])) == bool(min_beta)


@pytest.mark.parametrize("tilt", [0.0, 2.5])
@pytest.mark.long
def test_a_hidden_state_that_drowns_in_each_replicas_noise_is_found_if_it_changes_anything(tilt):
    """Its V differs by far less than that of 200 other coordinates varies. Without a tilt, it is a mere relabelling."""

    def potential(q):
        return hidden(q, 0) + tilt * (q[:, 1] > 0) * q[:, 1] ** 2 + 0.5 * q[:, 2:].square().sum(1)

    # About 20 copies cross when hot. Their V then stands out by 5 to 9 errors, so a run can fall short of the 4 needed.
    start, seeds = torch.tensor([-1.0, -1.0] + [0.0] * 200), range(3) if tilt else [1]
    found = [run(potential, start, 64, steps=500, tempering="off", seed=seed).summary["cross_check"] for seed in seeds]
    assert found.count("disagreed") >= 2 if tilt else found == ["agreed"]


def test_replicas_that_keep_the_hidden_state_that_they_began_in_are_reported():
    start = torch.tensor([[-1.0, -1.0]] * 200 + [[-1.0, 1.0]] * 56)
    options = {"cv": x, "steps": 3000, "cross_check": False, "observables": {"y": lambda q: q[:, 1]}}
    summary = quietly(torchsamp.sample, lambda q: hidden(q, 0), start, **options).summary
    assert "remember their start" in str(summary["warnings"]) and not summary["trusted"]
    assert_means(summary, {"y": 0})


def stepped(q):
    return 2 * (q[:, 0] ** 2 - 1) ** 2 + 2 * q[:, 1] ** 2 + torch.where(q[:, 0] > 0, 1.5, 0.0)


def walled(q):
    return torch.where(q[:, 1] > q[:, 0], 2 * (q[:, 0] ** 2 - 1) ** 2 + 0.5 * q[:, 1] ** 2, math.inf)


@pytest.mark.parametrize(
    ("potential", "truth"), [(stepped, 1.5), (walled, math.log(math.erfc(-(0.5**0.5)) / math.erfc(0.5**0.5)))]
)
def test_a_jump_or_a_wall_puts_the_histogram_in_place_of_the_mean_force(potential, truth):
    result = run(potential, replicas=1024, steps=10_000)
    with pytest.warns(torchsamp.SamplingWarning, match="jump or a wall"):
        integrated = torchsamp.integrate(
            potential, LEFT[None], cv=x, cv_range=(-1.5, 1.5), bins=60, warmup=600, steps=100
        )
    for profile in (result.profile, integrated):
        (left, right), errors = (
            np.interp([-1, 1], profile.z, y) for y in (profile.free_energy, profile.free_energy_stderr)
        )
        assert abs(right - left - truth) < 4 * math.hypot(*errors) < 0.25
    assert "F is taken from the histogram" in str(result.summary["warnings"])


def test_a_cv_with_kinks_runs_without_a_diffusion_factor_and_gets_its_free_energy_from_the_histogram():
    result = run(DoubleWell(2), replicas=1024, steps=30_000, cv=lambda q: q[:, 0] + 0.8 * q[:, 1].abs())
    z, y = result.profile.z, np.linspace(-3, 3, 2001)[:, None]
    truth = -np.log(np.exp(-2 * ((z - 0.8 * abs(y)) ** 2 - 1) ** 2 - 2 * y**2).sum(0) + 1e-300)
    low = truth < truth.min() + 3
    error, allowed = (result.profile.free_energy - truth)[low], 4 * result.profile.free_energy_stderr[low] + 0.03
    assert (abs(error - error.mean()) < allowed).all() and np.median(allowed) < 0.2
    assert (result.diffusion_factor == 1).all() and "histogram" in str(result.summary["notes"])


@pytest.mark.parametrize(
    ("constant", "centre", "fix"), [(-1e8, 0.0, "Take the constant out"), (0.0, 1e6, "to the origin")]
)
def test_too_few_digits_are_named_and_the_errors_withheld(constant, centre, fix):
    def potential(q):
        return DoubleWell(3)(q - centre) + constant

    summary = run(potential, LEFT + centre, 64, warmup=600, steps=300).summary
    assert fix in str(summary["warnings"]) and "float64" in str(summary["warnings"]) and not summary["trusted"]
    assert all(entry["stderr"] is None for entry in summary["observables"].values())
    assert "digit" not in str(run(potential, LEFT.double() + centre, 64, warmup=600, steps=300).summary["warnings"])


@pytest.mark.parametrize("inner", [torch.float32, torch.float64])
def test_digits_that_cancel_within_the_potential_are_named_early(inner):
    def potential(q):
        return DoubleWell(3)(q.to(inner)) + 1e7 - 1e7

    with pytest.warns(torchsamp.SamplingWarning, match="terms that cancel, or use float64") as heard:
        summary = torchsamp.sample(potential, LEFT.repeat(64, 1), cv=x, warmup=4000, steps=300).summary
    assert ["withheld" in str(each.message) for each in heard if "cancel" in str(each.message)] == [False, True]
    assert summary["observables"]["potential"]["stderr"] is None and not summary["trusted"]


@pytest.mark.parametrize("seed", range(4))
def test_a_cv_that_nothing_confines_is_named(seed):
    def morse(q):
        return 6 * (1 - (-q[:, 0] - 1).exp()) ** 2 + q[:, 1] ** 2

    summary = run(morse, replicas=64, cross_check=False, seed=seed).summary
    assert "add a wall" in str(summary["warnings"]) and summary["observables"]["cv"]["stderr"] is None


def angle(q):
    return torch.atan2(q[:, 1], q[:, 0])


def on_a_circle(barrier):
    return lambda q: 100 * (q.norm(dim=1) - 1) ** 2 + torch.tensor(barrier) * (q[:, 1] / q.norm(dim=1)) ** 2


def test_an_undeclared_period_and_a_wide_unvisited_stretch_are_reported():
    circle = {"cv": angle, "periodic": True, "cv_range": (-math.pi, math.pi)}
    assert "jumps between -3.142 and 3.142" in str(run(on_a_circle(3.0), cv=angle).summary["warnings"])
    assert run(on_a_circle(3.0), cv=lambda q: angle(q).sin() + 0.1 * q[:, 0]).summary["warnings"] == []  # it only turns
    shut, high = (run(on_a_circle(barrier), **circle).summary for barrier in (45.0, 24.0))
    assert "of the period of the CV was never visited" in str(shut["warnings"])
    assert len(shut["warnings"]) == 1 and shut["observables"]["cv"]["stderr"] is None
    assert high["warnings"] == [] and len(high["wells"]) == 2


def test_transitions_are_counted_between_wells_that_are_nearest_over_the_seam():
    def potential(q):  # its wells are at ±2.1
        return 50 * (q.norm(dim=1) - 1) ** 2 + 4 * (q[:, 0] / q.norm(dim=1) + 0.5) ** 2

    summary = run(potential, cv=angle, periodic=True, cv_range=(-math.pi, math.pi)).summary
    assert summary["warnings"] == [] and np.ptp(summary["transition_sets"]) > math.pi
    assert_means(summary, {"upper_state": 0.5}, largest_error=0.01)


def test_a_warm_up_that_reaches_its_limit_says_so(monkeypatch):
    monkeypatch.setattr("torchsamp.run.warmup.stage.LIMITS", (200, 200))
    summary = sample_tilted(64, warmup=None, steps=100, cross_check=False).summary
    assert "stage refine ended at its limit" in str(summary["notes"])
    assert not summary["trusted"]


@pytest.mark.parametrize("log_density", [lambda q: -DoubleWell(2)(q), lambda q: -q.abs().sum(1)])
def test_a_log_density_in_place_of_an_energy_is_refused(log_density):
    with pytest.raises(torchsamp.InputError, match="Check its sign"):
        torchsamp.sample(log_density, scattered(64, 2, dtype=torch.float32), cv=x)


def test_torchs_modes_and_a_reversed_array_change_nothing():
    rotation, start = torch.tensor([[0.6, 0.8], [-0.8, 0.6]]), scattered(64, 2, dtype=torch.float32)

    def sample(start):
        options = {"cv": x, "warmup": 100, "steps": 20, "observables": {"y": lambda q: (q @ rotation)[:, 1]}}
        return quietly(torchsamp.sample, potential, start, **options).summary["observables"]

    def potential(q):
        return Tilted()(q @ rotation) - (3 - q[:, 1]).sqrt()

    reversed_array = start.flip(0).numpy()[::-1]
    # The meta device stands for a GPU that is the default.
    with torch.autocast("cpu", dtype=torch.bfloat16), torch.device("meta"), torch.autograd.set_detect_anomaly(True):
        found = sample(reversed_array)
    assert found == sample(start)


def traced_otherwise(function, term):
    """A kernel is traced from one replica, so this stands for any fault of the compiler."""
    return lambda q: function(q) + (term(q) if len(q) == 1 else 0)


@pytest.mark.parametrize(
    ("role", "term", "named"),
    [
        ("potential", lambda q: torch.where(q[:, 1] > 0.3, math.nan, 0.0), "the potential"),  # only ever rejected
        ("potential", lambda q: (q[:, 0] - 0.5).relu() ** 2, "the potential"),  # only in the other well
        ("reference_cv", lambda q: torch.where(q[:, 0] > 0.5, -5.0, 0.0), "the reference CV"),
    ],
)
def test_a_wrong_kernel_is_dropped_and_the_run_comes_out_right(role, term, named, tmp_path):
    modules = {"potential": Tilted(), "reference_cv": Curved()}
    modules[role] = traced_otherwise(modules[role], term)
    options = {"cv": Curved(), "beta": BETA, "steps": 1000, "transition_sets": (-0.8, 0.8), "cross_check": False}
    start = Tilted().initial_positions(256)
    result = quietly(
        torchsamp.sample, modules["potential"], start, reference_cv=modules["reference_cv"], out=tmp_path, **options
    )
    assert f"differs from PyTorch in {named}" in str(result.summary["warnings"]) and result.summary["path"] == "staged"
    assert_means(result.summary, averages(Tilted(), Curved(), BETA), largest_error=0.03)
    assert (tmp_path / "dropped-1/checkpoint.pt").exists() and torchsamp.load(tmp_path).summary == result.summary
