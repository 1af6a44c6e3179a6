"""Gathers the arrays of a graph into as few loops as their dependences allow.

An entry of an array can be gathered only once the loop that stores it has ended, and the same holds for a reduction.
A node's level counts such ends on its way from the inputs, and arrays of one level and one length share a loop.
What remains is an outline: a graph of scalars, in which each loop is one node.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchsamp.fusion.graph import IN_MEMORY, MASK, Graph, Node
from torchsamp.fusion.lowering.trace import Trace

#: The operations from which an entry of a wide array is better stored than computed again.
MIN_KEPT_WORK = 24
MAX_SHARED = 2**14  # entries that a loop takes over from earlier ones; more would leave the cache meanwhile


class Update(NamedTuple):
    """One argument of a reduction."""

    target: int
    value: int
    table: int
    factor: float


@dataclass(eq=False)
class Loop:
    """Its numbers are those of the graph with arrays."""

    level: int
    scope: int  #: the solver's iteration that it is in, or 0
    length: int
    stores: dict[int, int] = field(default_factory=dict)  #: the value that each array in memory is given
    updates: list[Update] = field(default_factory=list)
    body: list[int] = field(default_factory=list)  #: what it computes or gathers, in order
    loads: list[int] = field(default_factory=list)  #: the arrays that it reads at its own index
    sources: list[int] = field(default_factory=list)  #: the arrays that it gathers from
    scalars: list[int] = field(default_factory=list)  #: its operands, and then the scalars that it gathers from
    operands: int = 0


class Outline(NamedTuple):
    nodes: list[Node]
    outputs: dict[int, int]  #: the node of each scalar output, by its offset among the outputs
    last: list[int]  #: the loops that store the other outputs
    loops: list[Loop]


def outline(traced: Trace, looped: bool, most_kept: int) -> Outline:
    """With `looped`, the outputs overwrite the leading inputs. A wide array of up to `most_kept` may be stored."""
    graph = traced.graph
    if not any(graph.lengths):
        return Outline(graph.nodes, dict(enumerate(traced.outputs)), [], [])
    return _Outliner(traced, looped, most_kept).outline()


def home(graph: Graph, number: int) -> int:
    """The array whose memory holds this one."""
    op, _, arguments, _ = graph.nodes[number]
    return arguments[1] if op == "final" else number


class _Outliner:
    def __init__(self, traced: Trace, looped: bool, most_kept: int) -> None:
        self.graph, self.nodes, self.lengths = traced.graph, traced.graph.nodes, traced.graph.lengths
        self.live = sorted(self.graph.reachable(traced.outputs))
        self.level: dict[int, int] = {}
        self.scope: dict[int, int] = {}
        self.loops: dict[tuple[int, int, int], Loop] = {}
        self.stored: dict[int, Loop] = {}
        self.closing: dict[int, list[Loop]] = defaultdict(list)  # of each scope, the loops that overwrite its state
        for number in self.live:
            self._place(number)
        *offsets, end = self.graph.offsets(traced.outputs)
        self.outputs = {at: n for at, n in zip(offsets, traced.outputs, strict=True) if not self.lengths[n]}
        inputs = {self.nodes[n].detail: n for n in self.live if self.nodes[n].op == "input" and self.lengths[n]}
        stores = {
            self.graph.add("output", self.nodes[n].kind, (), at, self.lengths[n]): n
            for at, n in zip(offsets, traced.outputs, strict=True)
            if self.lengths[n] and not (looped and inputs.get(at) == n)
        }
        overwritten = {n for slot, n in inputs.items() if looped and slot < end}
        self._close(max(self.level.values()) + 1, 0, stores, overwritten)
        for loop in self.loops.values():
            if self.graph.wide < loop.length and self.graph.count(loop.length) <= most_kept:
                self._keep_costly(loop)
        self._share_out()

    def _place(self, number: int) -> None:
        op, _, arguments, detail = self.nodes[number]
        scope = 0 if op in ("iteration", "final") else max(map(self.scope.__getitem__, arguments), default=0)
        level = max(map(self.level.__getitem__, arguments), default=0)
        if op in ("gather", "element"):
            for source in filter(self.lengths.__getitem__, arguments):
                level = max(level, self.level[source] + self._keep(source))
        elif op == "reduce":
            for value, table, factor in zip(arguments, detail.tables, detail.factors, strict=True):
                loop = self._loop(self.level[value], scope, self.lengths[value])
                loop.updates.append(Update(number, value, table, factor))
        elif op == "carried":
            scope = detail[0]
            if self.lengths[number]:
                self._loop(level, 0, self.lengths[number]).stores[number] = arguments[0]
        elif op == "iteration":
            carried, following, inner, _ = self.nodes[number].iteration_parts()
            stores = {item: new for item, new in zip(carried, following, strict=True) if self.lengths[item]}
            self._close(level + 1, inner, stores, set(stores))
        elif scope and self.lengths[number]:  # what a solver does not change is computed before it
            for argument in arguments:
                if not self.scope[argument] and self._is_narrow(argument):
                    self._keep(argument)
        self.scope[number], self.level[number] = scope, level + (op in ("reduce", "carried", "iteration", "final"))

    def _loop(self, level: int, scope: int, length: int) -> Loop:
        return self.loops.setdefault((level, scope, length), Loop(level, scope, length))

    def _is_narrow(self, number: int) -> bool:
        return self.graph.is_computed(number) and self.lengths[number] <= self.graph.wide

    def _keep(self, number: int, loop: Loop | None = None) -> bool:
        """See that an array is in memory, and tell whether a loop has to put it there."""
        if self.nodes[number].op in IN_MEMORY:
            return False
        if number not in self.stored:
            self.stored[number] = loop or self._loop(self.level[number], self.scope[number], self.lengths[number])
            self.stored[number].stores[number] = number
        return True

    def _close(self, level: int, scope: int, stores: dict[int, int], overwritten: set[int]) -> None:
        """The last loops of a scope store in place, so what they would gather from the old values is stored first."""
        for target, value in stores.items():
            loop = self._loop(level, scope, self.lengths[value])
            loop.stores[target] = value
            if loop not in self.closing[scope]:
                self.closing[scope].append(loop)
        waiting, seen = list(stores.values()), set()
        while waiting:
            if (number := waiting.pop()) not in seen and number not in self.stored:
                seen.add(number)
                op, _, arguments, _ = self.nodes[number]
                if op == "gather" and overwritten.intersection(arguments):
                    self._keep(number)
                elif self.graph.is_computed(number):
                    waiting += arguments

    def _keep_costly(self, loop: Loop) -> None:
        """What an earlier loop over the same pairs can compute is left to it, if that spares this one much."""
        body = self._computed(self._roots(loop))
        ready = {a for n in body if self.level[n] == loop.level for a in self.nodes[n].arguments if a in body}
        for number in sorted(ready):
            earlier = self.loops.get((self.level[number], loop.scope, loop.length), loop)
            if earlier is not loop and len(self._computed([number])) >= MIN_KEPT_WORK:
                self._keep(number, earlier)

    def _computed(self, waiting: list[int]) -> set[int]:
        """These arrays and all that a loop would have to compute for them, apart from a matrix product."""
        found = set[int]()
        while waiting:
            op, _, arguments, _ = self.nodes[number := waiting.pop()]
            if self.graph.is_computed(number) and op != "entry" and not (number in found or number in self.stored):
                found.add(number)
                waiting += arguments
        return found

    def _share_out(self) -> None:
        """The first loop that needs a narrow array computes it, and stores it if a later one needs it too.

        Arrays that would overflow the cache together, and cost little each, are computed again instead.
        """
        first: dict[tuple[int, int], Loop] = {}
        for key in sorted(self.loops):
            loop, seen, shared = self.loops[key], set(), dict[int, Loop]()
            waiting = self._roots(loop)
            while waiting:
                number = waiting.pop()
                if number in seen or not self.graph.is_computed(number) or self.stored.get(number, loop) is not loop:
                    continue
                seen.add(number)
                op, _, arguments, _ = self.nodes[number]
                whole = arguments[0] if op == "entry" else number  # a product gives all its entries at once
                owner = first.setdefault((loop.scope, whole), loop) if self._is_narrow(number) else loop
                if owner is loop or number in self.stored:
                    waiting += arguments
                else:
                    shared[number] = owner
            again = self._computed(list(shared)) if len(shared) * self.graph.count(loop.length) > MAX_SHARED else None
            if again is not None and len(again) < MIN_KEPT_WORK * len(shared):
                needed = {*shared, *(argument for number in again for argument in self.nodes[number].arguments)}
                products = (number for number in sorted(needed) if self.nodes[number].op == "entry")
                shared = {number: first[loop.scope, self.nodes[number].arguments[0]] for number in products}
            for number, owner in shared.items():
                self._keep(number, owner)
        for loop in self.loops.values():
            self._fill(loop)

    def _roots(self, loop: Loop) -> list[int]:
        return [*loop.stores.values(), *(update.value for update in loop.updates)]

    def _fill(self, loop: Loop) -> None:
        """Depth first, so that a value is computed just before its first use."""
        operands, gathered, seen = dict[int, None](), dict[int, None](), set()
        waiting = [(number, False) for number in reversed(self._roots(loop))]
        while waiting:
            number, is_ready = waiting.pop()
            op, _, arguments, _ = self.nodes[number]
            if is_ready:
                loop.body.append(number)
            elif number in seen or op == "constant":
                continue
            elif not self.lengths[number]:
                operands[number] = None
            elif op in IN_MEMORY or self.stored.get(number, loop) is not loop:
                loop.loads.append(number)
            elif op == "gather":
                loop.body.append(number)
                gathered |= dict.fromkeys(arguments)
            else:
                waiting += [(number, True), *((argument, False) for argument in reversed(arguments))]
            seen.add(number)
        loop.sources = [number for number in gathered if self.lengths[number]]
        loop.scalars = [*operands, *(number for number in gathered if not self.lengths[number])]
        loop.operands = len(operands)

    def outline(self) -> Outline:
        nodes: list[Node] = []
        new: dict[int | Loop, int] = {}
        writers: dict[int, list[int]] = defaultdict(list)  # the nodes after which an array can be read
        readers: dict[int, list[int]] = defaultdict(list)  # in each scope, all that must precede its closing loops

        def after(arrays: Iterable[int]) -> list[int]:
            found = []
            for array in arrays:
                op, _, arguments, _ = self.nodes[array]
                found += [new[arguments[0]]] if op == "final" else writers[array]
            return found

        scalars = [number for number in self.live if not self.lengths[number]]
        # Within a level come the scalars, then the loops, and then a solve that waits for both.
        items: list[tuple[int, int, Any, int | Loop]] = [(key[0], 1, key, loop) for key, loop in self.loops.items()]
        items += [(self.level[n], 2 * (self.nodes[n].op == "iteration"), n, n) for n in scalars]
        for _, _, _, item in sorted(items):
            new[item] = place = len(nodes)
            if isinstance(item, Loop):
                is_last = item in self.closing[item.scope]
                needs = [*map(new.__getitem__, item.scalars), *after(item.loads + item.sources)]
                nodes.append(Node("loop", MASK, (*needs, *readers[item.scope] * is_last), (item.scope, item)))
                if not is_last:
                    readers[item.scope].append(place)
                    for target in {*item.stores, *(update.target for update in item.updates)}:
                        writers[target].append(place)
                continue
            op, kind, arguments, detail = self.nodes[item]
            if op == "element":
                nodes.append(Node(op, kind, tuple(after(arguments)), (self.scope[item], arguments[0], detail)))
                readers[self.scope[item]].append(place)
            elif op == "iteration":
                carried, following, scope, _ = self.nodes[item].iteration_parts()
                pairs = [(new[a], new[b]) for a, b in zip(carried, following, strict=True) if not self.lengths[a]]
                old, fresh = map(list, zip(*pairs, strict=True))
                ends = [*after(filter(self.lengths.__getitem__, carried)), *map(new.__getitem__, self.closing[scope])]
                nodes.append(Node("after", MASK, (*ends, fresh.pop())))
                new[item] = place + 1
                nodes.append(Node(op, kind, (*old, *fresh, place), detail))
                readers[0].append(place + 1)
            else:
                nodes.append(Node(op, kind, tuple(map(new.__getitem__, arguments)), detail))
        outputs = {offset: new[number] for offset, number in self.outputs.items()}
        return Outline(nodes, outputs, list(map(new.__getitem__, self.closing[0])), list(self.loops.values()))
