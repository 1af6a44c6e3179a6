"""Turns a trace into a kernel for any device, and finds that kernel again without the trace."""

import contextlib
import functools
import hashlib
import json
import operator
from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.batch import leaves
from torchsamp.fusion.devices import native
from torchsamp.fusion.devices.gpu import Gpu, GpuOnHost
from torchsamp.fusion.devices.native import Announce, Processor
from torchsamp.fusion.graph import LONG, Unsupported
from torchsamp.fusion.lowering.trace import Trace, without_collection
from torchsamp.fusion.printing import cpp
from torchsamp.fusion.printing.rolled import rolled
from torchsamp.fusion.printing.schedule import schedule

Backend = Processor | Gpu | GpuOnHost
_stand_ins: list[GpuOnHost] = []


class Printed(NamedTuple):
    """All that a kernel is made from."""

    dialect: str
    source: str
    table: bytes
    slots: int
    word: int  #: the bytes of a slot, for each replica
    results: list[tuple[str, list[int]]]  #: the dtype of each output, and its shape for one replica

    def parts(self) -> dict[str, bytes]:
        layout = json.dumps([self.dialect, self.slots, self.word, self.results])
        return {"layout": layout.encode(), "source": self.source.encode(), "table": self.table}

    @classmethod
    def from_parts(cls, parts: dict[str, bytes]) -> "Printed":
        dialect, slots, word, results = json.loads(parts["layout"])
        return cls(dialect, parts["source"].decode(), parts["table"], slots, word, results)


class Kernel:
    """A built function. A call takes any number of steps in one launch, and never waits for the device.

    Attributes:
        key: what `find` knows it by.
    """

    def __init__(self, key: str, printed: Printed, device: torch.device, announce: Announce) -> None:
        self.key, self._device, backend = key, device, _backend(device)
        self._launch = backend.load(printed.source, announce)
        self._memory = functools.partial(backend.memory, printed.slots, bool(printed.table), printed.word)
        self._table = torch.tensor(np.frombuffer(printed.table, np.int32), device=device)
        self._results = [
            (
                torch.empty(0, dtype=getattr(torch, dtype), device=device),
                shape,
                torch.empty(shape, device="meta").stride(),
            )
            for dtype, shape in printed.results
        ]

    def __call__(self, inputs: list[Tensor], shared: Tensor, steps: int) -> list[Tensor]:
        """Inputs and outputs are dense, and stored with the replicas last. `shared` is flat."""
        replicas = inputs[0].shape[0]
        outputs = [
            like.new_empty_strided([replicas, *shape], [1, *[replicas * stride for stride in strides]])
            for like, shape, strides in self._results
        ]
        memory = torch.empty(self._memory(replicas), dtype=torch.uint8, device=self._device)
        addresses = map(Tensor.data_ptr, (shared, self._table, memory, *inputs, *outputs))
        call = array("Q", [replicas, steps, *addresses])  # the struct in call.h
        self._launch(call.buffer_info()[0], replicas)
        return outputs


def check(device: torch.device) -> None:
    """Raise `Unsupported`, with the reason, if no kernel can be built for this device."""
    _backend(device)


def dialect(device: torch.device) -> str:
    """Devices of one dialect share a kernel's source, and so its key."""
    return _backend(device).dialect.name


def build(traced: Trace, looped: bool, device: torch.device, announce: Announce) -> Kernel:
    """With `looped`, a step's outputs replace the leading inputs of the next."""
    printed = print_kernel(traced, looped, _backend(device).dialect)
    parts = printed.parts()
    key = hashlib.sha256(b"\0".join(parts.values())).hexdigest()[:32]
    kernel = Kernel(key, printed, device, announce)
    native.store(f"{key}.kernel", parts)
    return kernel


def find(key: str, device: torch.device, announce: Announce) -> Kernel | None:
    """A kernel that was built before, if it is still in the cache. Another processor compiles its source anew."""
    parts = native.fetch(f"{key}.kernel")
    printed = Printed.from_parts(parts) if parts else None
    return Kernel(key, printed, device, announce) if printed and printed.dialect == dialect(device) else None


def print_kernel(traced: Trace, looped: bool, dialect: cpp.Dialect) -> Printed:
    with without_collection():
        order = schedule(traced.graph, traced.outputs)
        if sum(map(len, order.values())) > dialect.most_written_out:
            step = rolled(traced, order, dialect.most_rolled)
        else:
            step = cpp.WrittenOut(traced, order, looped, dialect.part_lines).step()
    results = [(str(leaf.dtype).removeprefix("torch."), list(leaf.shape[1:])) for leaf in leaves(traced.result)]
    wide = LONG in map(operator.itemgetter(1), traced.graph.nodes)
    source, word = cpp.source(traced, step, looped, wide, dialect), 8 if wide else traced.dtype.itemsize
    return Printed(dialect.name, source, step.table.tobytes(), step.slots, word, results)


@contextlib.contextmanager
def cuda_on_host(architecture: int | None = None) -> Iterator[GpuOnHost]:
    """Kernels that are made in here, for CPU tensors, are the CUDA ones, with the host playing the GPU.

    Given an `architecture`, such as 80, each is also built for it by NVRTC.
    """
    _stand_ins.append(GpuOnHost(architecture))
    try:
        yield _stand_ins[-1]
    finally:
        _stand_ins.pop()


def _backend(device: torch.device) -> Backend:
    if device.type == "cuda":
        return Gpu(device)
    if device.type == "cpu":
        return _stand_ins[-1] if _stand_ins else Processor()
    raise Unsupported(f"there are no fused kernels for {device.type} devices")
