"""Prints a traced function as C++ on vectors of replicas."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch
from torch import Tensor

from torchsamp.batch import leaves
from torchsamp.fusion.graph import Node
from torchsamp.fusion.operations import HEADERS, expression
from torchsamp.fusion.rules import kind_of
from torchsamp.fusion.trace import Trace

#: A compiler's time grows faster than a function's length, so a step is cut into parts of about this many lines.
PART_LINES = 2500
PARAMETERS = "const Slot* __restrict in, Slot* __restrict out, const real* __restrict shared"


def source(traced: Trace, step: Iterable[str]) -> str:
    """A whole library, around the lines that define the function `step`."""
    double = traced.dtype == torch.float64
    slots = max(sum(leaf.numel() for leaf in traced.inputs), len(traced.outputs))
    return "\n".join(
        [
            f"#define DOUBLE {int(double)}\ntypedef {'double' if double else 'float'} real;",
            *(Path(__file__).with_name(header).read_text() for header in (*HEADERS, "driver.h")),
            *step,
            f"static const Leaf IN[] = {_layout(traced.inputs)}, OUT[] = {_layout(leaves(traced.result))};",
            'extern "C" void run(void** in, void** out, real* shared, int64_t replicas, int64_t steps, int threads)',
            f"{{ advance<{slots}, step>(IN, OUT, in, out, shared, replicas, steps, threads); }}\n",
        ]
    )


def _layout(tensors: list[Tensor]) -> str:
    return "{" + "".join(f"{{'{kind_of(tensor)}', {tensor.numel()}}}, " for tensor in tensors) + "{0, 0}}"


def literal(value: float) -> str:
    if math.isfinite(value):
        return repr(value + 0)  # which also makes an int of a bool
    return "NOT_A_NUMBER" if math.isnan(value) else "INF" if value > 0 else "-INF"


def output_slots(traced: Trace) -> dict[int, list[int]]:
    """Where each node that is an output goes."""
    slots: dict[int, list[int]] = defaultdict(list)
    for slot, number in enumerate(traced.outputs):
        slots[number].append(slot)
    return slots


def definition(nodes: list[Node], number: int, name: str, names: list[str]) -> str:
    """The line that computes a node as `name`, from the `names` of its arguments."""
    node = nodes[number]
    if node.op == "product":
        start, rows = node.detail[:2]
        call = f"product<{', '.join(map(str, node.detail[1:]))}>(shared + {start}, x, {name})"
        return f"vf {name}[{rows}]; {{ vf x[] = {{{', '.join(names)}}}; {call}; }}"
    return f"v{node.kind} {name} = {expression(node, nodes[node.arguments[0]].kind, names)};"


class WrittenOut:
    """A step as one line to each operation, which is the fastest form while it fits the processor's caches."""

    def __init__(self, traced: Trace, order: dict[int, list[int]]) -> None:
        self.nodes, self.order, self.stores = traced.graph.nodes, order, output_slots(traced)
        self.parts = self._cut()
        self.home = {number: index for index, part in enumerate(self.parts) for number in part}
        self.part = 0  # the one being printed
        self.handed_on: dict[int, int] = {}  # where each value waits that a later part reads

    def _cut(self) -> list[list[int]]:
        """Never between a loop or a product and the nodes that read its variables."""
        readers = Counter(self.nodes[n].arguments[0] for n in self.order[0] if self.nodes[n].op in ("entry", "final"))
        parts: list[list[int]] = [[]]
        lines = unread = 0
        for number in self.order[0]:
            node = self.nodes[number]
            if lines > PART_LINES and not unread:
                parts, lines = [*parts, []], 0
            parts[-1].append(number)
            lines += len(self.order[node.detail[0]]) if node.op == "loop" else 1
            unread += readers[number] - (node.op in ("entry", "final"))
        return parts

    def __iter__(self) -> Iterator[str]:
        for index in reversed(range(len(self.parts))):  # last first, to know what to hand on
            self.part = index
            yield f"static __attribute__((noinline)) void part{index}({PARAMETERS}, Slot* __restrict kept) {{"
            yield from self._block(self.parts[index])
            yield "}"
        yield f"static void step({PARAMETERS}) {{ Slot kept[{len(self.handed_on) + 1}];"
        yield from (f"part{index}(in, out, shared, kept);" for index in range(len(self.parts)))
        for number in sorted(self.stores.keys() - set(self.order[0])):
            yield from self._store(number)
        yield "}"

    def _block(self, numbers: Iterable[int]) -> Iterator[str]:
        for number in numbers:
            node = self.nodes[number]
            if node.op == "loop":
                yield from self._loop(number)
            else:
                yield definition(self.nodes, number, f"v{number}", list(map(self._name, node.arguments)))
                yield from self._store(number)

    def _store(self, number: int) -> Iterator[str]:
        if number in self.handed_on:
            yield f"kept[{self.handed_on[number]}].{self.nodes[number].kind} = v{number};"
        for slot in self.stores.get(number, ()):
            yield f"out[{slot}].{self.nodes[number].kind} = {self._name(number)};"

    def _loop(self, number: int) -> Iterator[str]:
        carried, following, scope, budget = self.nodes[number].loop_parts()
        yield from self._block(carried)
        yield f"for (int sweep = 0; sweep < {budget} && !all(v{carried[-1]}); sweep++) {{"
        yield from self._block(item for item in self.order[scope] if self.nodes[item].op != "carried")
        yield from (f"v{item} = {self._name(new)};" for item, new in zip(carried, following, strict=True))
        yield "}"

    def _name(self, number: int) -> str:
        node = self.nodes[number]
        if node.op == "constant":
            return f"{node.kind.upper()}({literal(node.detail)})"
        if self.home.get(number, self.part) != self.part:
            return f"kept[{self.handed_on.setdefault(number, len(self.handed_on))}].{node.kind}"
        if node.op == "input":
            return f"in[{node.detail}].{node.kind}"
        return f"F(shared[{node.detail}])" if node.op == "shared" else f"v{number}"
