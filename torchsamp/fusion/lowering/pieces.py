"""Cuts a graph at its calls of staged modules, into pieces that are kernels of their own.

The pieces and the calls pass tensors to each other in numbered registers, of which the first hold the inputs.
A value is computed by the first piece that needs it, and handed on to any later one.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchsamp.batch import leaves
from torchsamp.fusion.graph import INTEGER, MASK, REAL, TABULATED, Graph
from torchsamp.fusion.lowering.trace import Trace

#: ["piece", kernel, reads, writes], ["call", index, reads, writes]
#: or ["iteration", (body, budget), following, carried],
#: where the last two are lists of registers. An iteration's last register says which replicas are done.
Stage = list[Any]
#: Each piece has its own of these, and of the wide arrays, rather than take them from an earlier one.
_COPIED = ("constant", "shared", *TABULATED)
#: These read a variable of the node that is their first argument, so they stay in its piece.
_ATTACHED = ("entry", "final")


@dataclass
class Call:
    """A use of a staged module, with its tensors for one replica."""

    arguments: list[Tensor]
    results: list[Tensor]

    def nodes(self, index: int, graph: Graph, arguments: list[list[int]]) -> list[list[int]]:
        call = graph.add("call", MASK, tuple(number for argument in arguments for number in argument), index, 0)
        return [
            [graph.add("result", _kind(tensor), (call,), (which, at), size) for at, size in graph.parts(tensor.numel())]
            for which, tensor in enumerate(self.results)
        ]


@dataclass
class _Piece:
    stage: Stage
    outputs: list[int]
    members: list[int] = field(default_factory=list)
    takes: set[int] = field(default_factory=set)  #: the nodes that it reads from registers


class Cutter:
    """`stages` computes the trace's result into the registers `results`."""

    def __init__(self, traced: Trace, calls: Sequence[Call], build: Callable[[Trace], str]) -> None:
        self.traced, self.graph, self.nodes, self.calls = traced, traced.graph, traced.graph.nodes, calls
        self.registers = list(traced.inputs)  # an example of each, for one replica
        self.pieces: list[_Piece] = []
        self.owner: dict[int, _Piece] = {}
        self.place: dict[int, tuple[int, int]] = {}  # a register, and a flat index in it
        self.events: dict[int, list[int]] = defaultdict(list)  # of each scope, the calls and the iterations with calls
        self.readers: dict[int, list[int]] = defaultdict(list)  # of each of those, its results
        self._find_events()
        self.stages = self._block(0)
        self.results = self._piece(self.stages, traced.outputs, leaves(traced.result))
        self._hand_on()
        for piece in self.pieces:
            piece.stage[1] = build(self._trace_of(piece))

    def _find_events(self) -> None:
        places = [(index, slot) for index, leaf in enumerate(self.registers) for slot in range(leaf.numel())]
        scope: dict[int, int] = {}
        for number in sorted(self.graph.reachable(self.traced.outputs)):
            op, _, arguments, detail = self.nodes[number]
            if op == "carried":
                scope[number] = detail[0]
            else:
                scope[number] = 0 if op in ("iteration", "final") else max(map(scope.__getitem__, arguments), default=0)
            if op == "input":
                self.place[number] = places[detail]
            elif op == "call" or (op == "iteration" and detail[0] in self.events):
                self.events[scope[number]].append(number)
            elif op in ("result", "final"):
                self.readers[arguments[0]].append(number)

    def _block(self, scope: int) -> list[Stage]:
        """Calls that do not wait for each other, such as V's and ξ's, share the piece before them."""
        stages: list[Stage] = []
        group: list[int] = []
        for number in self.events[scope]:
            if self.nodes[number].op == "iteration" or self._waits(number):
                self._calls(stages, group)
                group = []
            if self.nodes[number].op == "iteration":
                self._iteration(stages, number)
            else:
                group.append(number)
        self._calls(stages, group)
        return stages

    def _waits(self, call: int) -> bool:
        """Whether it needs the result of a call that has no stage yet."""
        return any(self.nodes[number].op == "result" for number in self._walk(self.nodes[call].arguments)[0])

    def _calls(self, stages: list[Stage], group: list[int]) -> None:
        if not group:
            return
        numbers = [argument for number in group for argument in self.nodes[number].arguments]
        examples = [tensor for number in group for tensor in self.calls[self.nodes[number].detail].arguments]
        arguments = iter(self._piece(stages, numbers, examples))
        for number in group:
            index = self.nodes[number].detail
            results = self._allocate(self.calls[index].results)
            stages.append(["call", index, [next(arguments) for _ in self.calls[index].arguments], results])
            for reader in self.readers[number]:
                which, slot = self.nodes[reader].detail
                self.place[reader] = results[which], slot

    def _iteration(self, stages: list[Stage], number: int) -> None:
        carried, following, scope, budget = self.nodes[number].iteration_parts()
        offsets = self.graph.offsets(carried[:-1])
        examples = [self._example(self.nodes[carried[0]].kind, offsets[-1]), self._example(MASK, 1)]
        value, done = self._piece(stages, [self.nodes[item].arguments[0] for item in carried], examples)
        self.place |= {item: (value, slot) for slot, item in zip(offsets, carried, strict=True)} | {
            carried[-1]: (done, 0)
        }
        body = self._block(scope)
        stages.append(["iteration", [body, budget], self._piece(body, following, examples), [value, done]])
        for reader in self.readers[number]:
            self.place[reader] = self.place[self.nodes[reader].arguments[1]]

    def _piece(self, stages: list[Stage], outputs: Sequence[int], examples: list[Tensor]) -> list[int]:
        """Add a piece that computes some nodes into new registers, and return those."""
        registers = self._allocate(examples)
        piece = _Piece(["piece", None, [], list(registers)], list(outputs))
        piece.members, piece.takes = self._walk(outputs)
        for number in piece.takes:
            if number not in self.place and number not in self.owner:
                self.owner[number] = self.owner[self.nodes[number].arguments[0]]
                self.owner[number].members.append(number)
        self.owner |= {number: piece for number in piece.members if self._is_handed_on(number)}
        self.pieces.append(piece)
        stages.append(piece.stage)
        return registers

    def _is_handed_on(self, number: int) -> bool:
        is_wide = self.graph.lengths[number] > self.graph.wide and self.graph.is_computed(number)
        return not is_wide and self.nodes[number].op not in _COPIED

    def _walk(self, outputs: Sequence[int]) -> tuple[list[int], set[int]]:
        """The nodes behind `outputs` that no earlier stage has, and those of earlier stages that they read."""
        members, takes, seen = [], set(), set(outputs)
        stack = list(seen)
        while stack:
            number = stack.pop()
            op, _, arguments, _ = self.nodes[number]
            if number in self.place or number in self.owner or (op in _ATTACHED and arguments[0] in self.owner):
                takes.add(number)
                continue
            members.append(number)
            for argument in arguments:
                if argument not in seen:
                    seen.add(argument)
                    stack.append(argument)
        return members, takes

    def _hand_on(self) -> None:
        """Give each piece a further output to each kind of value that later pieces take from it."""
        wanted = {number for piece in self.pieces for number in piece.takes} - self.place.keys()
        for piece in self.pieces:
            bundles: dict[str, list[int]] = defaultdict(list)
            for number in sorted(
                number for number in wanted.intersection(piece.members) if self.owner.get(number) is piece
            ):
                bundles[self.nodes[number].kind].append(number)
            for kind, numbers in bundles.items():
                *offsets, width = self.graph.offsets(numbers)
                (register,) = self._allocate([self._example(kind, width)])
                piece.stage[3].append(register)
                piece.outputs += numbers
                self.place |= {number: (register, slot) for slot, number in zip(offsets, numbers, strict=True)}

    def _trace_of(self, piece: _Piece) -> Trace:
        reads = piece.stage[2] = sorted({self.place[number][0] for number in piece.takes}) or [0]
        starts, start = {}, 0
        for register in reads:
            starts[register], start = start, start + self.registers[register].numel()
        graph, renumbered = Graph(self.graph.dtype, wide=self.graph.wide), dict[int, int]()
        graph.tables = self.graph.tables
        for number in sorted([*piece.takes, *piece.members]):
            (op, kind, arguments, detail), length = self.nodes[number], self.graph.lengths[number]
            if number in piece.takes:
                register, slot = self.place[number]
                renumbered[number] = graph.add("input", kind, (), starts[register] + slot, length)
            elif op == "constant":
                renumbered[number] = graph.constant(detail, kind)
            else:
                renumbered[number] = graph.add(op, kind, tuple(renumbered[item] for item in arguments), detail, length)
        return self.traced._replace(
            graph=graph,
            inputs=[self.registers[register] for register in reads],
            result=tuple(self.registers[register] for register in piece.stage[3]),
            outputs=[renumbered[number] for number in piece.outputs],
        )

    def _allocate(self, examples: list[Tensor]) -> list[int]:
        self.registers += examples
        return list(range(len(self.registers) - len(examples), len(self.registers)))

    def _example(self, kind: str, width: int) -> Tensor:
        dtype = {REAL: self.traced.dtype, INTEGER: torch.int32, MASK: torch.bool}[kind]
        return self.traced.inputs[0].new_empty(1, width, dtype=dtype)


def _kind(tensor: Tensor) -> str:
    return REAL if tensor.is_floating_point() else MASK if tensor.dtype == torch.bool else INTEGER
