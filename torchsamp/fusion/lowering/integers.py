"""Makes the nodes of integers and of masks.

PyTorch counts and indexes in 64 bits, which vectors and GPUs do slowly. So each node has bounds, and a 64-bit
value is held in 32 bits wherever they show that it fits.
"""

import operator
from collections.abc import Callable

from torchsamp.fusion.graph import BITS, INTEGER, LONG, MASK, Graph

Bounds = tuple[int, int]
_RANGES: dict[str, Bounds] = {kind: (-(1 << (bits - 1)), (1 << (bits - 1)) - 1) for kind, bits in BITS.items()}
_FOLDS: dict[str, Callable[[int, int], int]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": lambda a, b: abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1),
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "shift": operator.rshift,
}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "and": -1, "or": 0, "xor": 0, "shift": 0}
_COMMUTATIVE = {"add", "mul", "and", "or", "xor"}


class Integers:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.nodes, self.values = graph, graph.nodes, graph.values
        self.wide = False  #: whether the present operation has 64 bits
        self._bounds: dict[int, Bounds] = {}

    def bounds(self, number: int) -> Bounds:
        value = self.values[number]
        return (value, value) if value is not None else self._bounds.get(number) or _RANGES[self.nodes[number].kind]

    def constant(self, value: int, wide: bool = True) -> int:
        return self.graph.constant(value, LONG if wide and not _fits((value, value), INTEGER) else INTEGER)

    def resize(self, number: int, kind: str) -> int:
        op, source, arguments, _ = self.nodes[number]
        if source == kind:
            return number
        if op == "constant":
            return self.graph.constant(self.values[number], kind)
        if op == "cast" and self.nodes[arguments[0]].kind == kind == INTEGER:
            return arguments[0]
        return self.bounded(self.graph.add("cast", kind, (number,)), self.bounds(number))

    def arithmetic(self, op: str, a: int, b: int) -> int:
        """A divisor must not be 0 or −1, and a shift must be by less than the width."""
        if op in _COMMUTATIVE and (self.values[a] is not None, a) > (self.values[b] is not None, b):
            a, b = b, a  # a constant goes last
        first, second = self.values[a], self.values[b]
        if first is not None and second is not None:
            return self.constant(_FOLDS[op](first, second), self.wide)
        if second == _NEUTRAL[op]:
            return a
        if op == "and" and second and self.nodes[a][:2] == ("shift", INTEGER):
            bits = self.values[self.nodes[a].arguments[1]]
            if bits and second == (1 << (32 - bits)) - 1:
                return self.bounded(self.graph.add("logical_shift", INTEGER, self.nodes[a].arguments), (0, second))
        bounds = None
        if op in ("add", "sub", "mul"):
            corners = [_FOLDS[op](x, y) for x in self.bounds(a) for y in self.bounds(b)]
            bounds = min(corners), max(corners)
        overflows = (bounds and not _fits(bounds, INTEGER)) or (op == "shift" and self.bounds(b)[1] >= 32)
        kind = LONG if self.wide and overflows else self._kind(a, b)
        number = self.graph.add(op, kind, (self.resize(a, kind), self.resize(b, kind)))
        return self.bounded(number, bounds) if bounds else number

    def compare(self, op: str, a: int, b: int) -> int:
        (least, most), (low, high), kind = self.bounds(a), self.bounds(b), self._kind(a, b)
        always, never = {
            "lt": (most < low, least >= high),
            "le": (most <= low, least > high),
            "eq": (a == b or least == most == low == high, most < low or least > high),
        }[op]
        if always or never:
            return self.graph.constant(always, MASK)
        return self.graph.add(op, MASK, (self.resize(a, kind), self.resize(b, kind)))

    def where(self, mask: int, a: int, b: int) -> int:
        if self.values[mask] is not None or a == b:
            return a if self.values[mask] else b
        if self.nodes[a].kind == MASK:
            return self.logic("or", self.logic("and", mask, a), self.logic("and", self.invert(mask), b))
        kind, ends = self._kind(a, b), (*self.bounds(a), *self.bounds(b))
        number = self.graph.add("where", kind, (mask, self.resize(a, kind), self.resize(b, kind)))
        return self.bounded(number, (min(ends), max(ends)))

    def extreme(self, a: int, b: int, larger: bool) -> int:
        number = self.where(self.compare("lt", a, b) if larger else self.compare("lt", b, a), b, a)
        low, high = map(max if larger else min, self.bounds(a), self.bounds(b))
        return self.bounded(number, (low, high))

    def logic(self, op: str, a: int, b: int) -> int:
        """`and`, `or` or `xor` of two masks."""
        if self.values[a] is not None:
            a, b = b, a
        if (known := self.values[b]) is None:
            return a if a == b and op != "xor" else self.graph.add(op, MASK, (min(a, b), max(a, b)))
        if op == "xor":
            return self.invert(a) if known else a
        return a if known == (op == "and") else b

    def invert(self, a: int) -> int:
        op, kind, arguments, value = self.nodes[a]
        if op == "constant":
            return self.graph.constant(not value if kind == MASK else ~value, kind)
        return arguments[0] if op == "not" else self.graph.add("not", kind, (a,))

    def _kind(self, a: int, b: int) -> str:
        return LONG if LONG in (self.nodes[a].kind, self.nodes[b].kind) else INTEGER

    def bounded(self, number: int, bounds: Bounds) -> int:
        """Bounds that leave the kind's range say nothing, since the value then wraps round."""
        if _fits(bounds, self.nodes[number].kind):
            low, high = self.bounds(number)
            self._bounds[number] = max(low, bounds[0]), min(high, bounds[1])
        return number


def _fits(bounds: Bounds, kind: str) -> bool:
    return _RANGES[kind][0] <= bounds[0] and bounds[1] <= _RANGES[kind][1]
