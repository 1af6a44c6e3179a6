"""Prints a traced function as C++, for CPUs and GPUs alike.

Only the headers differ: they make `vf`, `vi` and `vb` vectors of replicas on a CPU, and plain numbers in a GPU's
thread. A step works in `memory`, a row of slots that holds its inputs, its outputs and then whatever it keeps.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchsamp.batch import leaves
from torchsamp.fusion.graph import Node, Unsupported
from torchsamp.fusion.lowering.rules import kind_of
from torchsamp.fusion.lowering.trace import Trace
from torchsamp.fusion.printing.operations import expression

STEP = "INLINE void step(Slot* memory, const real* __restrict shared, const int* __restrict table)"
_HEADERS = Path(__file__).parents[1] / "devices" / "headers"
_C_TYPES = {
    torch.float32: "float",
    torch.float64: "double",
    torch.int64: "long long",
    torch.int32: "int",
    torch.int16: "short",
    torch.int8: "signed char",
    torch.uint8: "unsigned char",
    torch.bool: "bool",
}


class Dialect(NamedTuple):
    """What a kind of device needs of the printer."""

    name: str
    headers: str  #: their text: the types, the elementary functions, and the loop over replicas and steps
    most_written_out: int  #: a step with more operations is rolled up
    part_lines: int  #: a step that is written out is cut into functions of about this length
    most_rolled: int  #: a rolled step is cut finer, and so runs slower, until its functions have this few operations


class Step(NamedTuple):
    """The function `step`, in either form."""

    lines: list[str]
    slots: int
    table: NDArray[np.int32]  #: of a rolled step. It is data, so that it costs the compiler nothing


def source(traced: Trace, step: Step, looped: bool, wide: bool, dialect: Dialect) -> str:
    """A whole kernel. With `looped`, a step's outputs replace the leading inputs of the next.

    `wide` says that it has 64-bit integers.
    """
    inputs, results, double = traced.inputs, leaves(traced.result), traced.dtype == torch.float64
    sizes = {
        "INPUTS": input_slots(traced),
        "OUTPUTS": len(traced.outputs),
        "SLOTS": step.slots,
        "TENSORS": len(inputs) + len(results),
        "DOUBLE": double,
        "WIDE": wide,
        "LOOPED": looped,
        "ROLLED": len(step.table) > 0,
    }
    return "\n".join(
        [
            *(f"#define {name} {int(value)}" for name, value in sizes.items()),
            f"typedef {_C_TYPES[traced.dtype]} real;",
            dialect.headers,
            *step.lines,
            *_transfers("load", inputs, 0, 0),
            *_transfers("store", results, len(inputs), 0 if looped else input_slots(traced)),
            "",
        ]
    )


def headers(*names: str) -> str:
    return "\n".join((_HEADERS / name).read_text(encoding="utf-8") for name in names)


def input_slots(traced: Trace) -> int:
    return sum(leaf.numel() for leaf in traced.inputs)


def _transfers(verb: str, tensors: list[Tensor], first: int, slot: int) -> Iterator[str]:
    yield f"INLINE void {verb}_all(Slot* memory, const Call& call, long long replica) {{"
    for index, tensor in enumerate(tensors, first):
        if tensor.dtype not in _C_TYPES:
            raise Unsupported(f"the fused kernel takes no tensor of {tensor.dtype}")
        rows = f"({_C_TYPES[tensor.dtype]}*)call.tensors[{index}]"
        yield f"{verb}(&Slot::{kind_of(tensor)}, memory, {slot}, {rows}, {tensor.numel()}, call.replicas, replica);"
        slot += tensor.numel()
    yield "}"


def literal(value: float) -> str:
    if value == -(2**63) and isinstance(value, int):
        return f"{value + 1} - 1"  # C++ has no literal for it
    if math.isfinite(value):
        return repr(int(value) if isinstance(value, bool) else value)
    return "NOT_A_NUMBER" if math.isnan(value) else "INF" if value > 0 else "-INF"


def constant(node: Node) -> str:
    return f"{node.kind.upper()}({literal(node.detail)})"


def definition(nodes: list[Node], node: Node, name: str, names: list[str]) -> str:
    """The line that computes a node as `name`, from the `names` of its arguments."""
    if node.op == "product":
        start, rows = node.detail[:2]
        call = f"product<{', '.join(map(str, node.detail[1:]))}>(shared + {start}, x, {name});"
        return f"vf {name}[{rows}]; {{ vf x[] = {{{', '.join(names)}}}; {call} }}"
    return f"v{node.kind} {name} = {expression(node, nodes[node.arguments[0]].kind, names)};"


class WrittenOut:
    """A step as one line to each operation, which is the fastest form while it fits the processor's caches."""

    def __init__(self, traced: Trace, order: dict[int, list[int]], looped: bool, part_lines: int) -> None:
        self.nodes, self.order, self.inputs = traced.graph.nodes, order, input_slots(traced)
        self.slots = self.inputs + len(traced.outputs)
        self.opening: list[str] = []
        self.closing: list[str] = []
        self.parts = self._cut(part_lines)
        self.home = {number: index for index, part in enumerate(self.parts) for number in part}
        self.part = 0  # the one being printed
        self.handed_on: dict[int, int] = {}  # where each value waits that a later part reads
        self.free: list[int] = []
        self.stores: dict[int, list[tuple[int, int]]] = defaultdict(list)  # after each node: slots and their values
        self._place_stores(traced.outputs, looped)

    def step(self) -> Step:
        lines = list(self._lines())
        return Step(lines, self.slots, np.zeros(0, np.int32))

    def _place_stores(self, outputs: list[int], looped: bool) -> None:
        """A looped step overwrites each input as soon as it has read that for the last time."""
        place = {number: index for index, number in enumerate(self.order[0])}
        last_reader: dict[int, int] = {}
        for number in self.order[0] if looped else ():
            body = self.order[self.nodes[number].detail[0]] if self.nodes[number].op == "loop" else ()
            read = (self.nodes[argument] for reader in (number, *body) for argument in self.nodes[reader].arguments)
            last_reader.update((node.detail, number) for node in read if node.op == "input")
        for index, number in enumerate(outputs):
            node, aside = self.nodes[number], self.inputs + index
            if number in place:
                after = max(number, last_reader.get(index, number), key=place.__getitem__)
                self.stores[after].append((index if looped else aside, number))
            elif not (looped and node.op == "input" and node.detail == index):
                self.opening.append(f"AT({aside}).{node.kind} = {self._name(number)};")
                self.closing += [f"AT({index}).{node.kind} = AT({aside}).{node.kind};"] * looped

    def _cut(self, part_lines: int) -> list[list[int]]:
        """Never between a loop or a product and the nodes that read its variables."""
        readers = Counter(self.nodes[n].arguments[0] for n in self.order[0] if self.nodes[n].op in ("entry", "final"))
        parts: list[list[int]] = [[]]
        lines = unread = 0
        for number in self.order[0]:
            node = self.nodes[number]
            if lines > part_lines and not unread:
                parts.append([])
                lines = 0
            parts[-1].append(number)
            lines += len(self.order[node.detail[0]]) if node.op == "loop" else 1
            unread += readers[number] - (node.op in ("entry", "final"))
        return parts

    def _lines(self) -> Iterator[str]:
        for index in reversed(range(len(self.parts))):  # last first, to know what to hand on
            self.part = index
            yield f"PART void part{index}(Slot* __restrict memory, const real* __restrict shared) {{"
            yield from self._block(self.parts[index])
            yield "}"
            self.free += (self.handed_on.pop(number) for number in self.parts[index] if number in self.handed_on)
        calls = (f"part{index}(memory, shared);" for index in range(len(self.parts)))
        yield from (STEP + " {", *self.opening, *calls, *self.closing, "}")

    def _block(self, numbers: Iterable[int]) -> Iterator[str]:
        for number in numbers:
            node = self.nodes[number]
            if node.op == "loop":
                yield from self._loop(number)
            else:
                yield definition(self.nodes, node, f"v{number}", list(map(self._name, node.arguments)))
            yield from self._store(number)

    def _store(self, number: int) -> Iterator[str]:
        if number in self.handed_on:
            yield f"AT({self.handed_on[number]}).{self.nodes[number].kind} = v{number};"
        for slot, value in self.stores.get(number, ()):
            yield f"AT({slot}).{self.nodes[value].kind} = {self._name(value)};"

    def _loop(self, number: int) -> Iterator[str]:
        carried, following, scope, budget = self.nodes[number].loop_parts()
        yield from self._block(carried)
        yield f"NO_UNROLL for (int sweep = 0; sweep < {budget} && !all(v{carried[-1]}); sweep++) {{"
        yield from self._block(item for item in self.order[scope] if self.nodes[item].op != "carried")
        # In two rounds, since one carried value may be another's successor.
        yield from (f"auto next{item} = {self._name(new)};" for item, new in zip(carried, following, strict=True))
        yield from (f"v{item} = next{item};" for item in carried)
        yield "}"

    def _name(self, number: int) -> str:
        node = self.nodes[number]
        if node.op == "constant":
            return constant(node)
        if self.home.get(number, self.part) != self.part:
            if number not in self.handed_on:
                self.slots += not self.free
                self.handed_on[number] = self.free.pop() if self.free else self.slots - 1
            return f"AT({self.handed_on[number]}).{node.kind}"
        if node.op == "input":
            return f"AT({node.detail}).{node.kind}"
        return f"F(shared[{node.detail}])" if node.op == "shared" else f"v{number}"
