"""A graph of scalar operations that simplifies itself as it is built."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

REAL, INTEGER, LONG, MASK = "f", "i", "l", "b"

_FOLDS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "abs": abs,
    "sqrt": math.sqrt,
    "exp": math.exp,
    "inverse": lambda x: 1 / x,
    "cast": lambda x: x,
}
_COMMUTATIVE = {"add", "mul", "eq", "and", "or", "xor"}


class Unsupported(Exception):
    """The function cannot be fused. The message says why."""


class Untraceable(Unsupported):
    """What the function does depends on its input's values, so no compiler can record it."""


class Node(NamedTuple):
    op: str
    kind: str
    arguments: tuple[int, ...]
    detail: Any = None

    def loop_parts(self) -> tuple[tuple[int, ...], tuple[int, ...], int, int]:
        """Of a loop: its carried values, the last being `done`; their successors; its number; its budget."""
        half, (scope, budget) = len(self.arguments) // 2, self.detail
        return self.arguments[:half], self.arguments[half:], scope, budget


class Matrix(NamedTuple):
    """Where the matrix of a product lies in the shared buffer."""

    start: int
    rows: int
    columns: int
    row_stride: int
    column_stride: int


class Graph:
    """Nodes are numbered in an order of evaluation, and equal nodes are one node.

    Node 0 is the real constant 0, so that an operation that pads with zeros can be run on node numbers.
    Zeros propagate, which is what confines a CV's derivatives to the coordinates that it reads.
    """

    def __init__(self, most_nodes: int) -> None:
        self.most_nodes = most_nodes
        self.nodes: list[Node] = []
        self.values: list[Any] = []  #: of each constant, and None for any other node
        self._numbers: dict[Node, int] = {}
        self.constant(0.0)
        self.table_start, self.table = 0, [0.0]

    def add(self, op: str, kind: str, arguments: tuple[int, ...] = (), detail: Any = None) -> int:
        node = Node(op, kind, arguments, detail)
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.expect(number + 1)
            self.nodes.append(node)
            self.values.append(detail if op == "constant" else None)
        return number

    def expect(self, nodes: int) -> None:
        if nodes > self.most_nodes:
            raise Unsupported(f"one replica's step has more than about {self.most_nodes:,} operations")

    def constant(self, value: Any, kind: str = REAL) -> int:
        if kind == INTEGER:
            return self.add("constant", kind, (), (int(value) + 2**31) % 2**32 - 2**31)
        return self.add("constant", kind, (), float(value) if kind == REAL else bool(value))

    def cast(self, number: int, kind: str) -> int:
        source = self.nodes[number].kind
        if source == kind:
            return number
        if self.values[number] is None and source == MASK:
            return self.apply("where", number, self.constant(1, kind), self.constant(0, kind))
        if self.values[number] is None and kind == MASK:
            return self.apply("not", self.apply("eq", number, self.constant(0, source)))
        return self.apply("cast", number, kind=kind)

    def apply(self, op: str, *arguments: int, kind: str | None = None) -> int:
        kind = kind or (MASK if op in ("lt", "le", "eq") else self.nodes[arguments[-1]].kind)
        values = list(map(self.values.__getitem__, arguments))
        if op in _COMMUTATIVE and (values[0] is not None, arguments[0]) > (values[1] is not None, arguments[1]):
            arguments, values = arguments[::-1], values[::-1]  # a constant goes last
        if None not in values and op in _FOLDS:
            try:
                return self.constant(_FOLDS[op](*values), kind)
            except (ArithmeticError, ValueError):
                pass  # the kernel will give the infinity or NaN
        simpler = self._simplify(op, kind, arguments, values)
        return self.add(op, kind, arguments) if simpler is None else simpler

    def _simplify(self, op: str, kind: str, arguments: tuple[int, ...], values: list[Any]) -> int | None:
        first, last = arguments[0], arguments[-1]
        if op == "mul":
            return self._simplify_product(kind, first, last)
        if op in ("add", "sub", "or", "xor") and values[1] == 0:
            return first
        if op == "sub" and values[0] == 0:
            return self.apply("neg", last)
        if op == "add" and first == last:
            return self.apply("mul", first, self.constant(2, kind))
        if op in ("add", "sub") and self.nodes[last].op == "neg":
            return self.apply("sub" if op == "add" else "add", first, self.nodes[last].arguments[0])
        if op == "add" and self.nodes[first].op == "neg":
            return self.apply("sub", last, self.nodes[first].arguments[0])
        # With signs moved outwards, the pairs (i, j) and (j, i) of a full matrix of distances become one.
        if op == "sub" and self.nodes[first].op == "neg":
            return self.apply("neg", self.apply("add", self.nodes[first].arguments[0], last))
        if op == "sub" and first > last and values == [None, None]:
            return self.apply("neg", self.apply("sub", last, first))
        if op in ("round", "abs") and self.nodes[first].op == "neg":
            plain = self.apply(op, self.nodes[first].arguments[0])
            return self.apply("neg", plain) if op == "round" else plain
        if op in ("neg", "not") and self.nodes[first].op == op:
            return self.nodes[first].arguments[0]
        if op == "not" and values[0] is not None:
            return self.constant(not values[0] if kind == MASK else ~values[0], kind)
        if op in ("and", "or") and kind == MASK and values[1] is not None:
            return first if values[1] == (op == "and") else last
        if op == "and" and self.nodes[first].op == "shift" and values[1] is not None:
            word, bits = self.nodes[first].arguments
            if self.values[bits] and values[1] == (1 << (32 - self.values[bits])) - 1:
                return self.add("logical_shift", kind, (word, bits))
        if op == "where" and (values[0] is not None or arguments[1] == last):
            return arguments[1] if values[0] else last
        return self._factor_out(op, arguments) if op in ("add", "sub", "where") and kind == REAL else None

    def _factor_out(self, op: str, arguments: tuple[int, ...]) -> int | None:
        """Terms with a common constant factor, or a masked term, are scaled once they have been summed."""
        (left, scale), (right, other) = map(self._factored, arguments[-2:])
        if (scale != other and (op != "where" or right)) or scale == 1 or not 1e-4 < abs(scale) < 1e4:
            return None
        return self.apply("mul", self.apply(op, *arguments[:-2], left, right), self.constant(scale))

    def _simplify_product(self, kind: str, first: int, second: int) -> int | None:
        factor = self.values[second]
        if factor in (0, 1):
            return first if factor else second
        if factor is not None and factor < 0 and kind == REAL:
            return self.apply("neg", self.apply("mul", first, self.constant(-factor)))
        if factor is not None:
            inner, scale = self._factored(first)
            return None if inner == first else self.apply("mul", inner, self.constant(scale * factor, kind))
        # Autograd leaves constant factors all along a chain of products. Moved outwards, they merge.
        (left, left_scale), (right, right_scale) = self._factored(first), self._factored(second)
        if (left, right) == (first, second) or not 1e-4 < abs(left_scale * right_scale) < 1e4:
            return None
        return self.apply("mul", self.apply("mul", left, right), self.constant(left_scale * right_scale, kind))

    def _factored(self, number: int) -> tuple[int, Any]:
        """A node as another node times a constant."""
        node = self.nodes[number]
        if node.op == "neg":
            inner, scale = self._factored(node.arguments[0])
            return inner, -scale
        if node.op == "mul" and (scale := self.values[node.arguments[1]]) is not None:
            return node.arguments[0], scale
        return number, 1

    def reachable(self, outputs: list[int]) -> set[int]:
        seen, stack = set(outputs), list(outputs)
        while stack:
            fresh = set(self.nodes[stack.pop()].arguments) - seen
            seen |= fresh
            stack.extend(fresh)
        return seen
