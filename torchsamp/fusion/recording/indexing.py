"""Operations whose indices differ between replicas, and those that find such indices, as simpler ones."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsamp.fusion.graph import Untraceable
from torchsamp.fusion.recording.primitives import look_up, require


def _places(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, device=like.device)


def _is_fixed(index: Tensor) -> bool:
    """Only a tensor that is the same for every replica can be read while recording."""
    try:
        torch.equal(index, index)
    except Untraceable:
        return False
    return True


def _flat_index(x: Tensor, indices: list[Tensor | None]) -> tuple[list[int], Tensor, int]:
    """The axes that are indexed, one index into them all, and the axis of the result where that index goes."""
    spread: list[Tensor | None] = []
    for index in indices:
        if index is not None and index.dtype in (torch.bool, torch.uint8):
            if not _is_fixed(index):
                raise Untraceable("it indexes with a mask, which gives each replica another shape; use torch.where")
            spread += index.nonzero().unbind(1)
        else:
            spread.append(index)
    axes, flat = [], torch.zeros((), dtype=torch.int32, device=x.device)
    for axis, index in enumerate(spread):
        if index is not None:
            size, given = x.shape[axis], index.to(x.device)
            index = given.int()  # vectors compare 64 bits slowly, so that is done once
            require((index == given) & (index >= -size) & (index < size))
            flat = flat * size + torch.where(index < 0, index + size, index).clamp(0, size - 1)
            axes.append(axis)
    return axes, flat, axes[0] if axes[-1] - axes[0] < len(axes) else 0


def _index(x: Tensor, indices: list[Tensor | None]) -> Tensor:
    axes, flat, start = _flat_index(x, indices)
    rows = look_up(x.movedim(axes, list(range(len(axes)))).flatten(0, len(axes) - 1), flat.flatten())
    rows = rows.reshape((*flat.shape, *rows.shape[1:]))
    return rows.movedim(list(range(flat.ndim)), list(range(start, start + flat.ndim))).contiguous()


def _index_put(x: Tensor, indices: list[Tensor | None], values: Tensor, accumulate: bool = False, *_: Any) -> Tensor:
    """A lane cannot choose an address, so each row takes each value under a mask."""
    mask = indices[-1]
    if mask is not None and mask.dtype == torch.bool and values.numel() == 1 and all(i is None for i in indices[:-1]):
        mask = mask.reshape(*mask.shape, *[1] * (x.ndim - mask.ndim - len(indices) + 1))
        return torch.where(mask, x + values.reshape(()) if accumulate else values.reshape(()), x)
    axes, flat, start = _flat_index(x, indices)
    front = x.movedim(axes, list(range(len(axes))))
    rest = front.shape[len(axes) :]
    values = values.reshape(values.shape[max(0, values.ndim - flat.ndim - len(rest)) :])
    values = values.expand((*rest[:start], *flat.shape, *rest[start:]))
    terms = values.movedim(list(range(start, start + flat.ndim)), list(range(flat.ndim))).reshape(flat.numel(), 1, -1)
    rows = front.reshape(-1, math.prod(rest))
    hits = (flat.reshape(-1, 1) == _places(len(rows), x).int())[..., None]
    if accumulate:
        rows = rows + torch.where(hits, terms, terms.new_zeros(())).sum(0, dtype=x.dtype)
    else:
        for hit, term in zip(hits.unbind(), terms.unbind(), strict=True):
            rows = torch.where(hit, term, rows)
    return rows.reshape(front.shape).movedim(list(range(len(axes))), axes).contiguous()


def _along(dim: int, index: Tensor) -> list[Any]:
    """The indices of every axis, as `gather` and `scatter` mean them, with `dim` as the last."""
    require(index >= 0)
    index = index.movedim(dim, -1)
    grids = (_places(n, index).view(-1, *[1] * (index.ndim - 1 - axis)) for axis, n in enumerate(index.shape[:-1]))
    return [*grids, index]


def _gather(x: Tensor, dim: int, index: Tensor, **_: Any) -> Tensor:
    return _index(x.movedim(dim, -1), _along(dim, index)).movedim(-1, dim).contiguous()


def _scatter(add: bool, base: Tensor, dim: int, index: Tensor, source: Any, reduce: str | None = None) -> Tensor:
    if reduce:
        return NotImplemented
    if not isinstance(source, Tensor):
        source = torch.full(index.shape, source, dtype=base.dtype, device=base.device)
    terms = source[tuple(map(slice, index.shape))].movedim(dim, -1)
    return torch.index_put(base.movedim(dim, -1), tuple(_along(dim, index)), terms, add).movedim(-1, dim).contiguous()


def _index_select(x: Tensor, dim: int, index: Tensor) -> Tensor:
    require(index >= 0)
    return _index(x, [*[None] * (dim % x.ndim), index.reshape(-1)])


def _extreme(reduce: Callable[..., Tensor], x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    """`max` or `min`. Along an axis it also gives the first index that holds the value, or a NaN."""
    if dim is None:
        return reduce(x)
    row = x.movedim(dim, -1)
    value, last = reduce(row, -1, keepdim=True), row.shape[-1] - 1
    index = torch.where((row == value) | row.isnan(), _places(last + 1, x), last).amin(-1, keepdim=True)
    value, index = value.movedim(-1, dim).contiguous(), index.movedim(-1, dim).contiguous()
    return (value, index) if keepdim else (value.squeeze(dim), index.squeeze(dim))


def _argument(reduce: Callable[..., Tensor], x: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
    if dim is None:
        return _extreme(reduce, x.flatten(), 0)[1].reshape([1] * x.ndim if keepdim else [])
    return _extreme(reduce, x, dim, keepdim)[1]


def _top(x: Tensor, k: int, dim: int = -1, largest: bool = True, *_: Any) -> tuple[Tensor, Tensor]:
    """An entry's rank is the number of entries that go before it. NaN is the largest, as in torch."""
    row = x.movedim(dim, -1)
    own, other, places = row.unsqueeze(-1), row.unsqueeze(-2), _places(row.shape[-1], x)
    smaller = (own < other) | (other.isnan() & ~own.isnan())
    ahead = smaller if largest else smaller.mT
    rank = torch.where(places < places[:, None], ~ahead.mT, ahead).sum(-1)  # the earlier of two equals goes first
    index = torch.where(rank.unsqueeze(-2) == places[:k, None], places, 0).amax(-1)
    return row.gather(-1, index).movedim(-1, dim).contiguous(), index.movedim(-1, dim).contiguous()


def _sort(x: Tensor, dim: int = -1, descending: bool = False, stable: bool | None = None) -> tuple[Tensor, Tensor]:
    return _top(x, x.shape[dim], dim, descending)


def _ranked(x: Tensor, k: int, dim: int = -1, keepdim: bool = False) -> tuple[Tensor, ...]:
    parts = (part.narrow(dim, k - 1, 1).contiguous() for part in _top(x, k, dim, largest=False))
    return tuple(part if keepdim else part.squeeze(dim) for part in parts)


def _search(
    edges: Tensor, x: Any, *, out_int32: bool = False, right: bool = False, side: str | None = None, sorter: Any = None
) -> Tensor:
    """By bisection, which visits the same edges as torch does."""
    if sorter is not None or edges.ndim != 1 or not isinstance(x, Tensor):
        return NotImplemented
    dtype, count = torch.result_type(edges, x), len(edges)
    edges, x = edges.to(dtype), x.to(dtype)
    low, high = (torch.full(x.shape, end, dtype=torch.int32, device=x.device) for end in (0, count))
    for _ in range(count.bit_length()):
        middle = (low + high) >> 1
        edge = look_up(edges, middle.clamp(0, count - 1))
        before = (low >= high) | (edge > x if right or side == "right" else edge >= x)
        low, high = torch.where(before, low, middle + 1), torch.where(before, middle, high)
    return low.clamp(0, count).to(torch.int32 if out_int32 else torch.int64)


def _index_add(x: Tensor, dim: int, index: Tensor, source: Tensor, alpha: float = 1) -> Tensor:
    """As torch's own decomposition, whose checks import SymPy, which takes most of a second."""
    whole, place = x.reshape(x.shape or (1,)), [None] * (dim % max(x.ndim, 1))
    return torch.ops.aten.index_put(whole, [*place, index], source if alpha == 1 else alpha * source, True).view_as(x)


DECOMPOSITIONS: dict[str, Callable[..., Any]] = {
    "index": _index,
    "index_put": _index_put,
    "_index_put_impl": lambda x, indices, values, add=False, *_: torch.ops.aten.index_put(x, indices, values, add),
    "index_select": _index_select,
    "index_add": _index_add,
    "embedding": lambda table, index, *_: _index_select(table, 0, index).reshape(*index.shape, -1),
    "gather": _gather,
    "scatter": partial(_scatter, False),
    "scatter_add": partial(_scatter, True),
    "max": partial(_extreme, torch.amax),
    "min": partial(_extreme, torch.amin),
    "argmax": partial(_argument, torch.amax),
    "argmin": partial(_argument, torch.amin),
    "topk": _top,
    "kthvalue": _ranked,
    "sort": _sort,
    "searchsorted": _search,
    "bucketize": lambda x, edges, **options: _search(edges, x, **options),
}
