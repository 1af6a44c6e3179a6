"""How each of torch's operations acts on tensors of node numbers.

Anything without a rule here is first written as simpler operations, by `decompositions` or by torch.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsamp.fusion.graph import INTEGER, MASK, REAL, Graph, Matrix, Unsupported

#: These only move entries about, so they run unchanged on the node numbers. Listed: the data arguments.
MOVES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys("clone cat stack index index_select gather take roll flip repeat triu tril".split(), (0,)),
    **dict.fromkeys("diag_embed select_backward slice_backward diagonal_backward".split(), (0,)),
    **dict.fromkeys("select_scatter slice_scatter diagonal_scatter".split(), (0, 1)),
}

#: Their results depend on the shapes of their arguments alone.
SHAPE_ONLY = "zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty new_empty_strided".split()

#: A matrix of constants with this many entries becomes a loop, not straight-line code.
LOOPED_MATRIX = 100


def scalar_rules(graph: Graph) -> dict[str, Callable[..., int]]:
    """The elementwise operations, on operands that have been cast to one kind."""
    do, real = graph.apply, graph.constant

    def divide(a: int, b: int) -> int:
        return do("mul", a, do("inverse", b))

    def scaled(a: int, alpha: float) -> int:
        return do("mul", a, real(alpha, graph.nodes[a].kind))

    def extreme(a: int, b: int, larger: bool) -> int:
        beaten = do("lt", a, b) if larger else do("lt", b, a)
        return do("where", do("or", beaten, do("not", do("eq", b, b))), b, a)  # NaN wins, as in torch

    def clamp(a: int, low: int | None = None, high: int | None = None) -> int:
        a = a if low is None else extreme(a, low, True)
        return a if high is None else extreme(a, high, False)

    def power(base: int, exponent: int) -> int:
        value = graph.values[exponent]
        if value is None or not math.isfinite(value) or 2 * value % 1 or abs(value) > 64:
            return do("pow", base, exponent)
        if value < 0:
            return power(do("inverse", base), real(-value))
        if value % 1:
            return do("mul", do("sqrt", base), power(base, real(value - 0.5)))
        if value < 2:
            return base if value else real(1, graph.nodes[base].kind)
        root = power(base, real(value // 2))
        return do("mul", do("mul", root, root), power(base, real(value % 2)))

    def sign(a: int) -> int:
        kind = graph.nodes[a].kind
        zero = real(0, kind)
        return do("sub", graph.cast(do("lt", zero, a), kind), graph.cast(do("lt", a, zero), kind))

    def remainder(a: int, b: int) -> int:
        return do("sub", a, do("mul", b, do("floor", divide(a, b))))

    same = "mul neg abs sqrt exp log log1p expm1 sin cos tanh asin acos atan atan2 erf erfc floor lt le eq".split()
    rules: dict[str, Callable[..., int]] = {name: functools.partial(do, name) for name in same}
    for name in ("and", "or", "xor", "not"):
        rules[f"bitwise_{name}"] = rules[f"logical_{name}"] = functools.partial(do, name)
    return rules | {
        "add": lambda a, b, alpha=1: do("add", a, scaled(b, alpha)),
        "sub": lambda a, b, alpha=1: do("sub", a, scaled(b, alpha)),
        "rsub": lambda a, b, alpha=1: do("sub", b, scaled(a, alpha)),
        "div": divide,
        "reciprocal": lambda a: do("inverse", a),
        "hypot": lambda a, b: do("sqrt", do("add", do("mul", a, a), do("mul", b, b))),
        "log2": lambda a: scaled(do("log", a), 1 / math.log(2)),
        "log10": lambda a: scaled(do("log", a), 1 / math.log(10)),
        "exp2": lambda a: do("exp", scaled(a, math.log(2))),
        "trunc": lambda a: do("mul", sign(a), do("floor", do("abs", a))),
        "rsqrt": lambda a: do("inverse", do("sqrt", a)),
        "pow": power,
        "round": lambda a: do("round", a),
        "ceil": lambda a: do("neg", do("floor", do("neg", a))),
        "remainder": remainder,
        "sigmoid": lambda a: do("inverse", do("add", real(1), do("exp", do("neg", a)))),
        "tan": lambda a: divide(do("sin", a), do("cos", a)),
        "sinh": lambda a: scaled(do("sub", do("expm1", a), do("expm1", do("neg", a))), 0.5),
        "cosh": lambda a: scaled(do("add", do("exp", a), do("exp", do("neg", a))), 0.5),
        "gt": lambda a, b: do("lt", b, a),
        "ge": lambda a, b: do("le", b, a),
        "ne": lambda a, b: do("not", do("eq", a, b)),
        "isnan": lambda a: do("not", do("eq", a, a)),
        "maximum": functools.partial(extreme, larger=True),
        "minimum": functools.partial(extreme, larger=False),
        "clamp": clamp,
        "clamp_min": clamp,
        "clamp_max": lambda a, high: clamp(a, None, high),
        "sign": sign,
        "sgn": sign,
        "__rshift__": functools.partial(do, "shift"),
    }


def kind_of(value: Any) -> str:
    if isinstance(value, Tensor):
        if value.is_complex():
            raise Unsupported("it uses complex numbers")
        return REAL if value.is_floating_point() else MASK if value.dtype == torch.bool else INTEGER
    return MASK if isinstance(value, bool) else INTEGER if isinstance(value, int) else REAL


def numbered(numbers: list[Any]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.int64, device="cpu")


def elementwise(rule: Callable[..., int], *operands: Tensor | None) -> Tensor:
    shape = torch.broadcast_tensors(*(operand for operand in operands if operand is not None))[0].shape
    columns = [
        itertools.repeat(None) if operand is None else operand.expand(shape).flatten().tolist() for operand in operands
    ]
    return numbered(list(map(rule, *columns))).view(shape)


def reduce(rule: Callable[[int, int], int], numbers: Tensor, dims: Any) -> Tensor:
    """Fold the axes `dims`, or all if there are none. The result is flat."""
    numbers = torch.atleast_1d(numbers)
    axes = [dims] if isinstance(dims, int) else list(dims or range(numbers.ndim))
    rows = numbers.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
    return numbered([functools.reduce(rule, row) for row in rows.reshape(-1, rows.shape[-1]).tolist()])


def scatter_sum(graph: Graph, base: Tensor, places: Tensor, terms: Tensor) -> Tensor:
    """Add each term to the entry of `base` with that flat index."""
    total = base.flatten().tolist()
    for place, term in zip(places.flatten().tolist(), terms.expand_as(places).flatten().tolist(), strict=True):
        total[place] = graph.apply("add", total[place], term)
    return numbered(total)


def matrix_product(graph: Graph, left: Tensor, right: Tensor) -> Tensor:
    """The product of two matrices."""
    for transposed, (vectors, matrix) in enumerate(((left, right.T), (right.T, left))):
        values = tuple(tuple(graph.values[number] for number in row) for row in matrix.tolist())
        dense = sum(bool(value) for row in values for value in row)
        if dense >= max(LOOPED_MATRIX, matrix.numel() // 2) and not any(None in row for row in values):
            rows = [_looped_product(graph, values, vector) for vector in vectors.tolist()]
            return numbered(rows).T if transposed else numbered(rows)
    products = elementwise(functools.partial(graph.apply, "mul"), left[:, None], right.T)
    return reduce(functools.partial(graph.apply, "add"), products, 2).view(len(left), -1)


def _looped_product(graph: Graph, matrix: tuple[tuple[float, ...], ...], vector: list[int]) -> list[int]:
    if not any(vector):
        return [0] * len(matrix)
    place = Matrix(graph.table_start + len(graph.table), len(matrix), len(vector), len(vector), 1)
    graph.table += itertools.chain(*matrix)
    product = graph.add("product", REAL, tuple(vector), place)
    return [graph.add("entry", REAL, (product,), row) for row in range(len(matrix))]
