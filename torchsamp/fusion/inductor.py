"""The general compiled path: torch's Inductor, for what the fused kernel cannot take."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsamp.batch import iterate_plainly, replicas_last, traced_iterate

Flat = Callable[..., list[Tensor]]


def _copy(tensor: Tensor) -> Tensor:
    return replicas_last(tensor).clone()


class InductorKernel:
    """`function(*inputs, *shared)` at one batch size. On CUDA, a step is one replay of a CUDA graph."""

    def __init__(self, function: Flat, inputs: list[Tensor], shared: list[Tensor], looped: bool) -> None:
        from torch.fx.experimental.proxy_tensor import make_fx  # slow to import, and seldom needed

        self.looped = looped
        self.graph: torch.cuda.CUDAGraph | None = None
        self.arguments = [*map(_copy, inputs), *map(torch.clone, shared)]
        # torch.compile cannot differentiate twice, so autograd is first traced into a plain graph.
        token = traced_iterate.set(iterate_plainly)
        try:
            traced = make_fx(lambda *tensors: [_copy(x) for x in function(*tensors)])(*self.arguments)
        finally:
            traced_iterate.reset(token)
        traced.graph.eliminate_dead_code()
        traced.recompile()
        options: dict[str, Any] = {"cpp.enable_tiling_heuristics": False}
        self.compiled = torch.compile(traced, fullgraph=True, dynamic=False, options=options)
        self.outputs = self._step()
        if inputs[0].is_cuda:
            self._capture(inputs[0].device)

    def __call__(self, inputs: list[Tensor], shared: list[Tensor], steps: int) -> list[Tensor]:
        self._fill([*inputs, *shared])  # a graph reads fixed addresses
        for _ in range(steps):
            if self.graph:
                self.graph.replay()
            else:
                self.outputs = self._step()
        # The next replay overwrites the outputs.
        return [output.clone() for output in self.outputs]

    def _fill(self, leading: list[Tensor]) -> None:
        for argument, value in zip(self.arguments, leading, strict=False):
            argument.copy_(value)

    def _step(self) -> list[Tensor]:
        with torch.no_grad():
            outputs = self.compiled(*self.arguments)
        if self.looped:
            self._fill(outputs)
        return list(outputs)

    def _capture(self, device: torch.device) -> None:
        with torch.cuda.device(device):
            side = torch.cuda.Stream()
            side.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(side):  # autotuning and library set-up must be over before the capture
                for _ in range(3):
                    self._step()
            torch.cuda.current_stream().wait_stream(side)
            graph = torch.cuda.CUDAGraph()
            # NCCL's watchdog thread makes CUDA calls of its own, which must not void the capture.
            with torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
                self.outputs = self._step()
        self.graph = graph
