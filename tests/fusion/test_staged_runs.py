"""Whole runs in which PyTorch calls the modules between the kernels."""

import pytest
import torch
from models import BETA, Curved, Tilted, assert_means, assert_same_tree, averages, make_chain, quietly, scattered

import torchsamp
from torchsamp.intake.probes import evaluate


class Calculator:
    def energy_and_forces(self, positions):
        energy, gradient = evaluate(Tilted(), positions)
        return energy.numpy(), -gradient.numpy()


class Branching(Curved):
    def forward(self, q):
        return super().forward(q) if not (q.abs() > 1e30).all() else q[:, 0]


def run(replicas, **options):
    start = Tilted().initial_positions(replicas)
    return quietly(torchsamp.sample, Calculator(), start, cv=Branching(), beta=BETA, cross_check=False, **options)


def test_the_averages_are_right_with_own_forces_and_a_cv_that_cannot_be_traced():
    summary = run(512, warmup=1000, steps=1000).summary
    assert summary["path"] == "staged" and summary["ran"] == {"potential": "staged", "CV": "staged"}
    truths = averages(Tilted(), Curved(), BETA)
    assert_means(summary, {name: truths[name] for name in ("cv", "potential")}, 0.02)


def test_the_staged_step_with_a_diffusion_factor_and_its_solves_equals_the_eager_one():
    staged, eager = (
        make_chain("rmghmc", scattered(37, 2), path, Calculator(), Branching()) for path in ("fused", "eager")
    )
    start = eager.point.position
    for chain in (staged, eager):
        quietly(chain.advance, 6)
    assert staged.stepper.path == "staged" and not staged.plain
    assert (eager.point.position != start).any(1).float().mean() > 0.5
    assert_same_tree((staged.batch, quietly(staged.observe)), (eager.batch, eager.observe()), 1e-9)


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"alpha": 0.5, "balance": 2}, marks=pytest.mark.slow), {"compile": False}], ids=str
)
def test_a_run_resumes_bit_for_bit(options, tmp_path):
    options = options | {"warmup": 30, "step_size": 0.1}
    whole = run(33, steps=30, **options)
    run(33, steps=13, out=tmp_path, **options)
    resumed = quietly(torchsamp.resume, tmp_path, Calculator(), cv=Branching(), steps=30)
    assert resumed.summary["path"] == ("staged" if options.get("compile", True) else "eager")
    assert torch.equal(resumed.positions, whole.positions) and whole.summary["acceptance"] > 0.5
