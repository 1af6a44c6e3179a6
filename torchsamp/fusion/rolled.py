"""Prints a long step as a few short C++ functions, and a table that says which to call on what.

A long step repeats itself: every pair of particles takes the same operations, on other values. So it is cut
into pieces, which read and write memory through the table, and pieces with the same text share one function.
The code then stays in the processor's caches, and takes no longer to compile for more particles.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator

from torchsamp.fusion.cpp import PARAMETERS, definition, literal, output_slots
from torchsamp.fusion.graph import INTEGER, MASK, Unsupported
from torchsamp.fusion.schedule import LEAVES
from torchsamp.fusion.trace import Trace

#: The operations in a piece.
SHORTEST, LONGEST = 48, 200
#: A constant with fewer uses goes into the table, so that pieces which differ only in it share a function.
COMMON = 64
#: Of all the functions together. More would take minutes to compile.
MOST_LINES = 250_000


class Rolled:
    def __init__(self, traced: Trace, order: dict[int, list[int]]) -> None:
        self.nodes, self.order, self.stores = traced.graph.nodes, order, output_slots(traced)
        self.stream: list[int] = []  # all nodes, with each loop's body in place and before the loop's own node
        self.bodies: dict[int, int] = {}  # where in the stream each starts and ends
        self._unfold(order[0])
        self.stream += sorted(number for number in self.stores if self.nodes[number].op in LEAVES)
        self.uses = Counter(itertools.chain.from_iterable(self.nodes[number].arguments for number in self.stream))
        self.last_read = self._last_reads()

        self.functions: dict[str, int] = {}
        self.table: list[int] = []  # for each piece: its function, and then that function's operands
        self.constants: dict[float, int] = {}
        self.slot: dict[int, int] = {}  # where a value waits for a later piece
        self.free: list[int] = []
        self.slots = 0

    def _unfold(self, numbers: list[int]) -> None:
        entries = defaultdict(list)
        for number in numbers:
            if self.nodes[number].op == "entry":
                entries[self.nodes[number].arguments[0]].append(number)
        for number in numbers:
            node = self.nodes[number]
            if node.op == "loop":
                carried, _, scope, _ = node.loop_parts()
                self.stream += carried
                start = len(self.stream)
                self._unfold(self.order[scope])
                self.bodies[start] = len(self.stream) + 1
            if node.op not in ("carried", "entry"):
                self.stream += [number, *entries.get(number, ())]

    def _last_reads(self) -> dict[int, int]:
        """What a loop takes from outside is read until the loop ends."""
        last = {value: place for place, number in enumerate(self.stream) for value in self._reads(number)}
        for start, end in self.bodies.items():
            body = self.stream[start:end]
            for value in {value for number in body for value in self._reads(number)} - set(body):
                last[value] = max(last[value], end - 1)
        return last

    def _reads(self, number: int) -> tuple[int, ...]:
        node = self.nodes[number]
        return node.arguments[1:] if node.op == "final" else node.arguments

    def __iter__(self) -> Iterator[str]:
        ends = Counter(place for value, place in self.last_read.items() if self.nodes[value].op not in LEAVES)
        changes = ((number in self.last_read) - ends[place] for place, number in enumerate(self.stream))
        alive = [0, *itertools.accumulate(changes)]
        calls = []
        for start, end in itertools.pairwise([0, *itertools.chain(*self.bodies.items()), len(self.stream)]):
            first, loop = len(self.table), ""
            if self.bodies.get(start) == end:
                carried, _, _, budget = self.nodes[self.stream[end - 1]].loop_parts()
                loop = f"for (int sweep = 0; sweep < {budget} && !all(kept[{self.slot[carried[-1]]}].b); sweep++) "
            while start < end:
                self._add_piece(start, start := self._cut(start, end, alive))
            calls.append(f"{loop}play(FUNCTIONS, TABLE + {first}, TABLE + {len(self.table)}, in, out, shared, kept);")
        if sum(text.count("\n") for text in self.functions) > MOST_LINES:
            raise Unsupported(f"one replica's step has more than {MOST_LINES:,} operations that do not repeat")

        yield f"static const real CONSTANTS[] = {{{''.join(f'(real){literal(x)}, ' for x in self.constants)}0}};"
        for text, index in self.functions.items():
            yield f"static const int32_t* piece{index}(const int32_t* at, {PARAMETERS}, Slot* __restrict kept) {{"
            yield text + "}"
        yield f"static const Piece FUNCTIONS[] = {{{', '.join(f'piece{i}' for i in self.functions.values())}}};"
        yield f"static const int32_t TABLE[] = {{{','.join(map(str, self.table))}}};"
        yield f"static void step({PARAMETERS}) {{ static thread_local Slot kept[{self.slots + 1}];"
        yield from (*calls, "}")

    def _cut(self, start: int, end: int, alive: list[int]) -> int:
        """Where the fewest values are alive. That is between two repeats, and so at the same place in each."""
        if start + SHORTEST >= end:
            return end
        cut = min(range(start + SHORTEST, min(start + LONGEST, end) + 1), key=alive.__getitem__)
        while cut < end and self.nodes[self.stream[cut]].op == "entry":
            cut += 1
        return cut

    def _add_piece(self, start: int, end: int) -> None:
        """All its writes come last, so they can go to the slots that it has finished reading."""
        operands: list[int] = []
        names: dict[int, str] = {}
        lines: list[str] = []
        writes: list[str] = []

        def at(index: int) -> str:
            operands.append(index)
            return f"at[{len(operands) - 1}]"

        def name(number: int) -> str:
            if number not in names:
                op, kind, _, detail = self.nodes[number]
                if op == "constant" and (kind == MASK or self.uses[number] >= COMMON):
                    source = f"{kind.upper()}({literal(detail)})"
                elif op == "constant" and kind == INTEGER:
                    source = f"I({at(detail)})"
                elif op == "constant":
                    source = f"F(CONSTANTS[{at(self.constants.setdefault(detail, len(self.constants)))}])"
                elif op == "shared":
                    source = f"F(shared[{at(detail)}])"
                else:
                    source = f"in[{at(detail)}].{kind}" if op == "input" else f"kept[{at(self.slot[number])}].{kind}"
                names[number] = f"v{len(names)}"
                lines.append(f"v{kind} {names[number]} = {source};")
            return names[number]

        for number in self.stream[start:end]:
            node = self.nodes[number]
            if node.op == "loop":
                for item, new in zip(*node.loop_parts()[:2], strict=True):
                    writes.append(f"kept[{at(self.slot[item])}].{self.nodes[item].kind} = {name(new)};")
            elif node.op not in LEAVES:
                arguments = list(map(name, self._reads(number)))
                names[number] = f"v{len(names)}"
                lines.append(definition(self.nodes, number, names[number], arguments))
            for slot in self.stores.get(number, ()):
                writes.append(f"out[{at(slot)}].{node.kind} = {name(number)};")

        read = dict.fromkeys(value for number in self.stream[start:end] for value in self._reads(number))
        self.free += [self.slot.pop(value) for value in read if value in self.slot and self.last_read[value] < end]
        for number in self.stream[start:end]:
            if self.last_read.get(number, 0) >= end:
                self.slot[number] = self._free_slot()
                writes.append(f"kept[{at(self.slot[number])}].{self.nodes[number].kind} = {names[number]};")
        text = "\n".join([*lines, *writes, f"return at + {len(operands)};"])
        self.table += [self.functions.setdefault(text, len(self.functions)), *operands]

    def _free_slot(self) -> int:
        self.slots += not self.free
        return self.free.pop() if self.free else self.slots - 1
