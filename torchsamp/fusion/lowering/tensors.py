"""The operations on whole tensors. Long axes become arrays, and each index of the short axes gets nodes of its own."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torchsamp.fusion.graph import MASK, REAL, Array, Care
from torchsamp.fusion.lowering.arrays import MAX_PICKED, Arrays, Contribution
from torchsamp.fusion.lowering.entries import Entries, compact, lanes
from torchsamp.fusion.lowering.reals import NODE
from torchsamp.fusion.lowering.rules import LOOPED_MATRIX, REDUCTIONS, Rule, Rules

#: With more indices than this on its short axes together, the longest of them counts as long too.
MAX_LANES = 64
#: A wide row with up to this many kinds of entry gets a loop for each, such as for the two sides of a mask.
MAX_GROUPS = 8
#: Beyond this size a tensor is made into arrays without a look at how many scalars it holds.
MAX_SCALARS = 4096
#: A product takes its vector as separate values, which repays only for a matrix with sides in this range.
MIN_SIDE, MAX_SIDE = 4, 512


class Tensors:
    def __init__(self, rules: Rules) -> None:
        self.rules, self.graph, self.arrays = rules, rules.graph, Arrays(rules)

    def rule(self, kind: str, name: str) -> Rule:
        return self.arrays.add if (kind, name) == (REAL, "add") else self.rules.scalar[kind][name]

    def constants(self, values: Array, kind: str) -> Entries:
        inner = compact(values)
        if inner.size >= self.graph.long:
            return Entries.along(self.arrays.constants(inner.reshape(-1), kind), inner.shape).expand(values.shape)
        terms = [self.rules.constant(value, kind) for value in inner.ravel().tolist()]
        return Entries.of(np.reshape(terms, inner.shape)).expand(values.shape)

    def packed(self, entries: Entries) -> list[int]:
        """The nodes of a tensor that leaves the graph, as `Graph.parts` lays them out."""
        flat, plain = entries.reshape([-1]), self.rules.reals.plain
        if len(flat.terms) < self.graph.long:
            return list(map(plain, self.arrays.scalars(flat).tolist()))
        return [plain(self.arrays.spread(self.arrays.joined(flat), len(flat.terms)))]

    def with_zeros_apart(self, entries: Entries) -> Entries:
        """A wide mask's constants as scalars, so that what it shuts out gets a loop of its own, or none."""
        inner = entries.compact()
        if inner.terms.size <= self.graph.wide or (term := inner.only_term()) is None or term > NODE:
            return entries
        op, kind, _, table = self.graph.nodes[term]
        if op != "column":
            return entries
        zero = self.graph.tables[table][inner.positions] == 0
        if kind != MASK and (kind != REAL or 4 * zero.sum() < zero.size):  # too few to repay their own tables
            return entries
        other = self.graph.constant(True, MASK) if kind == MASK else term
        return Entries(np.where(zero, self.graph.constant(0, kind), other), inner.positions).expand(entries.shape)

    def elementwise(self, rule: Rule, *operands: Entries) -> Entries:
        whole = np.broadcast_shapes(*(operand.shape for operand in operands))
        operands = tuple(operand.compact() for operand in operands)
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        if not (axes := self._looped_axes(shape, operands)):
            return self._one_by_one(rule, operands).expand(whole)
        rows = zip(*(operand.expand(shape).lanes(axes) for operand in operands), strict=True)
        return _assembled([self._along(rule, row) for row in rows], shape, axes).expand(whole)

    def reduce(self, name: str, kind: str, entries: Entries, dims: Any) -> Entries:
        """Fold the axes `dims`, or all if there are none."""
        op, entries = REDUCTIONS[name], entries.map(np.atleast_1d)
        shape, rule = entries.shape, self.rule(kind, REDUCTIONS[name])
        folded = [axis % len(shape) for axis in ([dims] if isinstance(dims, int) else dims or range(len(shape)))]
        kept = [size for axis, size in enumerate(shape) if axis not in folded]
        axes = self._looped_axes(shape, [entries])
        if set(axes) & set(folded):
            places = np.expand_dims(np.arange(math.prod(kept), dtype=np.int32).reshape(kept), folded)
            totals = self._combined(op, kind, kept, np.broadcast_to(places, shape), entries, axes)
        elif axes:
            front = entries.map(lambda part: np.moveaxis(part, folded, range(len(folded))))
            slices = map(front.at, np.ndindex(front.shape[: len(folded)]))
            totals = self.elementwise(lambda *terms: functools.reduce(rule, terms), *slices)
        else:
            rows = lanes(self.arrays.scalars(entries), folded)
            totals = Entries.of(np.reshape([functools.reduce(rule, row.tolist()) for row in rows], kept))
        if name == "sum" and kind == REAL and self.rules.reals.care == Care.SIGNED:
            return self.elementwise(rule, totals, Entries.of(0))  # torch's sums start from 0, so none is −0
        return totals

    def scatter_sum(self, kind: str, base: Entries, places: Array, terms: Entries) -> Entries:
        """Add each term to the entry of `base` with that flat index."""
        add, size = self.rule(kind, "add"), base.terms.size
        terms = terms.reshape(terms.shape[max(0, terms.terms.ndim - places.ndim) :]).expand(places.shape)
        counts = np.bincount(places.ravel(), minlength=size)
        if counts.max() <= 1 and (size > self.graph.wide or counts.all()):  # it only moves the terms
            return self._updated(base, places, self.elementwise(add, base.reshape([-1]).at(places), terms))
        if axes := self._looped_axes(places.shape, [terms]):
            return self.elementwise(add, base, self._combined("add", kind, base.shape, places, terms, axes))
        touched = np.flatnonzero(counts)
        totals = dict(zip(touched.tolist(), self.arrays.scalars(base.reshape([-1]).at(touched)).tolist(), strict=True))
        for place, term in zip(places.ravel().tolist(), self.arrays.scalars(terms).ravel().tolist(), strict=True):
            totals[place] = add(totals[place], term)
        return self._updated(base, touched, Entries.of(list(totals.values())))

    def matrix_products(self, kind: str, left: Entries, right: Entries) -> Entries:
        """Of two stacks of matrices."""
        columns = right.map(lambda part: part.swapaxes(1, 2))
        for transposed, (vectors, matrices) in enumerate(((left, columns), (columns, left))):
            if kind == REAL and self._repays_product(matrices, vectors):
                products = [self._product(matrices.at(index), vectors.at(index)) for index in range(left.shape[0])]
                if all(products):
                    stack = Entries(*map(np.stack, zip(*products, strict=True)))  # type: ignore[arg-type]
                    return stack.map(lambda part: part.swapaxes(1, 2)) if transposed else stack
        terms = self.elementwise(self.rule(kind, "mul"), left.at(np.s_[:, :, None]), columns.at(np.s_[:, None]))
        return self.reduce("sum", kind, terms, 3)

    def look_up(self, kind: str, table: Entries, indices: Entries) -> Entries:
        """The rows of a table at computed indices, which are 32-bit and within its length."""
        columns = self.arrays.scalars(table).reshape(table.shape[0], -1).T.tolist()
        found = [self.elementwise(self.rules.reader(kind, column), indices) for column in columns]
        return Entries(*(np.stack(parts, -1) for parts in zip(*found, strict=True)))

    def _long_axes(self, shape: Sequence[int]) -> list[int]:
        if math.prod(shape) < self.graph.long:
            return []
        short = sorted((axis for axis, size in enumerate(shape) if size < self.graph.long), key=shape.__getitem__)
        while math.prod(shape[axis] for axis in short) > MAX_LANES:
            short.pop()
        return [axis for axis in range(len(shape)) if axis not in short]

    def _looped_axes(self, shape: Sequence[int], operands: Sequence[Entries]) -> list[int]:
        """The long axes, or none if the operands are mostly separate scalars, as a network's layers are."""
        axes = self._long_axes(shape)
        if not axes or math.prod(shape) > MAX_SCALARS:
            return axes
        numbers = {term & NODE for operand in operands for term in compact(operand.terms).ravel().tolist()}
        varying = [n for n in numbers if self.graph.nodes[n].op not in ("constant", "shared", "column", "parameter")]
        has_arrays = any(map(self.graph.lengths.__getitem__, varying))
        return axes if has_arrays or math.prod(shape) >= self.graph.long + 2 * len(varying) else []

    def _one_by_one(self, rule: Rule, operands: Sequence[Entries]) -> Entries:
        columns = np.broadcast_arrays(*map(self.arrays.scalars, operands))
        return Entries.of(np.reshape(list(map(rule, *(part.ravel().tolist() for part in columns))), columns[0].shape))

    def _along(self, rule: Rule, operands: Sequence[Entries]) -> Entries:
        """An elementwise operation on flat rows."""
        (length,), joined = operands[0].shape, self.arrays.joined
        groups = self._groups([operand.terms for operand in operands]) if length > self.graph.wide else None
        if not groups:
            return Entries.along(rule(*map(joined, operands)), [length])
        terms, positions = np.empty(length, np.int64), np.zeros(length, np.int32)
        *large, rest = groups
        for group in large:
            terms[group] = rule(*(joined(operand.at(group)) for operand in operands))
            positions[group] = np.arange(len(group))
        terms[rest] = self._one_by_one(rule, [operand.at(rest) for operand in operands]).terms
        return Entries(terms, positions)

    def _groups(self, rows: Sequence[Array]) -> list[Array] | None:
        """The indices at which all rows are constant, for each large such set, and last all other indices.

        There are none if the rows are constant throughout, or if they change too often.
        """
        key = None
        for row in rows:
            if compact(row).size > 1 and (row != row[0]).any():
                which = np.unique(row, return_inverse=True)[1]
                key = which if key is None else key * (which.max() + 1) + which
        if key is None:
            return None
        distinct, counts = np.unique(key, return_counts=True)
        large = distinct[counts >= self.graph.long]
        if len(large) > MAX_GROUPS or counts[counts < self.graph.long].sum() > MAX_PICKED:
            return None
        return [*(np.flatnonzero(key == value) for value in large), np.flatnonzero(~np.isin(key, large))]

    def _combined(
        self, op: str, kind: str, shape: Sequence[int], places: Array, entries: Entries, axes: list[int]
    ) -> Entries:
        """A tensor of `shape`, each of whose entries combines those of `entries` that have its flat index."""
        rows = list(zip(entries.lanes(axes), lanes(places, axes), strict=True))
        own = self._long_axes(shape)
        length = math.prod(shape[axis] for axis in own)
        order = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), own, range(-len(own), 0)).ravel()
        lane_of, row_of = (part.astype(np.int32) for part in np.divmod(order.argsort(), length))
        if any((lane_of[compact(targets)] != lane_of[targets[0]]).any() for _, targets in rows):
            own, length = list(range(len(shape))), len(order)  # the indices run across the short axes too
            lane_of, row_of = np.zeros(length, np.int32), np.arange(length, dtype=np.int32)
        parts: dict[int, list[Contribution]] = defaultdict(list)
        for row, targets in rows:
            parts[int(lane_of[targets[0]])] += self._contributions(op, row, row_of[targets])
        neutral = self.rules.constant(-0.0 if self.rules.reals.care == Care.SIGNED else 0, kind)
        totals = [
            self.arrays.reduce(op, kind, length, parts[lane]) if parts[lane] else neutral
            for lane in range(len(order) // length)
        ]
        if not own:
            return Entries.of(self.arrays.scalars(Entries.of(np.reshape(totals, shape))))
        return _assembled([Entries.along(total, [length]) for total in totals], shape, own)

    def _contributions(self, op: str, row: Entries, targets: Array) -> Iterator[Contribution]:
        groups: Sequence[Array | slice] = self._groups([row.terms]) or [slice(None)]
        for group in groups:
            part, rows = row.at(group), targets[group]
            if not len(rows):
                continue
            term = part.only_term()
            if term == 0 and op == "add" and self.rules.reals.care < Care.SIGNED:
                continue
            if term and self.graph.lengths[term & NODE] == len(rows) and np.bincount(part.positions).max() == 1:
                in_order = np.empty_like(rows)  # the order is free, so it is that of the array
                in_order[part.positions] = rows
                yield term, in_order
            else:
                yield self.arrays.joined(part), rows

    def _updated(self, base: Entries, places: Array, new: Entries) -> Entries:
        flat = base.map(lambda part: part.flatten())
        for part, values in zip(flat, new, strict=True):
            part[places] = values
        return flat.reshape(base.shape)

    def _repays_product(self, matrices: Entries, vectors: Entries) -> bool:
        sides, nodes = matrices.shape[1:], self.graph.nodes
        if math.prod(sides) < LOOPED_MATRIX or compact(matrices.terms).max() > NODE:
            return False
        if any(
            nodes[n].op not in ("constant", "shared", "column") for n in np.unique(compact(matrices.terms)).tolist()
        ):
            return False
        return (min(sides) >= MIN_SIDE and max(sides) <= MAX_SIDE) or not self._looped_axes(vectors.shape, [vectors])

    def _product(self, matrix: Entries, vectors: Entries) -> Entries | None:
        """A matrix that all replicas share, times each vector, if the shared buffer can hold the matrix."""
        count, arrays = vectors.shape[0], self.arrays
        if 0 in self._looped_axes(vectors.shape, [vectors]):
            rows, positions = [list(map(arrays.joined, vectors.lanes([0])))], np.arange(count)[:, None]
        else:
            rows, positions = arrays.scalars(vectors).tolist(), np.zeros((count, 1), int)
        place = self.rules.place(arrays.scalars(matrix))
        return Entries.of([self.rules.product(place, row) for row in rows], positions) if place else None


def _assembled(rows: list[Entries], shape: Sequence[int], axes: list[int]) -> Entries:
    """The inverse of `Entries.lanes`."""
    long, short = [shape[axis] for axis in axes], [size for axis, size in enumerate(shape) if axis not in axes]
    if all(compact(row.terms).size == 1 for row in rows):
        terms = np.reshape([row.terms[0] for row in rows], short + [1] * len(long))
        whole = Entries.of(terms, rows[0].positions.reshape(long))
    else:
        whole = Entries(*(np.stack(parts).reshape(short + long) for parts in zip(*rows, strict=True)))
    return whole.map(lambda part: np.moveaxis(part, range(-len(axes), 0), axes))
