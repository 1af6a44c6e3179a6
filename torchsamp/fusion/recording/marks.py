"""Tells a trace which values are a user's, and so have to be computed as they are written."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

from torch import Tensor
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

from torchsamp.fusion.graph import Graph

Build = Callable[[Graph, list[list[int]]], list[list[int]]]
Region = AbstractContextManager[Callable[[Tensor], Tensor]]

#: A tracer sets these while it records.
traced_opaque: ContextVar[Callable[..., None] | None] = ContextVar("traced_opaque", default=None)
traced_region: ContextVar[Callable[[], Region] | None] = ContextVar("traced_region", default=None)


def user_values() -> Region:
    """A context for a call of a user's module. Outside a trace it does nothing.

    It gives a function for the module's result, which makes that NaN wherever PyTorch would have raised an
    error within the context: for a distribution's argument, an index, or a matrix that cannot be factorised.
    """
    region = traced_region.get()
    return region() if region else nullcontext(lambda value: value)


@contextmanager
def own_arithmetic() -> Iterator[None]:
    """A context for the package's own formulas, which a kernel may round as it does the sampler's.

    It finds the recorder among torch's modes, since on a GPU a backward pass runs in another thread.
    """
    recorders = [mode for mode in _get_current_dispatch_mode_stack() if hasattr(mode, "own_depth")]
    for recorder in recorders:
        recorder.own_depth += 1
    try:
        yield
    finally:
        for recorder in recorders:
            recorder.own_depth -= 1


def opaque(inputs: Sequence[Tensor], outputs: Sequence[Tensor], build: Build, label: str) -> None:
    """Within a trace, declare that `outputs` come from `inputs` by nodes that the caller makes.

    Args:
        inputs: any tensors.
        outputs: fresh tensors, whose values do not matter.
        build: is given the graph and the flat node numbers of each input, and returns those of each output.
            It is called when the graph is made, outside the trace.
        label: stands for `build` in the recording's key.
    """
    declare = traced_opaque.get()
    assert declare, "only a trace has nodes"
    declare(inputs, outputs, build, label)
