"""Runs a function of a batch on the fastest path that can take it: fused, Inductor, or eager."""

import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsamp.batch import leaves, map_leaves, replicas_last, with_leaves
from torchsamp.errors import first_line, warn
from torchsamp.fusion import backends
from torchsamp.fusion.graph import Unsupported, Untraceable
from torchsamp.fusion.inductor import InductorKernel
from torchsamp.fusion.native import compiler
from torchsamp.fusion.trace import trace

log = logging.getLogger("torchsamp")
Kernel = Callable[[list[Tensor], list[Tensor], int], list[Tensor]]


class Program:
    """`function(batch, shared)`, whose arguments and result are nested tuples of tensors.

    A `looped` function takes the batch `(carried, fixed)` and returns the next `carried`.

    Attributes:
        path: "fused", "inductor" or "eager". It is tried at the first call, and falls down that list.
        notes: why it fell.
    """

    def __init__(self, function: Callable[[Any, Any], Any], path: str, looped: bool = False) -> None:
        self.function, self.path, self.looped = function, path, looped
        self.notes: list[str] = []
        self._kernel: Kernel | None = None
        self._result: Any = None

    def __call__(self, batch: Any, shared: Any = (), steps: int = 1) -> Any:
        arguments = list(map(replicas_last, leaves(batch))), leaves(shared), steps
        outputs = self._kernel(*arguments) if self._kernel else self._first_call(batch, shared, arguments)
        return with_leaves(self._result, outputs)

    def _first_call(self, batch: Any, shared: Any, arguments: Any) -> list[Tensor]:
        device = arguments[0][0].device.type
        if self.path != "eager" and device == "cpu" and not compiler():
            self._fall("eager", "there is no C++ compiler. Install g++ or clang++, or name one in CXX")
        if self.path == "fused" and device not in ("cpu", "cuda"):
            self.path = "inductor"
        while True:
            try:
                kernel = self._fused(batch, shared) if self.path == "fused" else self._tiled(batch, shared)
                outputs = kernel(*arguments)
            except Exception as error:  # compilers fail in many ways, and a slower path may still work
                if self.path == "eager" or isinstance(error, torch.OutOfMemoryError):
                    raise
                slower = "inductor" if self.path == "fused" and not isinstance(error, Untraceable) else "eager"
                cause = str(error) if isinstance(error, Unsupported) else first_line(error)
                self._fall(slower, f"the step cannot be {'traced' if slower == 'eager' else 'fused'}: {cause}")
            else:
                self._kernel = kernel
                return outputs

    def _fall(self, path: str, reason: str) -> None:
        how = "eagerly, many times slower" if path == "eager" else "through Inductor, which is slower"
        self.path = path
        self.notes.append(f"running {how}, because {reason}.")
        warn(self.notes[-1])

    def _fused(self, batch: Any, shared: Any) -> Kernel:
        backends.check(device := leaves(batch)[0].device)
        traced = trace(self.function, batch, shared)
        self._result, padding = traced.result, traced.table.to(traced.inputs[0].device)
        fused = backends.build(traced, self.looped, device, log.info)
        packed: tuple[list[Tensor], Tensor] = [], padding

        def kernel(inputs: list[Tensor], tables: list[Tensor], steps: int) -> list[Tensor]:
            nonlocal packed
            if list(map(id, tables)) != list(map(id, packed[0])):
                packed = tables, torch.cat([*(table.flatten() for table in tables), padding])
            return fused(inputs, packed[1], steps)

        return kernel

    def _tiled(self, batch: Any, shared: Any) -> Kernel:
        """Tiles bound the memory, which a pair potential takes in the square of its coordinates."""
        inputs = leaves(batch)
        width = max(32, *(leaf[0].numel() for leaf in inputs))
        size = min(len(inputs[0]), max(16, (2**21 if inputs[0].is_cpu else 2**29) // width**2))
        tiles = -(-len(inputs[0]) // size)
        size = -(-len(inputs[0]) // tiles)  # even tiles waste the least on padding

        def flat(*tensors: Tensor) -> list[Tensor]:
            arguments = with_leaves((batch, shared), tensors)
            result = self.function(*arguments)
            self._result = map_leaves(lambda _: None, result)
            return leaves(result)

        def eager(inputs: list[Tensor], tables: list[Tensor], steps: int) -> list[Tensor]:
            for _ in range(steps):
                outputs = flat(*inputs, *tables)
                inputs = [*outputs, *inputs[len(outputs) :]]
            return outputs

        whole: Kernel = eager
        if self.path == "inductor":
            log.info("compiling with Inductor, which can take minutes the first time")
            whole = InductorKernel(flat, [leaf[:size] for leaf in inputs], leaves(shared), self.looped)

        def kernel(inputs: list[Tensor], tables: list[Tensor], steps: int) -> list[Tensor]:
            replicas = len(inputs[0])
            if replicas == size:
                return whole(inputs, tables, steps)
            rows = torch.arange(-(-replicas // size) * size, device=inputs[0].device).clamp(max=replicas - 1)
            parts = [whole([leaf[tile] for leaf in inputs], tables, steps) for tile in rows.split(size)]
            return [torch.cat(column)[:replicas] for column in zip(*parts, strict=True)]

        return kernel
