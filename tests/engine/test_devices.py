"""What a CPU can tell of other devices: the hot loop on `meta`, which refuses every wait for the host."""

import pytest
import torch
from models import ROOT, SAMPLERS, make_chain, sample_tilted
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsamp
from torchsamp.batch import leaves
from torchsamp.engine.chain import Chain
from torchsamp.kernels import Estimator
from torchsamp.systems import Dimer


class OneDevice(TorchDispatchMode):
    """Refuses operands on two devices, which `meta` lets through, and any copy between devices."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        tensors = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor) and x.ndim]
        assert {tensor.device.type for tensor in tensors} <= {"meta"}, func
        return result


def test_the_guard_catches_a_stray_tensor():
    stray = torch.zeros(1, dtype=torch.long)
    with OneDevice(), pytest.raises(AssertionError):
        torch.zeros(3, device="meta")[stray]


@pytest.mark.parametrize("neural", [False, True])
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_hot_loop_has_no_sync_no_transfer_and_no_changing_shape(sampler, neural):
    dimer = Dimer()
    cv = torchsamp.load_cv(ROOT / "checkpoints/dimer_deeptica.pt") if neural else dimer.cv
    chain = make_chain(sampler, dimer.initial_positions(5).to("meta"), "eager", dimer, cv)
    estimator, before = Estimator((0, 1), device="meta"), [(x.shape, x.dtype) for x in leaves(chain.batch)]
    with OneDevice():
        chain.advance(1)
        estimator.add(chain.observe())
        chain.wrap(dimer.wrap_positions)
        assert chain.take_sums().dtype == torch.float64
    assert [(x.shape, x.dtype) for x in leaves(chain.batch)] == before


def test_running_out_of_memory_names_a_batch_that_would_fit(monkeypatch):
    def exhausted(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(Chain, "advance", exhausted)
    with pytest.raises(torchsamp.InputError, match=r"memory with 1,024 replicas. Try 512"):
        sample_tilted()
