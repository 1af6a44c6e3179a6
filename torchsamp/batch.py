"""Small tools for tensors whose first axis runs over replicas, and for nested tuples of them."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

Tree = TypeVar("Tree")
Sweep = Callable[[Tensor], tuple[Tensor, Tensor]]
Iterate = Callable[[Sweep, Tensor, int], tuple[Tensor, Tensor]]

#: A compiler sets this while it traces, to record `iterate` in its own way.
traced_iterate: ContextVar[Iterate | None] = ContextVar("traced_iterate", default=None)


class Part(Protocol):
    """A user's module, as a compiler sees it."""

    role: str
    staged: bool  #: whether PyTorch is to call it, between the fused pieces of a step
    reason: str | None
    bulky: bool  #: whether it is staged in all but looped programs, since the others run too seldom to repay it

    @property
    def cost(self) -> int: ...

    @property
    def own_forces(self) -> bool: ...

    @property
    def slow_if_staged(self) -> bool: ...

    def weights(self) -> list[Tensor]:
        """The tensors that a kernel reads as data, so that other values need no other kernel."""

    def run_plainly(self, function: Callable[..., Any], *tensors: Tensor) -> Any:
        """`function(*tensors)` by PyTorch, on as many replicas at a time as fit the memory."""


#: A compiler sets this while it traces, to record each use of a module: `run(part, function, *tensors)`.
traced_run: ContextVar[Callable[..., Any] | None] = ContextVar("traced_run", default=None)
#: While this is set, every module that is called enters itself in it.
met_parts: ContextVar[dict[Part, None] | None] = ContextVar("met_parts", default=None)


def map_leaves(function: Callable[..., Any], tree: Tree, *others: Any) -> Tree:
    """Apply `function` to the matching tensors of nested (named) tuples."""
    if not isinstance(tree, tuple):
        return function(tree, *others)
    items = [map_leaves(function, *branches) for branches in zip(tree, *others, strict=True)]
    return type(tree)(*items) if hasattr(tree, "_fields") else tuple(items)  # type: ignore[return-value]


def leaves(tree: Any) -> list[Tensor]:
    found = []
    for branch in tree if isinstance(tree, tuple) else (tree,):
        if isinstance(branch, tuple):
            found += leaves(branch)
        else:
            found.append(branch)
    return found


def with_leaves(tree: Tree, values: Iterable[Tensor]) -> Tree:
    """The inverse of `leaves`."""
    source = iter(values)  # of an iterator, this is that iterator
    if not isinstance(tree, tuple):
        return next(source)  # type: ignore[return-value]
    items = [with_leaves(branch, source) if isinstance(branch, tuple) else next(source) for branch in tree]
    return tuple.__new__(type(tree), items)  # type: ignore[return-value]


def replicas_last(tensor: Tensor) -> Tensor:
    """The same tensor, stored so that vector lanes and GPU threads run across replicas."""
    strides = tensor.stride()
    if strides == (1,) or strides == (1, tensor.shape[0]):  # as nearly all are, and a step is worth microseconds
        return tensor
    return tensor.movedim(0, -1).contiguous().movedim(-1, 0)


def select(mask: Tensor, chosen: Tree, other: Tree) -> Tree:
    """Replica by replica, `chosen` where `mask` holds and `other` elsewhere."""
    return map_leaves(lambda a, b: torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b), chosen, other)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1)


def widen(vector: Tensor, like: Tensor) -> Tensor:
    """Pad a vector on the CV's coordinates, which come first, with zeros to the width of `like`."""
    missing = like.shape[1] - vector.shape[1]
    return torch.nn.functional.pad(vector, (0, missing)) if missing else vector


def iterate(sweep: Sweep, guess: Tensor, budget: int) -> tuple[Tensor, Tensor]:
    """Improve `guess` by `value, converged = sweep(value)`, at most `budget` times."""
    if traced := traced_iterate.get():
        return traced(sweep, guess, budget)
    # Asking whether all have converged would make any other device wait for the host.
    return iterate_plainly(sweep, guess, budget, stop_early=guess.device.type == "cpu")


def iterate_plainly(sweep: Sweep, value: Tensor, budget: int, stop_early: bool = False) -> tuple[Tensor, Tensor]:
    done = torch.zeros_like(value[:, 0], dtype=torch.bool)
    for _ in range(budget):
        value, done = sweep_unless_done(sweep, value, done)
        if stop_early and done.all():
            break
    return value, done


def sweep_unless_done(sweep: Sweep, value: Tensor, done: Tensor) -> tuple[Tensor, Tensor]:
    """A converged replica keeps its value, so that no result depends on the rest of the batch."""
    improved, converged = sweep(value)
    return select(done, value, improved), done | converged
