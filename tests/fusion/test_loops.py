"""A step with loops computes what eager PyTorch does, in code that does not grow with the system."""

import contextlib
import random

import pytest
import torch
from differential import with_loops
from models import assert_same_tree, make_chain, scattered
from torch import nn

from torchsamp.fusion import backends
from torchsamp.fusion.devices.native import Processor
from torchsamp.fusion.lowering.trace import lower, trace
from torchsamp.fusion.printing import source
from torchsamp.fusion.program import Program
from torchsamp.fusion.recording.marks import user_values
from torchsamp.fusion.recording.recorder import record
from torchsamp.kernels import Target

pytestmark = pytest.mark.filterwarnings("error::torchsamp.SamplingWarning")


@pytest.fixture(params=["vector", "team", "team backwards", "thread"])
def device_kind(request, monkeypatch, tmp_path):
    """A CPU, or a GPU's source with threads that share a replica, in either order, or with a thread to each."""
    if request.param == "thread":
        monkeypatch.setenv("TORCHSAMP_CACHE", str(tmp_path))
    monkeypatch.setattr(source, "MIN_TEAM_GAIN", 1e9 if request.param == "thread" else 0)
    on_host = backends.cuda_on_host(backwards="backwards" in request.param)
    with with_loops(), contextlib.nullcontext() if request.param == "vector" else on_host:
        yield request.param


def repulsion(q):
    return (1 + (q[:, :, None] - q[:, None]).square().sum(-1)).rsqrt().sum((1, 2))


def gyration(q):
    return (q - q.mean(1, keepdim=True)).square().sum(2).mean(1).sqrt()


def assert_like_eager(sampler, cv, path="fused"):
    ours, eager = (make_chain(sampler, scattered(19, 20, 3), way, repulsion, cv, 0.03) for way in ("fused", "eager"))
    start = eager.point.position
    for chain in (ours, eager):
        chain.advance(3)
    assert ours.stepper.path == path and (eager.point.position != start).any(1).float().mean() > 0.5
    assert_same_tree(ours.batch, eager.batch, 1e-9)
    assert_same_tree(ours.observe(), eager.observe(), 1e-9)


def test_a_step_with_loops_inside_its_solves_equals_the_eager_one(device_kind):
    assert_like_eager("rmghmc", gyration)


@pytest.mark.parametrize("device_kind", ["vector", "team backwards"], indirect=True)
def test_a_network_for_each_atom_equals_the_eager_one(device_kind):
    torch.manual_seed(0)
    each = nn.Sequential(nn.Linear(3, 12), nn.Tanh(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 1))
    assert_like_eager("mala", nn.Sequential(each, nn.Flatten(), nn.Linear(20, 1)))


@pytest.mark.filterwarnings("ignore:PyTorch calls")
@pytest.mark.parametrize("device_kind", ["vector", "team backwards"], indirect=True)
def test_loops_around_a_module_that_pytorch_calls_equal_the_eager_step(device_kind):
    assert_like_eager("rmghmc", lambda q: gyration(q) if q.abs().max() < 1e9 else 0 * q[:, 0, 0], "staged")


@pytest.mark.parametrize("device_kind", ["vector", "team"], indirect=True)
def test_outputs_may_repeat_or_be_inputs_or_constants(device_kind):
    def function(batch, table):
        x, count = batch
        y = (x * torch.linspace(-1, 2, 29)).flip(1).sin() + table[1]
        return y, x, y[:, :2], y, torch.full_like(x, 0.3), count * 7 + 3, y > 0

    batch = scattered(21, 29, dtype=torch.float32), torch.arange(21, dtype=torch.int32)
    table, program = torch.tensor([4, 0.25]), Program(function, "fused")
    torch.testing.assert_close(program(batch, table), function(batch, table))
    assert program.path == "fused"


def random_energy(seed, count):
    """Smooth operations on arrays of (replicas, length, 3), with tables of any length from 0 on."""
    draw, generator = random.Random(seed), torch.Generator().manual_seed(seed)

    def operation(length):
        size = draw.choice([0, 1, 5, 16, 17, 40, 90]) if length else 0
        i, j = torch.randint(max(length, 1), (2, size), generator=generator)
        weights, mask = torch.randn(size, 1, generator=generator), torch.rand(length, length, generator=generator) < 0.5
        choices = [
            (size, lambda x, _: (x[:, i] - x[:, j]) * weights.double()),
            (length, lambda x, _: x.index_add(1, i, (x[:, j] * weights.double()).sin())),
            (length, lambda x, _: (torch.where(mask[..., None], x[:, :, None] - x[:, None], 0).tanh()).sum(2) / 9),
            (length, lambda x, _: (-(x[:, :, None] - x[:, None]).square().sum(3)).exp().triu(1) @ x / 9),
            (length, lambda x, q: x * q[:, 3:4].cos() - x.sum(1, keepdim=True) / 9),
            (length, lambda x, _: torch.linalg.cross(x, x.roll(1, 1)).tanh()),
            (length, lambda x, _: torch.where(x[..., :1] > 0, x.square(), x.flip(1))),
            (length + count, lambda x, q: torch.cat([x, q], 1).cos()),
            (length // 2, lambda x, _: x[:, 1::2] * x[:, : length // 2]),
        ]
        return draw.choice(choices)

    operations, length = [], count
    for _ in range(draw.randint(2, 5)):
        length, function = operation(length)
        operations.append(function)

    def energy(q):
        x, total = q, 0
        for function in operations:
            x = function(x, q)
            total = total + x.sin().sum((1, 2))
        return total + q[:, 0, 0] ** 3

    return energy


def with_derivatives(energy, q):
    q = q.detach().requires_grad_()
    with user_values() as checked:
        value = checked(energy(q))
    (gradient,) = torch.autograd.grad(value.sum(), q, create_graph=True)
    return value.detach(), gradient.detach(), torch.autograd.grad((gradient * q.detach()).sum(), q)[0]


@pytest.mark.parametrize("device_kind", ["vector", "team backwards"], indirect=True)
@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 40))])
def test_random_programs_with_long_axes_have_torchs_values_and_two_derivatives(device_kind, seed):
    q = scattered(5, 17 + seed % 9, 3, seed=seed)
    energies = [random_energy(3 * seed + number, q.shape[1]) for number in range(3)]

    def everything(q, _):
        return tuple(with_derivatives(energy, q) for energy in energies)

    program = Program(everything, "fused")
    assert_same_tree(program(q), everything(q, ()), 1e-9)
    assert program.path == "fused"


def printed_gradient(particles):
    q = scattered(1, particles, 3)
    target = Target(repulsion, gyration, q)
    traced = lower(record(lambda q, _: target.evaluate(q), q.flatten(1), ()), written_out=0)
    return backends.print_kernel(traced, False, Processor.dialect)


def test_neither_the_code_nor_the_memory_grows_with_the_pairs():
    small, large = printed_gradient(300), printed_gradient(1200)
    assert large.source.count("\n") < 1.1 * small.source.count("\n")
    assert large.sizes.slots < 1.1 * 4 * small.sizes.slots


def test_a_sum_of_a_million_terms_keeps_its_digits_in_float32():
    x = 1 + scattered(1, 1000, dtype=torch.float32).abs()
    traced = trace(lambda x, _: (x[:, :, None] * x[:, None]).sum((1, 2)), x, ())
    (total,) = backends.build(traced, False, x.device, print)([x], traced.table, 1)
    assert abs(total.item() / x.double().sum().item() ** 2 - 1) < 2e-6
