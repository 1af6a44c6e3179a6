"""The primitive operations: how each of them makes nodes. All others are written as these, by `decompositions`."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torchsamp.fusion.graph import INTEGER, LONG, MASK, REAL, Array, Care, Graph, Matrix
from torchsamp.fusion.lowering.integers import Integers
from torchsamp.fusion.lowering.reals import Reals

#: These only move entries about, so they run unchanged on the node numbers. Listed: the data arguments.
MOVES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys("clone cat stack index index_select gather take roll flip repeat triu tril".split(), (0,)),
    **dict.fromkeys("diag_embed select_backward slice_backward diagonal_backward".split(), (0,)),
    **dict.fromkeys("select_scatter slice_scatter diagonal_scatter".split(), (0, 1)),
}
#: Each reduction, and the elementwise operation that it folds.
REDUCTIONS = {"sum": "add", "prod": "mul", "amax": "maximum", "amin": "minimum", "any": "add", "all": "mul"}
#: A matrix with this many entries becomes a loop, not straight-line code.
LOOPED_MATRIX = 100
#: Whole numbers up to this are exact in either dtype, so a table of reals can hold them.
EXACT_INTEGERS = 2**24
Rule = Callable[..., int]


class Rules:
    """The operands are node numbers, or for reals the terms that `Reals` describes.

    Attributes:
        scalar: for each kind, the elementwise operations on operands that have been cast to it.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, self.integers = graph, Integers(graph)
        self.reals = reals = Reals(graph, self.integers)
        integers = self.integers
        functions = "abs sqrt exp expm1 log log1p sin cos tanh asin acos atan erf erfc lgamma floor round trunc"
        real: dict[str, Rule] = {
            **{name: getattr(reals, name) for name in ("add", "sub", "mul", "div", "neg")},
            **{name: partial(reals.function, name) for name in functions.split()},
            **{name: partial(reals.binary, name) for name in ("atan2", "fmod", "copysign")},
            "reciprocal": reals.inverse,
            "pow": reals.power,
            "polygamma": lambda order, a: graph.add("polygamma", REAL, (reals.plain(a),), int(graph.values[order])),
        }
        whole: dict[str, Rule] = {
            **{name: partial(integers.arithmetic, name) for name in ("add", "sub", "mul")},
            **{f"bitwise_{name}": partial(integers.arithmetic, name) for name in ("and", "or", "xor")},
            "bitwise_not": integers.invert,
            "quotient": partial(integers.arithmetic, "div"),
            "shift": partial(integers.arithmetic, "shift"),
        }
        for table, algebra in ((real, reals), (whole, integers)):
            table |= {name: partial(algebra.compare, name) for name in ("lt", "le", "eq")}
            table["maximum"], table["minimum"] = (partial(algebra.extreme, larger=side) for side in (True, False))
            table["where"] = algebra.where
        mask: dict[str, Rule] = {
            **dict.fromkeys(("bitwise_and", "mul", "minimum"), partial(integers.logic, "and")),
            **dict.fromkeys(("bitwise_or", "add", "maximum"), partial(integers.logic, "or")),
            "bitwise_xor": partial(integers.logic, "xor"),
            "bitwise_not": integers.invert,
            "where": integers.where,
        }
        self.scalar = {REAL: real, INTEGER: whole, LONG: whole, MASK: mask}

    def constant(self, value: Any, kind: str) -> int:
        return self.integers.constant(int(value)) if kind == LONG else self.graph.constant(value, kind)

    def cast(self, number: int, kind: str) -> int:
        number = self.reals.plain(number)
        graph, source, value = self.graph, self.graph.nodes[number].kind, self.graph.values[number]
        if source == kind or (source, kind) == (INTEGER, LONG):
            return number
        if value is not None and (source != REAL or kind == MASK or abs(value) < 2**31):
            return self.constant(value, kind)
        if source == MASK:
            return self.scalar[kind]["where"](number, self.constant(1, kind), self.constant(0, kind))
        if kind == MASK:
            return self.integers.invert(self.scalar[source]["eq"](number, self.constant(0, source)))
        return graph.add("cast", kind, (number,)) if REAL in (source, kind) else self.integers.resize(number, kind)

    def place(self, matrix: Array) -> Matrix | None:
        """Where a product finds a matrix of constants or weights. One that is sparse is better written out."""
        (rows, columns), numbers = matrix.shape, tuple(matrix.ravel().tolist())
        values = [self.graph.values[number] for number in numbers]
        if None not in values:
            sparse = sum(map(bool, values)) < max(LOOPED_MATRIX, len(values) // 2)
            if sparse and self.reals.care < Care.VALUE:
                return None
            return Matrix(self.graph.store(numbers), rows, columns, columns, 1)
        down = (numbers[columns] - numbers[0]) if rows > 1 else 0
        across = (numbers[1] - numbers[0]) if columns > 1 else 0
        start = self._shared_start(numbers, [i * down + j * across for i in range(rows) for j in range(columns)])
        return None if start is None else Matrix(start, rows, columns, down, across)

    def _shared_start(self, numbers: tuple[int, ...], offsets: list[int]) -> int | None:
        """The first node's slot in the shared buffer, if all lie there at these offsets from it."""
        first = self.graph.nodes[numbers[0]]
        if first.op != "shared" or min(offsets) < 0:
            return None
        expected = (("shared", REAL, (), first.detail + offset) for offset in offsets)
        return first.detail if all(self.graph.nodes[n] == e for n, e in zip(numbers, expected, strict=True)) else None

    def product(self, matrix: Matrix, vector: list[int]) -> list[int]:
        if not any(vector) and self.reals.care < Care.VALUE:
            return [0] * matrix.rows
        product = self.graph.add("product", REAL, tuple(map(self.reals.plain, vector)), matrix)
        return [self.graph.add("entry", REAL, (product,), row) for row in range(matrix.rows)]

    def reader(self, kind: str, column: list[int]) -> Callable[[int], int]:
        """A lane can choose an address in the shared buffer only. Other entries are chosen by a row of masks."""
        entries = tuple(map(self.reals.plain, column))
        graph, integers, count = self.graph, self.integers, len(entries)
        values, stride = [graph.values[number] for number in entries], 1
        if None not in values and (kind == REAL or max(map(abs, values)) <= EXACT_INTEGERS):
            start: int | None = graph.store(entries)
        else:
            stride = entries[min(1, count - 1)] - entries[0]
            start = self._shared_start(entries, [stride * row for row in range(count)])

        def read(index: int) -> int:
            low, high = integers.bounds(index)
            if start is None or low == high:
                rows = range(max(low, 0), min(high, count - 1) + 1)
                chosen = entries[rows[0]]
                for row in rows[1:]:
                    hit = integers.compare("eq", index, integers.constant(row))
                    chosen = self.scalar[kind]["where"](hit, entries[row], chosen)
                return chosen
            offset = integers.resize(integers.arithmetic("mul", index, integers.constant(stride)), INTEGER)
            entry = graph.add("lookup", REAL, (offset,), (start, stride * (count - 1) + 1))
            return self.cast(entry, INTEGER if kind == LONG else kind)

        return read


#: The elementwise operations that each kind has.
ELEMENTWISE = {kind: set(table) for kind, table in Rules(Graph()).scalar.items()}
