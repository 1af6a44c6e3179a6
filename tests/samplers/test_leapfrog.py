"""The explicit integrator, with several time steps and with soft modes."""

import functools

import numpy as np
import pytest
import torch
from models import BETA, Curved, Tilted, assert_means, averages, scattered, wavy_landscape

import torchsamp
from torchsamp.method.diffusion import SoftModes
from torchsamp.method.landscape import Tuning
from torchsamp.method.target import Target
from torchsamp.samplers.hamiltonian import Hamiltonian
from torchsamp.samplers.leapfrog import Leapfrog


def spring(q):
    return 200 * (q[:, 1] - 0.3 * q[:, 0] ** 2) ** 2


def flow(phase, substeps, step_size=0.08, stages=1):
    """The new phase, and the error of the energy."""
    position, momentum = phase.chunk(2, 1)
    target = Target(lambda q: Tilted()(q) + spring(q), Curved(), position, stiff=spring if substeps > 1 else None)
    modes = SoftModes(phase.new_tensor([[0.6, 0.8]]), phase.new_tensor([0.2]))
    target = target.with_lengths(phase.new_tensor([1.2, 0.8]), modes)
    tuning = Tuning.of(position, step_size=step_size, bias=0.7)
    system = Hamiltonian(target, tuning, wavy_landscape(position), plain=True)
    start = target.evaluate(position)
    end, moved, _ = Leapfrog(substeps, stages).step(system, start, momentum)
    return torch.cat([end.position, moved], 1), system.energy(end, moved) - system.energy(start, momentum)


@pytest.mark.parametrize("stages", [1, 2])
@pytest.mark.parametrize("substeps", [1, 4])
def test_a_step_is_reversible_keeps_volume_and_has_an_error_of_third_order(substeps, stages):
    step = functools.partial(flow, stages=stages)
    phase, flip = scattered(6, 4) / 2, torch.tensor([1, 1, -1, -1])
    torch.testing.assert_close(flip * step(flip * step(phase, substeps)[0], substeps)[0], phase)
    shifted = phase[:1] + 1e-6 * torch.cat([torch.eye(4), -torch.eye(4)])
    forwards, backwards = step(shifted, substeps)[0].chunk(2)
    assert float(((forwards - backwards) / 2e-6).det()) == pytest.approx(1, abs=1e-6)
    coarse, fine = (step(phase, substeps, size)[1].abs().mean() for size in (2e-3, 1e-3))
    assert coarse / fine == pytest.approx(8, rel=0.15)


def test_substeps_cut_the_error_that_the_stiff_part_makes():
    phase = scattered(200, 4)
    phase[:, 1] = 0.3 * phase[:, 0] ** 2 + 0.05 * phase[:, 1]
    assert flow(phase, 4)[1].abs().median() < flow(phase, 1)[1].abs().median() / 4


def test_two_stages_have_a_smaller_error_than_two_steps_of_half_the_length():
    phase = scattered(200, 4)
    phase[:, 1] = 0.3 * phase[:, 0] ** 2 + 0.05 * phase[:, 1]
    middle, first = flow(phase, 1, 0.01)
    assert flow(phase, 1, 0.02, stages=2)[1].abs().median() < (first + flow(middle, 1, 0.01)[1]).abs().median() / 2


class Misleading(Tilted):
    def stiff_part(self):
        return lambda q: 3 * (q[:, 0] * q[:, 1]).sin()


@pytest.mark.parametrize("sampler", ["rmghmc", "rmhmc"])
def test_a_wrong_stiff_part_costs_no_exactness(sampler):
    options = {"sampler": sampler, "beta": BETA, "substeps": 3, "warmup": 2000, "steps": 3000}
    summary = torchsamp.sample(Misleading(), Tilted().initial_positions(512), **options).summary
    assert_means(summary, averages(Tilted(), Tilted().cv, BETA, np.mean(summary["transition_sets"])), 0.02)
    assert summary["tuning"]["substeps"] == 3


@pytest.mark.parametrize(
    ("potential", "more"), [(Tilted(), {}), (Misleading(), {"sampler": "mala"}), (Misleading(), {"alpha": 1})]
)
def test_substeps_that_cannot_be_taken_are_refused(potential, more):
    with pytest.raises(torchsamp.InputError, match=r"--substeps\) needs"):
        torchsamp.sample(potential, Tilted().initial_positions(8), substeps=2, **more)
