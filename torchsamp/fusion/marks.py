"""Tells a trace which values are a user's, and so have to be computed as they are written."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar

from torch import Tensor

Region = AbstractContextManager[Callable[[Tensor], Tensor]]

#: A tracer sets this while it records.
traced_region: ContextVar[Callable[[], Region] | None] = ContextVar("traced_region", default=None)


def user_values() -> Region:
    """A context for a call of a user's module. Outside a trace it does nothing.

    It gives a function for the module's result, which makes that NaN wherever PyTorch would have raised an
    error within the context: for a distribution's argument, an index, or a matrix that cannot be factorised.
    """
    region = traced_region.get()
    return region() if region else nullcontext(lambda value: value)
