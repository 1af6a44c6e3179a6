"""Repeats a step that is made of many launches: one by one, or on a GPU as one CUDA graph."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp.batch import replicas_last
from torchsamp.errors import first_line

#: From the replicas' tensors and the shared ones to the outputs, which replace the leading inputs of the next step.
Step = Callable[[list[Tensor], list[Tensor]], list[Tensor]]
#: Libraries choose their algorithms and take their workspaces in the first calls, which a graph cannot hold.
_REHEARSALS = 3


def repeat(step: Step, inputs: list[Tensor], shared: list[Tensor], steps: int) -> list[Tensor]:
    outputs = step(inputs, shared)
    for _ in range(steps - 1):
        outputs = step([*outputs, *inputs[len(outputs) :]], shared)
    return outputs


def has_graphs(device: torch.device) -> bool:
    return device.type == "cuda"  # which ROCm's devices are too


class Replay:
    """`repeat`, with a graph for each size of batch. If a capture fails, `complain` is told why, once."""

    def __init__(self, step: Step, complain: Callable[[str], None]) -> None:
        self._step, self._complain, self._failed = step, complain, False
        self._graphs: dict[int, tuple[list[Tensor], int, Callable[[], None]]] = {}

    def __call__(self, inputs: list[Tensor], shared: list[Tensor], steps: int) -> list[Tensor]:
        replicas = len(inputs[0])
        if replicas not in self._graphs and not self._failed:
            self._capture(inputs, shared)
        if replicas not in self._graphs:
            return repeat(self._step, inputs, shared, steps)
        buffers, carried, replay = self._graphs[replicas]
        for buffer, value in zip(buffers, [*inputs, *shared], strict=True):  # a graph reads fixed addresses
            buffer.copy_(value)
        for _ in range(steps):
            replay()
        return [buffer.clone() for buffer in buffers[:carried]]

    def _capture(self, inputs: list[Tensor], shared: list[Tensor]) -> None:
        own, tables = [replicas_last(leaf).clone() for leaf in inputs], [table.clone() for table in shared]
        carried = len(self._step(own, tables))

        def advance() -> None:
            # An output may be a view of an input, which must not change before all are read.
            outputs = [output if _is_apart(output, own) else output.clone() for output in self._step(own, tables)]
            for buffer, output in zip(own, outputs, strict=False):
                buffer.copy_(output)

        try:
            self._graphs[len(own[0])] = [*own, *tables], carried, capture(advance, own[0].device)
        except RuntimeError as error:  # a graph's private memory may be what runs out, so that is no exception
            self._failed = True
            self._complain(first_line(error))


def _is_apart(tensor: Tensor, others: list[Tensor]) -> bool:
    return all(tensor.untyped_storage().data_ptr() != other.untyped_storage().data_ptr() for other in others)


def capture(advance: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """All of this file that needs a GPU."""
    with torch.cuda.device(device), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Synchronization debug mode")
        main, side, graph = torch.cuda.current_stream(), torch.cuda.Stream(), torch.cuda.CUDAGraph()
        side.wait_stream(main)
        mode = torch.cuda.get_sync_debug_mode()
        try:
            with torch.cuda.stream(side):
                advance()
                # A wait for the host voids a capture. Here it raises a plain error, before one has begun.
                torch.cuda.set_sync_debug_mode("error")
                for _ in range(_REHEARSALS - 1):
                    advance()
        finally:
            torch.cuda.set_sync_debug_mode(mode)
            main.wait_stream(side)
        # The outer context restores the stream even if ending the capture fails, which the inner one does not.
        # NCCL's watchdog thread makes CUDA calls of its own, which must not void the capture.
        with torch.cuda.stream(side), torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
            advance()
    return graph.replay
