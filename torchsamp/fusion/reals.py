"""Makes the nodes of real numbers, in the simplest form that the present operation's `Care` allows.

Signs and constant factors move outwards, where they merge. Autograd leaves factors all along its chains of
products, and with signs outside, the pairs (i, j) and (j, i) of a full matrix of distances become one.
Each rewrite is a method's early return, since a large step calls these methods millions of times.
"""

import contextlib
import ctypes
import math
import operator

from torchsamp.fusion.graph import MASK, REAL, Care, Graph
from torchsamp.fusion.integers import Integers

SAMPLER, DERIVATIVE, VALUE, ROUNDED, SIGNED = map(int, Care)
#: Only a factor within this ratio of 1 moves, so that the point of overflow hardly does.
MODERATE = 1e4
#: Multiplying out a higher power would lose too many digits.
HIGHEST_POWER = 24
_ODD = {"round", "trunc", "narrow"}
_EVEN = {"abs", "cos"}
_FOLDS = {name: getattr(math, name) for name in "sqrt exp expm1 log log1p sin cos tanh erf".split()}
_FOLDS |= {"abs": abs, "narrow": lambda value: ctypes.c_float(value).value}


class Reals:
    def __init__(self, graph: Graph, integers: Integers, finite_inputs: bool = False) -> None:
        self.graph, self.integers, self.finite_inputs = graph, integers, finite_inputs
        self.nodes, self.values, self.node = graph.nodes, graph.values, graph.add
        self.care = SAMPLER
        self.written: set[int] = set()  #: the sums that must round as they are written
        self._negated: dict[int, int] = {}  # what a node is the negative of
        self._scaled: dict[int, tuple[int, float]] = {}  # a node as another one times a moderate constant

    def constant(self, value: float) -> int:
        return self.graph.constant(value) if value or self.care == SIGNED else 0

    def neg(self, a: int) -> int:
        if (value := self.values[a]) is not None:
            return self.constant(-value)
        if a in self._negated:
            return self._negated[a]
        number = self.node("neg", REAL, (a,))
        inner, factor = self._scaled.get(a) or (a, 1.0)
        self._negated[number], self._scaled[number] = a, (inner, -factor)
        return number

    def add(self, a: int, b: int) -> int:
        first, second, negated = self.values[a], self.values[b], self._negated
        if first is not None:
            return self.add(b, a) if second is None else self.constant(first + second)
        if second == 0 and (self.care < SIGNED or self._never_negative_zero(a)):
            return a
        if a == b:
            return self.scale(a, 2.0)
        if b in negated:
            return self.sub(a, negated[b])
        if a in negated:
            return self.sub(b, negated[a])
        return self._sum("add", a, b) if a < b or second is not None else self._sum("add", b, a)

    def sub(self, a: int, b: int) -> int:
        first, second, negated = self.values[a], self.values[b], self._negated
        if second is not None:
            return a if b == 0 else self.add(a, self.graph.constant(-second))
        if b in negated:
            return self.add(a, negated[b])
        if self.care < SIGNED:  # these turn the sign of a zero
            if first == 0:
                return self.neg(b)
            if a in negated:
                return self.neg(self.add(negated[a], b))
            if a > b and first is None:
                return self.neg(self._sum("sub", b, a))
        return self._sum("sub", a, b)

    def _sum(self, op: str, a: int, b: int) -> int:
        if self.care >= ROUNDED:
            number = self.node(op, REAL, (a, b))
            self.written.add(number)
            return number
        left, right = self._scaled.get(a), self._scaled.get(b)
        if left and right and left[1] == right[1]:
            return self.scale((self.add if op == "add" else self.sub)(left[0], right[0]), left[1])
        return self.node(op, REAL, (a, b))

    def mul(self, a: int, b: int) -> int:
        if (second := self.values[b]) is not None:
            return self.scale(a, second)
        if (first := self.values[a]) is not None:
            return self.scale(b, first)
        if a in self._scaled or b in self._scaled:
            (left, one), (right, other) = self._factored(a), self._factored(b)
            if (left != a or right != b) and 1 / MODERATE < abs(one * other) < MODERATE:
                return self.scale(self.node("mul", REAL, (left, right) if left < right else (right, left)), one * other)
        return self.node("mul", REAL, (a, b) if a < b else (b, a))

    def scale(self, a: int, factor: float) -> int:
        """A node times a number."""
        if factor == 1:
            return a
        if (value := self.values[a]) is not None:
            return 0 if self.care < VALUE and not (value and factor) else self.constant(value * factor)
        if not factor and self.vanishes(a):
            return 0
        if a in self._scaled:
            inner, other = self._factored(a)
            if inner != a and 1e-30 < abs(other * factor) < 1e30:
                a, factor = inner, other * factor
        if factor < 0:
            return self.neg(self.scale(a, -factor))
        if factor == 1:
            return a
        number = self.node("mul", REAL, (a, self.graph.constant(factor)))
        if 1 / MODERATE < factor < MODERATE and a not in self._scaled:
            self._scaled.setdefault(number, (a, factor))
        return number

    def _factored(self, a: int) -> tuple[int, float]:
        if self.care < ROUNDED:
            return self._scaled.get(a) or (a, 1.0)
        return (self._negated[a], -1.0) if a in self._negated else (a, 1.0)

    def div(self, a: int, b: int) -> int:
        first, second = self.values[a], self.values[b]
        if second and first is not None:
            return self.constant(first / second)
        if second and 1e-30 < abs(second) < 1e30 and (self.care < ROUNDED or abs(math.frexp(second)[0]) == 0.5):
            return self.scale(a, 1 / second)
        if first == 1 or self.care < VALUE:
            return self.mul(a, self.inverse(b)) if a else 0
        if a in self._negated:
            return self.neg(self.div(self._negated[a], b))
        return self.node("div", REAL, (a, b))

    def inverse(self, a: int) -> int:
        if value := self.values[a]:
            return self.constant(1 / value)
        inner, factor = self._factored(a)
        return self.scale(self.node("quick_inverse" if self.care == SAMPLER else "inverse", REAL, (inner,)), 1 / factor)

    def power(self, base: int, exponent: int) -> int:
        value = self.values[exponent]
        if value is None or not abs(value) <= HIGHEST_POWER or 2 * value % 1:
            return self.node("pow", REAL, (base, exponent))
        if value % 1 and self.care >= VALUE:  # unlike a root, such a power takes −0 for 0 and −∞ for ∞
            lowest = self.compare("eq", base, self.constant(-math.inf))
            base = self.where(lowest, self.constant(math.inf), self.node("add", REAL, (base, 0)))
        if value == -2 and self.care >= VALUE:
            return self.inverse(self.mul(base, base))
        return self._multiply_out(self.inverse(base) if value < 0 else base, abs(value))

    def _multiply_out(self, base: int, exponent: float) -> int:
        if exponent % 1:
            return self.mul(self.function("sqrt", base), self._multiply_out(base, exponent - 0.5))
        if exponent < 2:
            return base if exponent else self.constant(1.0)
        root = self._multiply_out(base, exponent // 2)
        square = self.mul(root, root)
        return self.mul(square, base) if exponent % 2 else square

    def function(self, op: str, a: int) -> int:
        if (value := self.values[a]) is not None and op in _FOLDS:
            with contextlib.suppress(ArithmeticError, ValueError):  # the kernel will give the infinity or NaN
                return self.constant(_FOLDS[op](value))
        if a in self._negated and (op in _ODD or op in _EVEN):
            plain = self.function(op, self._negated[a])
            return self.neg(plain) if op in _ODD else plain
        if self.care == SAMPLER:
            turns, factor = self._factored(a)
            if op in ("sin", "cos") and factor == self.values[self.constant(2 * math.pi)]:
                op, a = f"{op}pi", self.scale(turns, 2.0)
            elif op == "sqrt":
                op = "quick_sqrt"
            elif op == "log" and (bounds := self._bounds(a)) and 1e-30 < bounds[0] <= bounds[1] < 1e30:
                op = "plain_log"
        return self.node(op, REAL, (a,))

    def compare(self, op: str, a: int, b: int) -> int:
        first, second = self.values[a], self.values[b]
        if first is not None and second is not None:
            return self.graph.constant(getattr(operator, op)(first, second), MASK)
        return self.node(op, MASK, (a, b))

    def where(self, mask: int, a: int, b: int) -> int:
        if (known := self.values[mask]) is not None or a == b:
            return a if known else b
        if self.care < SIGNED and (a in self._scaled or b in self._scaled):
            (left, one), (right, other) = self._factored(a), self._factored(b)
            if (left != a or right != b) and (one == other or not a or not b):
                return self.scale(self.node("where", REAL, (mask, left, right)), one if a else other)
        return self.node("where", REAL, (mask, a, b))

    def extreme(self, a: int, b: int, larger: bool) -> int:
        """NaN wins, as in torch."""
        beaten = self.compare("lt", a, b) if larger else self.compare("lt", b, a)
        undefined = self.integers.invert(self.compare("eq", b, b))
        return self.where(self.integers.logic("or", beaten, undefined), b, a)

    def vanishes(self, a: int, depth: int = 4) -> bool:
        """Whether 0 times this node may be taken for 0."""
        if self.care < VALUE or not self.finite_inputs:
            return self.care < VALUE
        op, _, arguments, value = self.nodes[a]
        if op in ("add", "sub", "mul", "neg"):
            return depth > 0 and all(self.vanishes(argument, depth - 1) for argument in arguments)
        return op == "input" or (op == "constant" and math.isfinite(value))

    def _never_negative_zero(self, a: int) -> bool:
        """True of a square, and of a sum that ends in one, which spares each distance an addition."""
        op, _, arguments, _ = self.nodes[a]
        terms = (self.nodes[term] for term in (arguments if op == "add" else (a,)))
        return any(term.op == "mul" and term.arguments[0] == term.arguments[1] for term in terms)

    def _bounds(self, a: int) -> tuple[float, float] | None:
        """Known of an integer that has been shifted and scaled, as the noise's uniform numbers are."""
        op, _, arguments, _ = self.nodes[a]
        if op == "cast":
            return self.integers.bounds(arguments[0])
        if op in ("add", "mul") and (value := self.values[arguments[1]]) and (inner := self._bounds(arguments[0])):
            return getattr(operator, op)(inner[0], value), getattr(operator, op)(inner[1], value)
        return None
