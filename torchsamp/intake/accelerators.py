"""Makes a module that works on a CPU work alike on a GPU, where PyTorch follows other rules.

An index beyond a table is an error on a CPU, which rejects one replica's proposal. On CUDA it is an assertion that
ends the process's use of the GPU. And cuDNN's recurrent layers have no first derivative in eval mode, and no second.
"""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchsamp.fusion.recording.marks import traced_opaque
from torchsamp.intake.copying import Function

RECURRENT = {"lstm", "gru", "rnn_tanh", "rnn_relu", "_cudnn_rnn", "miopen_rnn"}
#: Their indices are places in a tensor, and so need no check, which would cost a step its CUDA graph.
ORDERINGS = {"sort", "topk", "argmax", "argmin", "max", "min", "kthvalue", "median", "nonzero"}
_ALONG_AN_AXIS = ("index_select", "index_add", "index_copy", "index_fill", "index_reduce", "gather", "scatter")


class Guarded(nn.Module):
    """Calls a module or a function with the precautions that it needs."""

    def __init__(self, module: Any, checks_indices: bool, recurrent: bool) -> None:
        super().__init__()
        self.module, self.checks_indices, self.recurrent = module, checks_indices, recurrent

    def forward(self, positions: Tensor) -> Any:
        with contextlib.ExitStack() as stack:
            if self.recurrent:
                stack.enter_context(_without_cudnn())
            if self.checks_indices and traced_opaque.get() is None:  # a kernel checks its own
                stack.enter_context(_IndexChecks())
            return self.module(positions)


def guarded(module: Any, call: Function, probe: Tensor) -> Any:
    """The module, within `Guarded` if `call(probe)` shows that it needs that."""
    if probe.is_cpu or probe.is_meta:
        return module
    positions = probe.clone()
    with _Layers() as layers, _Dependence(positions) as dependence:
        call(positions)
    recurrent = bool(RECURRENT & (layers.names | dependence.names))
    return Guarded(module, dependence.looks_up, recurrent) if dependence.looks_up or recurrent else module


@contextlib.contextmanager
def _without_cudnn() -> Iterator[None]:
    enabled, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = enabled


def _lookups(name: str, args: Any) -> Iterator[tuple[Tensor, int, int]]:
    """Each integer index of an ATen operation, with the least value that it may have and the size that it indexes."""
    if name.startswith(_ALONG_AN_AXIS):
        size = args[0].shape[args[1]] if args[0].ndim else 1
        yield args[2], -size if name.startswith("index_fill") else 0, size
    elif name == "embedding":
        yield args[1], 0, len(args[0])
    elif name in ("take", "put", "put_"):
        yield args[1], -args[0].numel(), args[0].numel()
    elif name in ("index", "index_put", "index_put_", "_index_put_impl_"):
        axis = 0
        for index in args[1]:
            is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
            if index is not None and not is_mask:
                yield index, -args[0].shape[axis], args[0].shape[axis]
            axis += index.ndim if is_mask else 1


class _IndexChecks(TorchDispatchMode):
    """Raises the CPU's error before the device meets the index. It waits for the device to do so."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # otherwise the first operation imports all of Dynamo, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for index, least, size in _lookups(func.overloadpacket.__name__, args):
            if ((index < least) | (index >= size)).any():
                raise IndexError(f"an index lies beyond an axis of size {size}")
        return func(*args, **kwargs or {})


class _Dependence(_IndexChecks):
    """Follows what is computed from the positions, to see whether an index is."""

    def __init__(self, positions: Tensor) -> None:
        super().__init__()
        self.looks_up, self.names = False, set[str]()
        self._storages = weakref.WeakSet([positions.untyped_storage()])

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, result = func.overloadpacket.__name__, super().__torch_dispatch__(func, types, args, kwargs)
        self.names.add(name)
        self.looks_up |= any(self._varies(index) for index, _, _ in _lookups(name, args))
        if any(map(self._varies, _dense((args, kwargs)))):
            made = (tensor for tensor in _dense(result) if tensor.is_floating_point() or name not in ORDERINGS)
            self._storages.update(tensor.untyped_storage() for tensor in made)
        return result

    def _varies(self, tensor: Tensor) -> bool:
        return tensor.untyped_storage() in self._storages


class _Layers(TorchFunctionMode):
    """Collects the names of the functions that Python calls, before PyTorch has chosen a library for them."""

    def __init__(self) -> None:
        super().__init__()
        self.names = set[str]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.names.add(getattr(func, "__name__", ""))
        return func(*args, **kwargs or {})


def _dense(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor) and leaf.layout == torch.strided]
