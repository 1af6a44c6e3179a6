"""What stands for a tensor while a graph is made: for each entry a term, and its position if that term is an array.

Both are NumPy arrays of the tensor's shape. Along an axis on which one does not change it has the stride 0, so an
operation on all pairs of a large molecule costs little more than one on a few.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsamp.fusion.graph import Array
from torchsamp.fusion.recording.tape import View


class Entries(NamedTuple):
    terms: Array
    positions: Array  #: without meaning where the term is a scalar

    @classmethod
    def of(cls, terms: Any, positions: Any = 0) -> "Entries":
        terms, positions = np.asarray(terms, np.int64), np.asarray(positions, np.int32)
        return cls(terms, positions).expand(np.broadcast_shapes(terms.shape, positions.shape))

    @classmethod
    def along(cls, term: int, shape: Sequence[int]) -> "Entries":
        """An array's entries, in their order."""
        return cls.of(term, np.arange(math.prod(shape), dtype=np.int32).reshape(shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.terms.shape

    def map(self, function: Callable[[Array], Array]) -> "Entries":
        return Entries(function(self.terms), function(self.positions))

    def expand(self, shape: Sequence[int]) -> "Entries":
        return self.map(lambda part: part if part.shape == shape else np.broadcast_to(part, shape))

    def reshape(self, shape: Sequence[int]) -> "Entries":
        return self.map(lambda part: part.reshape(shape))

    def at(self, index: Any) -> "Entries":
        return self.map(lambda part: part[index])

    def compact(self) -> "Entries":
        """With the length 1 along each axis that is only broadcast."""
        return Entries.of(*map(compact, self))

    def lanes(self, axes: Sequence[int]) -> Iterator["Entries"]:
        """The entries along `axes`, flat, at each index of the other axes."""
        return map(Entries, *(lanes(part, axes) for part in self))

    def only_term(self) -> int | None:
        terms = compact(self.terms)
        first = int(terms.flat[0])
        return first if terms.size == 1 or (terms == first).all() else None


def compact(values: Array) -> Array:
    return values[(*(slice(None if stride else 1) for stride in values.strides), ...)]


def lanes(values: Array, axes: Sequence[int]) -> Iterator[Array]:
    moved = np.moveaxis(values, axes, range(-len(axes), 0))
    return (moved[index].reshape(-1) for index in np.ndindex(moved.shape[: -len(axes)]))


class Storage:
    """The entries of a tensor's memory. Its views share them, so in-place operations need no handling of their own."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._entries = Entries.of(0).expand((size,))
        self._strides: tuple[int, ...] = (1,)  # the axes are in the order of memory, and none has the length 1

    def read(self, view: View) -> Entries:
        if found := self._restrided(view):
            return found
        return self._entries.map(lambda part: _strided(np.ascontiguousarray(part).reshape(-1), view))

    def write(self, view: View, entries: Entries) -> None:
        entries = entries if entries.shape == view.shape else entries.reshape(view.shape)
        axes = sorted((axis for axis, size in enumerate(view.shape) if size > 1), key=lambda axis: -view.stride[axis])
        if math.prod(view.shape) == self._size and axes:
            single = [axis for axis in range(len(view.shape)) if axis not in axes]
            self._entries = entries.map(
                lambda part: part.transpose(axes + single).squeeze(tuple(range(-len(single), 0)))
            )
            self._strides = tuple(view.stride[axis] for axis in axes)
        else:  # into a copy, since what was read from here must stay as it is
            self._entries, self._strides = self._entries.map(lambda part: part.flatten()), (1,)
            for part, new in zip(self._entries, entries, strict=True):
                _strided(part, view)[...] = new

    def _restrided(self, view: View) -> Entries | None:
        """The view without a copy, if each of its axes runs along one axis here."""
        shape = self._entries.shape
        if not math.prod(view.shape):
            return Entries.of(0).expand(view.shape)
        start = [view.offset // stride % size for stride, size in zip(self._strides, shape, strict=True)]
        end, steps = list(start), []
        for size, stride in zip(view.shape, view.stride, strict=True):
            axis = next((axis for axis, own in enumerate(self._strides) if own <= stride), 0)
            step, rest = divmod(stride * (size > 1), self._strides[axis])
            end[axis] += step * (size - 1)
            if rest or end[axis] >= shape[axis]:
                return None
            steps.append((axis, step))
        corner = tuple(slice(first, None) for first in start)
        return self._entries.map(
            lambda part: np.lib.stride_tricks.as_strided(
                part[corner], view.shape, [step * part.strides[axis] for axis, step in steps], writeable=False
            )
        )


def _strided(flat: Array, view: View) -> Array:
    strides = [stride * flat.itemsize for stride in view.stride]
    return np.lib.stride_tricks.as_strided(flat[view.offset :], view.shape, strides)
