import math

import pytest
import torch
from torch import nn

from torchsamp.cvs import Concatenate, Coordination, Dihedrals, Distances
from torchsamp.cvs.network import NeuralCV
from torchsamp.errors import InputError
from torchsamp.intake.check import check_cv, check_potential
from torchsamp.intake.prepare import prepare

BOX = math.sqrt(16 / 0.7)
GRID = torch.arange(4.0, dtype=torch.float64) * BOX / 4
LATTICE = torch.cartesian_prod(GRID, GRID).repeat(8, 1, 1)
PLANE = torch.tensor([-1.0, 0.5], dtype=torch.float64).repeat(8, 1)


def bond(q):
    return ((q[:, 0] - q[:, 1]).norm(dim=-1) - 1.12) / 0.7


def repulsion(q):
    first, second = torch.triu_indices(16, 16, 1)
    delta = q[:, first] - q[:, second]
    inverse = (delta - BOX * (delta / BOX).round()).square().sum(-1) ** -3
    return torch.where(inverse > 0.5, 4 * inverse * (inverse - 1) + 1, 0).sum(1)


def network(activation, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(2, 12), activation, nn.Linear(12, 1))


class WrongBackward(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x * x

    @staticmethod
    def backward(context, gradient):
        return gradient


class FirstOrderOnly(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.slope = 2 * x
        return x * x

    @staticmethod
    def backward(context, gradient):
        return gradient * context.slope


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("length", [0.01, 1, 100])
def test_sound_models_pass_at_any_scale(length, dtype):
    positions = (LATTICE * length).to(dtype)
    for warp in (
        lambda x: x,
        lambda x: 1000 * x + 7,
        lambda x: 1e-6 * x + 1,
        lambda x: (3 * (x - 0.5)).tanh(),
    ):
        assert check_cv(lambda q, warp=warp: warp(bond(q / length)), positions) == []
    features = Concatenate(
        Distances([(0, 1)], BOX * length), Coordination([0, 1], range(16), 1.5 * length, BOX * length)
    )
    assert check_cv(NeuralCV(features, shape=(16, 2)), positions) == []
    assert check_cv(lambda q: q[:, 0, 0], positions) == []
    assert check_cv(lambda q: (q[:, 0] / length).sin() + q[:, 1] / length, 0 * positions[:, 0]) == []
    check_potential(lambda q: repulsion(q / length), positions)
    check_potential(lambda q: repulsion(q / length), 0.85 * positions)
    check_potential(lambda q: ((q / length) ** 2 - 1) ** 2, length * torch.ones(1, dtype=dtype))


def test_a_periodic_cv_passes_on_its_seam():
    trans = torch.tensor([[[1.0, 0, 0], [0, 0, 0], [0, 0, 1], [-1, 0, 1]]])
    assert check_cv(Dihedrals([(0, 1, 2, 3)]), trans) == []


@pytest.mark.parametrize("margin", [1e-9, 1e-3, 1.0])
def test_a_potential_may_be_nan_next_to_the_start(margin):
    check_potential(lambda q: (q[:, 0] + 1 + margin).sqrt() + q[:, 1] ** 2, PLANE)


def test_checks_take_prepared_modules_and_leave_the_global_generator_alone():
    cv = prepare(network(nn.Sequential(nn.Tanh(), nn.Dropout())), like=PLANE.float(), role="CV")
    state = torch.get_rng_state()
    with torch.no_grad():
        assert check_cv(cv, PLANE.float()) == []
    with pytest.raises(InputError, match="random"):
        check_cv(lambda q: q[:, 0] + 0.01 * torch.randn(len(q)), PLANE)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        (lambda q: q[:, 0] - q[:, 1].mean(), "mixes replicas"),
        (lambda q: q[:, 0] - q[:, 1].mean().detach(), "mixes replicas"),
        (lambda q: q[:, 0].flip(0), "mixes replicas"),
        (nn.Sequential(nn.BatchNorm1d(2, track_running_stats=False), nn.Linear(2, 1)), "mixes replicas"),
        (lambda q: nn.functional.dropout(q.repeat(1, 20), 0.1).sum(1), "random"),
        (lambda q: q[:, 0].detach(), "detached"),
        (lambda q: torch.ones(len(q)), "constant"),
        (lambda q: 0 * q[:, 0], "constant"),
        (lambda q: (q[:, 0] + 1) ** 2, "zero gradient at the start"),
        (lambda q: (math.pi * q[:, 0]).cos(), "zero gradient at the start"),
        (lambda q: q[:, 0].log(), "not finite at the start"),
        (lambda q: (q[:, 0] + 1).sqrt(), "gradient is not finite"),
        (lambda q: torch.from_numpy(q.numpy()[:, 0]), "NumPy"),
        (lambda q: q[:, 0] + q[:, 1].detach(), "gradient disagrees"),
        (lambda q: WrongBackward.apply(q[:, 0]), "gradient disagrees"),
        (lambda q: FirstOrderOnly.apply(q[:, 0]), "second derivatives disagree"),
    ],
)
@pytest.mark.parametrize("replicas", [1, 8])
def test_a_faulty_cv_is_refused_with_the_reason(cv, message, replicas):
    with pytest.raises(InputError, match=message):
        check_cv(cv, PLANE[:replicas])


def test_cdist_is_named_with_a_replacement_in_a_cv_and_allowed_in_a_potential():
    def distance(q):
        return torch.cdist(q, q)[:, 0, 1]

    with pytest.raises(InputError, match=r"torch\.cdist.*norm\(dim=-1\)"):
        check_cv(distance, LATTICE)
    check_potential(distance, LATTICE)


@pytest.mark.parametrize("seed", range(5))
def test_kinks_get_a_warning_and_smooth_uses_of_relu_do_not(seed):
    (warning,) = check_cv(network(nn.ReLU(), seed), PLANE)
    assert "ReLU" in warning and "tanh" in warning
    assert check_cv(network(nn.ELU(), seed), PLANE) == []
    assert check_cv(lambda q: q[:, 1] + (q[:, 0] + 1 + 0.1 * seed).relu() ** 3, PLANE) == []


def test_a_judge_needs_no_derivatives():
    assert check_cv(lambda q: (q[:, 0] > 0).double(), PLANE, role="judge") == []
    with pytest.raises(InputError, match="judge mixes"):
        check_cv(lambda q: q[:, 0] - q.mean(), PLANE, role="judge")


@pytest.mark.parametrize(("gap", "message"), [(0.0, "not finite"), (0.05, "absurd")])
def test_overlapping_particles_are_reported_by_replica(gap, message):
    positions = LATTICE[:1].repeat(5000, 1, 1)
    positions[[3, 4999], 1] = positions[0, 0] + gap
    with pytest.raises(InputError, match=f"{message}.* replicas 3, 4999\\. If particles overlap"):
        check_potential(repulsion, positions)


def test_a_potential_with_a_wrong_force_is_refused():
    with pytest.raises(InputError, match="potential's gradient disagrees"):
        check_potential(lambda q: WrongBackward.apply(q).sum(1), PLANE)
