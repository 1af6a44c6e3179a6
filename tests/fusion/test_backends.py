"""A kernel is called, stored and found again in the same way on every device."""

import contextlib
import shutil

import pytest
import torch

from torchsamp.batch import replicas_last
from torchsamp.fusion import backends
from torchsamp.fusion.graph import Unsupported
from torchsamp.fusion.lowering.trace import trace

CPU = torch.device("cpu")


@pytest.fixture(params=["vector", "cuda"])
def dialect(request, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHSAMP_CACHE", str(tmp_path))
    with backends.cuda_on_host() if request.param == "cuda" else contextlib.nullcontext():
        yield request.param


def step(batch, gain):
    """Outputs that read each other's inputs, that are inputs, and more of them than a GPU keeps in registers."""
    (x, ring, count, flag), offset = batch
    return x.flip(1) * gain + offset[:, None, None], ring.roll(1, 1), count * 3 + 1, flag ^ (x[:, 0, 0] > 20)


def example(replicas):
    x = torch.arange(replicas * 60.0).view(replicas, 2, 30)
    return (x, x[:, 0, :3] + 1, torch.arange(replicas, dtype=torch.int32), x[:, 0, 1] % 7 > 3), -x[:, 1, 2]


def assert_steps(kernel, replicas, steps):
    (carried, offset), gain = example(replicas), torch.tensor([0.5])
    found = kernel([replicas_last(leaf) for leaf in (*carried, offset)], gain, steps)
    for _ in range(steps):
        carried = step((carried, offset), gain)
    torch.testing.assert_close(tuple(found), carried, rtol=0, atol=0)


def test_any_batch_takes_any_number_of_steps_and_the_kernel_is_found_again(dialect, tmp_path):
    kernel = backends.build(trace(step, example(1), torch.ones(1)), True, CPU, print)
    for replicas, steps in ((1, 1), (64, 2), (131, 5), (9, 0)):
        assert_steps(kernel, replicas, steps)

    said = []
    assert_steps(backends.find(kernel.key, CPU, said.append), 70, 3)
    assert not said and backends.dialect(CPU).name == dialect

    stored = tmp_path / f"{kernel.key}.kernel"
    stored.write_bytes(stored.read_bytes().replace(b"part0", b"part1"))
    assert backends.find(kernel.key, CPU, print) is None and backends.find("absent", CPU, print) is None


@pytest.mark.parametrize("damage", [lambda data: data[: len(data) // 2], lambda data: bytes(len(data)), lambda _: b""])
def test_a_damaged_library_is_built_again(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("TORCHSAMP_CACHE", str(tmp_path / "first"))
    key = backends.build(trace(step, example(1), torch.ones(1)), True, CPU, print).key
    monkeypatch.setenv("TORCHSAMP_CACHE", str(shutil.copytree(tmp_path / "first", tmp_path / "second")))
    (library,), said = (tmp_path / "second").glob("*.so"), []
    library.write_bytes(damage(library.read_bytes()))
    assert_steps(backends.find(key, CPU, said.append), 20, 2)
    assert len(said) == 1


def test_a_kernel_is_never_found_for_another_kind_of_device():
    key = backends.build(trace(step, example(1), torch.ones(1)), True, CPU, print).key
    with backends.cuda_on_host():
        assert backends.find(key, CPU, print) is None


def test_a_device_without_kernels_is_named():
    with pytest.raises(Unsupported, match="mps"):
        backends.check(torch.device("mps"))
