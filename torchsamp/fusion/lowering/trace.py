"""Turns what a function does to one replica, autograd included, into a graph of scalars.

`record` lists its operations on tensors, which is cheap. `lower` then makes their nodes: in the place of each
storage it keeps a tensor of node numbers, so views and in-place operations need no handling of their own.
"""

import contextlib
import gc
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsamp.fusion.graph import KINDS, LONG, MOST_NODES, REAL, Graph, Unsupported, too_large
from torchsamp.fusion.lowering.contraction import contract
from torchsamp.fusion.lowering.rules import MOVES, REDUCTIONS, Rules, elementwise, numbered
from torchsamp.fusion.recording.recorder import NODES_PER_ENTRY, record
from torchsamp.fusion.recording.tape import Constant, Recording, Step, View

__all__ = ["MOST_NODES", "Recording", "Trace", "inputs_read", "lower", "record", "trace"]


class Trace(NamedTuple):
    graph: Graph
    inputs: list[Tensor]  #: the leaves of the per-replica inputs, for one replica
    result: Any  #: the function's result for that replica
    outputs: list[int]  #: the node of each scalar in it
    dtype: torch.dtype
    table: Tensor  #: constants, which follow the shared tensors and the weights in the kernel's buffer


def trace(
    function: Callable[[Any, Any], Any],
    batch: Any,
    shared: Any,
    most_nodes: int = MOST_NODES,
    weights: Sequence[Tensor] = (),
) -> Trace:
    """Trace `function(batch, shared)`. The arguments are those of `record`."""
    return lower(record(function, batch, shared, weights), most_nodes)


def lower(recording: Recording, most_nodes: int = MOST_NODES, finite_inputs: bool = False) -> Trace:
    """The graph of a recording. With `finite_inputs`, 0 times an input is 0."""
    if NODES_PER_ENTRY * max(recording.sizes) > most_nodes:
        raise too_large(most_nodes)
    graph = Graph(most_nodes, recording.dtype, recording.shared)
    lowering = _Lowering(Rules(graph, finite_inputs), recording.sizes)
    with without_collection():
        for step, place in recording.live_steps():
            lowering.run(step, recording.builders.get(place))
        outputs = [number for leaf in recording.outputs for number in lowering.nodes(leaf)]
        contract(graph, outputs, lowering.rules.reals.written)
    table = torch.tensor(graph.table, dtype=recording.dtype, device="cpu")
    return Trace(graph, recording.inputs, recording.result, outputs, recording.dtype, table)


def inputs_read(function: Callable[[Tensor], Tensor], example: Tensor) -> list[int] | None:
    """The flat indices of all inputs that the result can depend on, or None if that cannot be told."""
    try:
        traced = lower(record(lambda batch, _: function(batch), example, ()), MOST_NODES // 10, finite_inputs=True)
    except Unsupported:
        return None
    nodes = (traced.graph.nodes[number] for number in traced.graph.reachable(traced.outputs))
    return sorted(node.detail for node in nodes if node.op == "input")


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Nodes form no cycles, and the collector would walk the millions of them again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _Lowering:
    def __init__(self, rules: Rules, sizes: list[int]) -> None:
        self.rules, self.graph, self.sizes = rules, rules.graph, sizes
        self.storages: dict[int, Tensor] = {}

    def run(self, step: Step, build: Any) -> None:
        self.rules.reals.care, self.rules.integers.wide = int(step.care), KINDS[step.dtype] == LONG
        if build:
            made = map(numbered, build(self.graph, list(map(self.nodes, step.arguments))))
        else:
            made = map(partial(self._narrowed, step.results[0].dtype), [self._apply(step)])
        for view, numbers in zip(step.results, made, strict=True):
            self._numbers(view).copy_(numbers.reshape(view.shape))

    def nodes(self, value: View | Constant) -> list[int]:
        return list(map(self.rules.reals.plain, self.read(value).flatten().tolist()))

    def read(self, value: Any, dtype: torch.dtype | None = None) -> Any:
        """The node numbers of a view, a constant, a number or a list of them, cast to `dtype`."""
        if isinstance(value, View):
            numbers, dtype = self._numbers(value), dtype or value.dtype
            if dtype == value.dtype:
                return numbers.clone()
            return self._narrowed(dtype, elementwise(partial(self.rules.cast, kind=KINDS[dtype]), numbers))
        if isinstance(value, list | tuple):
            return [self.read(item, dtype) for item in value]
        if not isinstance(value, Constant):
            assert dtype
            value = torch.tensor(value, dtype=dtype, device="cpu").item() if self._narrows(dtype) else value
            return numbered(self.rules.constant(value, KINDS[dtype]))
        values = value.values.to(dtype or value.values.dtype)
        kind = KINDS[values.dtype]
        # Told apart by their bits, since −0 equals 0 and NaN equals nothing.
        distinct, places = (values.double().view(torch.int64) if kind == REAL else values).unique(return_inverse=True)
        distinct = distinct.view(torch.float64) if kind == REAL else distinct
        return numbered([self.rules.constant(item, kind) for item in distinct.tolist()])[places]

    def _numbers(self, view: View) -> Tensor:
        if view.storage not in self.storages:
            self.storages[view.storage] = torch.zeros(self.sizes[view.storage], dtype=torch.int64, device="cpu")
        return self.storages[view.storage].as_strided(view.shape, view.stride, view.offset)

    def _narrows(self, dtype: torch.dtype) -> bool:
        return dtype == torch.float32 != self.graph.dtype

    def _narrowed(self, dtype: torch.dtype, numbers: Tensor) -> Tensor:
        """Within a float64 run, a float32 value is a float64 one that has been rounded."""
        return elementwise(partial(self.rules.reals.function, "narrow"), numbers) if self._narrows(dtype) else numbers

    def _apply(self, step: Step) -> Tensor:
        name, arguments, rules, kind = step.name, step.arguments, self.rules, KINDS[step.dtype]
        read = partial(self.read, dtype=step.dtype)
        if name in MOVES:
            operands = (read(item) if i in MOVES[name] else _fixed(item) for i, item in enumerate(arguments))
            moved = getattr(torch.ops.aten, name)(*operands, **step.options)
            return moved if kind == REAL else moved.masked_fill(moved == 0, rules.constant(0, kind))
        if name in REDUCTIONS:
            return rules.reduce(name, kind, read(arguments[0]), arguments[1] if len(arguments) > 1 else None)
        match name:
            case "copy":
                return read(arguments[0]).expand(step.results[0].shape)
            case "where":
                mask = self.read(arguments[0], torch.bool)
                return elementwise(rules.scalar[kind]["where"], mask, *read(arguments[1:]))
            case "bmm":
                left, right = (part.reshape(-1, *part.shape[-2:]) for part in read(arguments))
                return torch.stack(list(map(partial(rules.matrix_product, kind), left, right)))
            case "constant_pad_nd":
                filler = read(arguments[2] if len(arguments) > 2 else 0).item()
                return torch.constant_pad_nd(read(arguments[0]), arguments[1], filler)
            case "look_up":
                return rules.look_up(kind, read(arguments[0]), self.read(arguments[1], torch.int32))
            case "index_put":
                base, indices, terms = read(arguments[0]), _fixed(arguments[1]), read(arguments[2])
                if not any(arguments[3:]):
                    return torch.ops.aten.index_put(base, indices, terms)
                places = torch.arange(base.numel(), device="cpu").view(base.shape)
                return rules.scatter_sum(kind, base, torch.ops.aten.index(places, indices), terms)
        return elementwise(rules.scalar[kind][name], *read(arguments))


def _fixed(value: Any) -> Any:
    """An argument that says where entries go."""
    if isinstance(value, list | tuple):
        return [_fixed(item) for item in value]
    return value.values if isinstance(value, Constant) else value
