"""A graph of scalar operations, in which equal nodes are one node."""

import ctypes
from enum import IntEnum
from typing import Any, NamedTuple

import torch

REAL, INTEGER, LONG, MASK = "f", "i", "l", "b"
BITS = {INTEGER: 32, LONG: 64}
KINDS = {torch.float32: REAL, torch.float64: REAL, torch.int32: INTEGER, torch.int64: LONG, torch.bool: MASK}
#: A graph of this size takes about 2 GB to make and print.
MOST_NODES = 3_000_000


class Unsupported(Exception):
    """The function cannot be fused. The message says why."""


class Untraceable(Unsupported):
    """What the function does depends on its input's values, so no compiler can record it."""


class Care(IntEnum):
    """How closely an operation follows what was written. Each level forbids more than the one before."""

    SAMPLER = 0  #: the sampler's own arithmetic, for which a GPU may use approximate functions
    DERIVATIVE = 1  #: autograd's arithmetic, in which a constant 0 absorbs even NaN, and a/b is a·(1/b)
    VALUE = 2  #: a user's value: constant factors may move and products be fused, but NaN and ∞ survive
    ROUNDED = 3  #: one that can reach a branch or a domain's edge, and so rounds as written
    SIGNED = 4  #: one that can reach a divisor or a branch cut, where the sign of a zero counts too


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
    """Nodes are numbered in an order of evaluation.

    Node 0 is the real constant 0, so that an operation that pads with zeros can be run on node numbers.
    """

    def __init__(self, most_nodes: int, dtype: torch.dtype = torch.float64, table_start: int = 0) -> None:
        self.most_nodes, self.dtype, self.table_start = most_nodes, dtype, table_start
        self.nodes: list[Node] = []
        self.values: list[Any] = []  #: of each constant, and None for any other node
        self.table = [0.0]  #: constants that a kernel reads from its shared buffer, from `table_start` on
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._constants: dict[tuple[str, Any], int] = {}
        self._stored: dict[tuple[int, ...], int] = {}
        self.constant(0.0)

    def add(self, op: str, kind: str, arguments: tuple[int, ...] = (), detail: Any = None) -> int:
        node, count = tuple.__new__(Node, (op, kind, arguments, detail)), len(self.nodes)  # twice as fast as Node()
        number = self._numbers.setdefault(node, count)
        if number == count:
            if count >= self.most_nodes:
                raise too_large(self.most_nodes)
            self.nodes.append(node)
            self.values.append(None)
        return number

    def constant(self, value: Any, kind: str = REAL) -> int:
        """The node of a number, rounded or wrapped round as its kind requires."""
        if kind == REAL:
            value = float(value) if self.dtype == torch.float64 else ctypes.c_float(value).value
        elif kind == MASK:
            value = bool(value)
        else:
            half = 1 << (BITS[kind] - 1)
            value = (int(value) + half) % (2 * half) - half
        key = kind, value if value and value == value else repr(value)  # as keys, −0 equals 0 and NaN nothing
        number = self._constants.setdefault(key, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(Node("constant", kind, (), value))
            self.values.append(value)
        return number

    def store(self, constants: tuple[int, ...]) -> int:
        """Where in the shared buffer the values of these nodes lie, side by side."""
        if constants not in self._stored:
            self._stored[constants] = self.table_start + len(self.table)
            self.table += (float(self.values[number]) for number in constants)
        return self._stored[constants]

    def reachable(self, outputs: list[int]) -> set[int]:
        seen, nodes = set(outputs), self.nodes
        for number in range(max(outputs, default=0), 0, -1):
            if number in seen:
                seen.update(nodes[number].arguments)
        return seen


def too_large(most_nodes: int) -> Unsupported:
    return Unsupported(f"one replica's step has more than about {most_nodes:,} operations")
