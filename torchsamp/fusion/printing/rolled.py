"""Prints a long step as a few short C++ functions, and a table that says which to call on what.

A long step repeats itself: every pair of particles takes the same operations, on other values. So it is cut
into pieces, which read and write memory through the table, and pieces of the same form share one function.
The code then stays in the processor's caches, and takes no longer to compile for more particles.
Only one piece of each form is ever printed. All the rest is done on arrays, since there may be millions of nodes.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray

from torchsamp.fusion.graph import INTEGER, LONG, MASK, REAL, Node
from torchsamp.fusion.lowering.trace import Trace
from torchsamp.fusion.printing.cpp import STEP, Step, constant, definition, input_slots
from torchsamp.fusion.printing.schedule import LEAVES

Numbers = NDArray[np.int64]

#: The least and the most operations in a piece, in the order of trial. Shorter pieces repeat more, but run slower.
LENGTHS = ((48, 200), (24, 72), (12, 36), (6, 16), (3, 8))
#: A constant with fewer uses goes into the table, so that pieces which differ only in it share a function.
COMMON = 64
#: The operations in one function. NVRTC's time grows faster than the number of functions, and than their length.
GROUP = 256
#: The table counts memory in this part of a slot, which an x86 address can scale without a shift. See call.h.
SLOT_UNITS = 8
# Where a piece finds a value that it does not compute.
IN_MEMORY, IN_SHARED, IN_TABLE, IN_TEXT = range(4)
_KINDS = (REAL, INTEGER, LONG, MASK)
_PARAMETERS = "Slot* __restrict memory, const real* __restrict shared, const int* __restrict at, const int* end"


def rolled(traced: Trace, order: dict[int, list[int]], most_operations: int) -> Step:
    """While the distinct forms have more than `most_operations` together, the rarer ones are cut finer."""
    stream = _Stream(traced, order)
    pieces = _Pieces(stream, stream.cuts(stream.edges, np.ones(len(stream.edges) - 1, bool), *LENGTHS[0]))
    for lengths in LENGTHS[1:]:
        if pieces.distinct_operations > most_operations:
            pieces = _Pieces(stream, stream.cuts(pieces.cuts, pieces.rare(most_operations // 3), *lengths))
    return pieces.step()


class _Stream:
    """All operations in the order of their execution. An index into that order is a place.

    Values are numbered as the nodes are, and the outputs follow them as values of their own.
    """

    def __init__(self, traced: Trace, order: dict[int, list[int]]) -> None:
        self.nodes, self.order, self.dtype = traced.graph.nodes, order, traced.dtype
        self.inputs, self.outputs = input_slots(traced), len(traced.outputs)
        self.operations: list[Node] = []
        self.results: list[int] = []  # the value that each place computes, or −1
        self.assignments: list[tuple[int, int]] = []  # places whose result overwrites some other value
        self.glued: list[int] = []  # places that must be in one piece with the place before
        self.loops: dict[int, tuple[int, Node]] = {}  # by the start of each body: its end, and the loop
        self._unfold(order[0])

        self.size = len(self.nodes) + self.outputs + 1
        self.place = np.full(self.size, -1)
        self.place[self.results] = np.arange(len(self.results))
        for output, number in enumerate(traced.outputs, len(self.nodes)):
            if self.nodes[number].op in LEAVES:
                self._copy(number, onto=output)
            else:
                self.assignments.append((int(self.place[number]), output))

        forms: dict[tuple[object, ...], int] = defaultdict(itertools.count().__next__)
        self.form = np.array([forms[op, kind, detail] for op, kind, _, detail in self.operations])
        arguments = [operation.arguments for operation in self.operations]
        self.read = np.fromiter(itertools.chain.from_iterable(arguments), np.int64)
        self.reader = np.repeat(np.arange(len(arguments)), np.fromiter(map(len, arguments), np.int64))
        self.last_read = self._last_reads()
        self._describe_leaves()
        #: The places where a piece must start or end.
        self.edges = np.unique([0, len(self.results), *self.loops, *(end for end, _ in self.loops.values())])

    def _unfold(self, numbers: list[int]) -> None:
        nodes, entries = self.nodes, defaultdict(list)
        special = {"loop", "product", "entry", "carried", "final"}
        marks = [index for index, number in enumerate(numbers) if nodes[number].op in special]
        for number in (numbers[mark] for mark in marks if nodes[numbers[mark]].op == "entry"):
            entries[nodes[number].arguments[0]].append(number)
        for before, mark in itertools.pairwise([-1, *marks, len(numbers)]):
            self._append(numbers[before + 1 : mark])
            for number in numbers[mark : mark + 1]:
                if nodes[number].op == "loop":
                    self._unfold_loop(nodes[number])
                elif nodes[number].op == "final":
                    self._copy(nodes[number].arguments[1], result=number)
                elif nodes[number].op == "product":
                    self.glued += range(len(self.results) + 1, len(self.results) + 1 + len(entries[number]))
                    self._append([number, *entries[number]])

    def _unfold_loop(self, loop: Node) -> None:
        carried, following, scope, _ = loop.loop_parts()
        for item in carried:
            self._copy(self.nodes[item].arguments[0], result=item)
        start = len(self.results)
        self._unfold(self.order[scope])
        self.glued += range(len(self.results) + 1, len(self.results) + len(carried))  # all change at once
        for item, new in zip(carried, following, strict=True):
            self._copy(new, onto=item)
        self.loops[start] = len(self.results), loop

    def _append(self, numbers: list[int]) -> None:
        self.results += numbers
        self.operations += map(self.nodes.__getitem__, numbers)

    def _copy(self, number: int, result: int = -1, onto: int | None = None) -> None:
        if onto is not None:
            self.assignments.append((len(self.results), onto))
        self.results.append(result)
        self.operations.append(Node("copy", self.nodes[number].kind, (number,)))

    def _last_reads(self) -> Numbers:
        """What a loop takes from outside is read until the loop has ended."""
        last = np.full(self.size, -1)
        np.maximum.at(last, self.read, self.reader)
        for start, (end, loop) in self.loops.items():
            read = np.append(self.read[slice(*np.searchsorted(self.reader, [start, end]))], loop.loop_parts()[0])
            outside = read[self.place[read] < start]
            last[outside] = np.maximum(last[outside], end)
        return last

    def _describe_leaves(self) -> None:
        """Where each is found, and the words that stand for it in the table. A float64 takes two."""
        self.home, self.words = np.full(self.size, IN_MEMORY), np.zeros((self.size, 2), np.int32)
        self.width = np.ones(self.size, np.int64)
        uses = np.bincount(self.read, minlength=self.size)
        self.tag = np.zeros(self.size, np.int64)  # all of a value that shows in the text which reads it
        self.tag[self.results] = [_KINDS.index(operation.kind) for operation in self.operations]
        real = np.float64 if self.dtype == torch.float64 else np.float32
        for number in np.flatnonzero((uses > 0) & (self.place < 0)).tolist():
            op, kind, _, detail = self.nodes[number]
            self.tag[number] = _KINDS.index(kind)
            if op == "input":
                self.words[number, 0] = detail * SLOT_UNITS
            elif op == "shared":
                self.home[number], self.words[number, 0] = IN_SHARED, detail
            elif kind in (MASK, LONG) or uses[number] >= COMMON:
                self.home[number], self.width[number], self.tag[number] = IN_TEXT, 0, number
            else:
                with np.errstate(over="ignore"):
                    words = np.array([detail], real if kind == REAL else np.int32).view(np.int32)
                self.home[number], self.width[number], self.words[number, : len(words)] = IN_TABLE, len(words), words
        self.tag = self.tag * (IN_TEXT + 1) + self.home
        self.words[len(self.nodes) : -1, 0] = (self.inputs + np.arange(self.outputs)) * SLOT_UNITS

    def cuts(self, before: Numbers, redo: NDArray[np.bool_], shortest: int, longest: int) -> Numbers:
        """The cuts `before`, with each run of the pieces that are marked in `redo` cut anew.

        A cut goes where the fewest values are alive. That is between two repeats, and so at the same place in each.
        """
        count = len(self.operations)
        kept = (self.place >= 0) & (self.last_read >= 0)
        born, dead = (np.bincount(places[kept] + 1, minlength=count + 2) for places in (self.place, self.last_read))
        alive = np.cumsum(born - dead)
        alive[self.glued] = forbidden = count + 1
        cuts = [0]
        whole = set(before[:-1][~redo].tolist())
        for end in np.union1d(self.edges, [before[:-1][~redo], before[1:][~redo]]).tolist():
            while cuts[-1] + shortest < end and cuts[-1] not in whole:
                first = cuts[-1] + shortest
                cut = first + int(alive[first : min(cuts[-1] + longest, end) + 1].argmin())
                while alive[cut] == forbidden:
                    cut += 1
                cuts.append(cut)
            if cuts[-1] < end:
                cuts.append(end)
        return np.array(cuts)


class _Pieces:
    """A stream cut at `cuts`. A piece's operands are the values that it reads, and then those that it writes."""

    def __init__(self, stream: _Stream, cuts: Numbers) -> None:
        self.stream, self.cuts = stream, cuts
        count = len(cuts) - 1
        self.piece = np.append(np.repeat(np.arange(count), np.diff(cuts)), count)  # of each place

        # Each read names a place in its own piece, as a negative number, or else an operand and what that is.
        reader, origin = self.piece[stream.reader], stream.place[stream.read]
        outer = origin < cuts[reader]
        keys = reader[outer] * stream.size + stream.read[outer]
        distinct, first, which = np.unique(keys, return_index=True, return_inverse=True)
        by_first_use = first.argsort()
        self.read_by, self.read = np.divmod(distinct[by_first_use], stream.size)
        operand = by_first_use.argsort()[which] - np.searchsorted(self.read_by, reader[outer])
        references = cuts[reader] - origin - 1
        references[outer] = operand << 32 | stream.tag[stream.read[outer]]

        computed = np.flatnonzero((stream.place >= 0) & (stream.last_read >= 0))
        self.kept = computed[self.piece[stream.last_read[computed]] > self.piece[stream.place[computed]]]
        self.kept = self.kept[stream.place[self.kept].argsort()]
        assignments = np.array(stream.assignments, np.int64).reshape(-1, 2)
        writes = np.concatenate([np.stack([stream.place[self.kept], self.kept], 1), assignments])
        self.writer, self.written = writes[writes[:, 0].argsort(kind="stable")].T

        shapes = (
            _split(stream.form, cuts),
            _split(references, np.searchsorted(stream.reader, cuts)),
            _split(self.writer - cuts[self.piece[self.writer]], np.searchsorted(self.writer, cuts)),
        )
        forms: dict[tuple[bytes, ...], int] = defaultdict(itertools.count().__next__)
        self.function = np.array([forms[shape] for shape in zip(*shapes, strict=True)])
        self.examples = np.unique(self.function, return_index=True)[1]
        self.distinct_operations = int(np.diff(cuts)[self.examples].sum())

    def rare(self, most_operations: int) -> NDArray[np.bool_]:
        """Which pieces are not of the commonest forms, as many of those as `most_operations` allows."""
        uses = np.bincount(self.function)
        common_first = (-uses).argsort(kind="stable")
        beyond = np.diff(self.cuts)[self.examples][common_first].cumsum() > most_operations
        return (beyond[common_first.argsort()] | (uses == 1))[self.function]

    def step(self) -> Step:
        stream, words = self.stream, self.stream.words
        slots = self._allocate()
        groups = np.diff(self.cuts)[self.examples].cumsum() // GROUP
        labels = groups * GROUP + np.arange(len(groups)) - np.searchsorted(groups, groups)
        table, starts = self._table(labels)
        lines = list(self._players(labels.tolist(), table, starts))
        lines.append(STEP + " {")
        for start, end in itertools.pairwise(stream.edges.tolist()):
            if start in stream.loops:
                carried, _, _, budget = stream.loops[start][1].loop_parts()
                done = f"memory[{words[carried[-1], 0] // SLOT_UNITS}].b"
                lines.append(f"NO_UNROLL for (int sweep = 0; sweep < {budget} && !all({done}); sweep++)")
            first, last = starts[self.piece[[start, end]]]
            lines.append(f"play(memory, shared, table + {first}, table + {last});")
        return Step([*lines, "if (LOOPED) hand_over(memory); }"], slots, table)

    def _players(self, labels: list[int], table: NDArray[np.int32], starts: Numbers) -> Iterator[str]:
        """A function to each group of forms. It plays pieces until one is another group's, and returns where it is."""
        calls, uses = [], np.bincount(self.function)
        forms = zip(labels, self.examples.tolist(), uses, strict=True)
        for group, members in itertools.groupby(forms, lambda form: form[0] // GROUP):
            yield f"PIECE const int* group{group}({_PARAMETERS}) {{ while (at < end) switch (*at) {{"
            for label, piece, count in members:
                words = table[starts[piece] : starts[piece + 1]].tolist()
                yield f"case {label}: {{"
                yield from self._text(piece, words if count == 1 else None)
                yield f"at += {len(words)}; break; }}"
            yield "default: return at; } return at; }"
            calls.append(f"case {group}: at = group{group}(memory, shared, at, end); break;")
        yield from (f"PIECE void play({_PARAMETERS}) {{ while (at < end) switch (*at / {GROUP}) {{", *calls, "} }")

    def _allocate(self) -> int:
        """Give each kept value a slot. A piece writes last, so it can reuse the slots that it has finished reading."""
        stream = self.stream
        births, deaths = self.piece[stream.place[self.kept]], self.piece[stream.last_read[self.kept]]
        by_death = deaths.argsort(kind="stable")
        dead_by_then, dying = np.searchsorted(deaths[by_death], births, "right").tolist(), by_death.tolist()
        chosen: list[int] = []
        free: list[int] = []
        slots, buried = stream.inputs + stream.outputs, 0
        for dead in dead_by_then:
            free += map(chosen.__getitem__, dying[buried:dead])
            buried = dead
            slots += not free
            chosen.append(free.pop() if free else slots - 1)
        stream.words[self.kept, 0] = np.array(chosen, np.int32) * SLOT_UNITS
        return slots

    def _table(self, labels: Numbers) -> tuple[NDArray[np.int32], Numbers]:
        """For each piece, its form's label and then its operands. Also where each piece starts."""
        stream, count = self.stream, len(self.function)
        values = np.concatenate([self.read, self.written])
        owner = np.concatenate([np.arange(count), self.read_by, self.piece[self.writer]])
        words = np.concatenate([np.stack([labels[self.function]] * 2, 1), stream.words[values]])
        width = np.concatenate([np.ones(count, np.int64), stream.width[values]])
        order = owner.argsort(kind="stable")
        lengths = np.bincount(owner, width).astype(np.int64)
        return words[order][np.arange(2) < width[order, None]].astype(np.int32), np.append(0, lengths.cumsum())

    def _text(self, piece: int, words: list[int] | None) -> Iterator[str]:
        """A piece that has no like is given its `words`, and reads no table."""
        stream, (start, end) = self.stream, self.cuts[piece : piece + 2].tolist()
        names: dict[int, str] = {}
        word = 1
        for place, operation in enumerate(stream.operations[start:end], start):
            for number in operation.arguments:
                if number not in names:
                    names[number], node = f"x{len(names)}", stream.nodes[number]
                    yield f"v{node.kind} {names[number]} = {_operand(node, stream.home[number], word, words)};"
                    word += stream.width[number]
            name, arguments = f"v{place - start}", [names[number] for number in operation.arguments]
            names[stream.results[place]] = name
            if operation.op == "copy":
                yield f"v{operation.kind} {name} = {arguments[0]};"
            else:
                yield definition(stream.nodes, operation, name, arguments)
        for index, place in enumerate(self.writer[slice(*np.searchsorted(self.writer, [start, end]))].tolist(), word):
            yield f"{_slot(index, words)}.{stream.operations[place].kind} = v{place - start};"


def _operand(node: Node, home: int, word: int, words: list[int] | None) -> str:
    if home == IN_MEMORY:
        return f"{_slot(word, words)}.{node.kind}"
    if home == IN_SHARED:
        return f"F(shared[{node.detail if words else f'at[{word}]'}])"
    if home == IN_TEXT or words:
        return constant(node)
    return f"F(real_at(at + {word}))" if node.kind == REAL else f"I(at[{word}])"


def _slot(word: int, words: list[int] | None) -> str:
    return f"memory[{words[word] // SLOT_UNITS}]" if words else f"SLOT(at[{word}])"


def _split(numbers: Numbers, edges: Numbers) -> list[bytes]:
    data = numbers.tobytes()
    return [data[start:end] for start, end in itertools.pairwise((edges * numbers.itemsize).tolist())]
