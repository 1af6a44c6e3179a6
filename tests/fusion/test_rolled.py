"""A rolled step computes what eager PyTorch does, in code that does not grow with the system."""

import contextlib

import pytest
import torch
from models import assert_same_tree, make_chain, scattered
from torch import nn

from torchsamp.fusion import backends
from torchsamp.fusion.devices.gpu import GpuOnHost
from torchsamp.fusion.devices.native import Processor
from torchsamp.fusion.lowering.trace import trace
from torchsamp.fusion.printing import rolled
from torchsamp.kernels import Target
from torchsamp.systems import Dimer

pytestmark = pytest.mark.filterwarnings("error::torchsamp.SamplingWarning")


@pytest.fixture(params=["vector", "cuda"])
def all_rolled(request, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHSAMP_CACHE", str(tmp_path))
    for backend in (Processor, GpuOnHost):
        monkeypatch.setattr(backend, "dialect", backend.dialect._replace(most_written_out=0))
    with backends.cuda_on_host() if request.param == "cuda" else contextlib.nullcontext():
        yield


def repulsion(q):
    return (1 + (q[:, :, None] - q[:, None]).square().sum(-1)).rsqrt().sum((1, 2))


def test_a_rolled_step_with_products_inside_its_solves_equals_the_eager_one(all_rolled):
    torch.manual_seed(0)
    cv = nn.Sequential(nn.Flatten(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 1))
    fused, eager = (make_chain("rmghmc", scattered(77, 4, 3), path, repulsion, cv, 0.05) for path in ("fused", "eager"))
    start = eager.point.position
    for chain in (fused, eager):
        chain.advance(4)
    assert fused.stepper.path == "fused" and (eager.point.position != start).any(1).float().mean() > 0.5
    assert_same_tree(fused.batch, eager.batch, 1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_outputs_may_repeat_or_be_inputs_or_constants_however_finely_a_step_is_cut(all_rolled, monkeypatch, dtype):
    def function(batch, table):
        x, count, _ = batch
        y = (x * torch.linspace(-1, 2, 9, dtype=dtype)).cumsum(1).sin() + table[1]
        return y, x, y[:, :2], torch.full_like(x, 0.3), count * 7 + 3, y > 0

    monkeypatch.setattr(rolled, "LENGTHS", rolled.LENGTHS[-1:])
    batch = scattered(70, 9, dtype=dtype), torch.arange(70, dtype=torch.int32), scattered(70, dtype=dtype)
    table = torch.tensor([4, 0.25], dtype=dtype)
    kernel = backends.build(trace(function, batch, table), False, torch.device("cpu"), print)
    outputs = kernel([leaf.t().contiguous().t() for leaf in batch], table, 1)
    torch.testing.assert_close(tuple(outputs), function(batch, table))


def test_the_code_does_not_grow_with_the_number_of_pairs():
    def lines(particles):
        dimer = Dimer(particles)
        target = Target(dimer, dimer.cv, dimer.initial_positions(1))
        traced = trace(lambda q, _: target.evaluate(q), dimer.initial_positions(1).flatten(1), ())
        return backends.print_kernel(traced, False, Processor.dialect._replace(most_written_out=0)).source.count("\n")

    assert lines(72) < 1.5 * lines(36)
