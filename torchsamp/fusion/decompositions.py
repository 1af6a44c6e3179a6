"""Operations written as simpler ones, where torch has no such form or one that would make too many.

A lane cannot branch or choose an address, so an index that differs between replicas becomes a row of masks.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor


def _variance(x: Tensor, dim: Any = None, correction: float | None = None, keepdim: bool = False) -> Tensor:
    total = (x - x.mean(dim, keepdim=True)).square().sum(dim, keepdim=keepdim)
    return total / (x.numel() // total.numel() - (1 if correction is None else correction))


def _running(x: Tensor, dim: int, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    return torch.stack(list(itertools.accumulate(x.unbind(dim), combine)), dim)


def _distances(a: Tensor, b: Tensor, p: float, *_: Any) -> Tensor:
    return (a.unsqueeze(-2) - b.unsqueeze(-3)).square().sum(-1).sqrt() if p == 2 else NotImplemented


def _distances_backward(gradient: Tensor, a: Tensor, b: Tensor, p: float, distances: Tensor) -> Tensor:
    weight = torch.where(distances > 0, gradient / distances, 0).unsqueeze(-1)
    return (weight * (a.unsqueeze(-2) - b.unsqueeze(-3))).sum(-2)


def _extreme(reduce: Callable[..., Tensor], x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    """`max` or `min`. Along an axis it also gives the first index that holds the value, or a NaN."""
    if dim is None:
        return reduce(x)
    row = x.movedim(dim, -1)
    value = reduce(row, -1, keepdim=True)
    index = torch.where((row == value) | row.isnan(), _places(row), row.shape[-1]).amin(-1, keepdim=True)
    value, index = value.movedim(-1, dim).contiguous(), index.movedim(-1, dim).contiguous()
    return (value, index) if keepdim else (value.squeeze(dim), index.squeeze(dim))


def _argument(reduce: Callable[..., Tensor], x: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
    return NotImplemented if dim is None else _extreme(reduce, x, dim, keepdim)[1]


def _top(x: Tensor, k: int, dim: int = -1, largest: bool = True, *_: Any) -> tuple[Tensor, Tensor]:
    """An entry's rank is the number of entries that go before it. NaN is the largest, as in torch."""
    row = x.movedim(dim, -1)
    key = torch.where(row.isnan(), math.inf, row) if row.is_floating_point() else row
    own, other, places = key.unsqueeze(-1), key.unsqueeze(-2), _places(row)
    ahead = other > own if largest else other < own
    rank = torch.where(places < places[:, None], ~ahead.mT, ahead).sum(-1)  # the earlier of two equals goes first
    chosen = rank.unsqueeze(-2) == places[:k, None]
    value, index = (torch.where(chosen, source, 0).sum(-1).movedim(-1, dim) for source in (row.unsqueeze(-2), places))
    return value.to(x.dtype).contiguous(), index.contiguous()


def _sort(x: Tensor, dim: int = -1, descending: bool = False, stable: bool | None = None) -> tuple[Tensor, Tensor]:
    return _top(x, x.shape[dim], dim, descending)


def _gather(x: Tensor, dim: int, index: Tensor, **_: Any) -> Tensor:
    row, index = x.movedim(dim, -1), index.movedim(dim, -1)
    row = row[tuple(map(slice, index.shape[:-1]))]
    picked = torch.where(index.unsqueeze(-1) == _places(row), row.unsqueeze(-2), 0).sum(-1)
    return picked.movedim(-1, dim).to(x.dtype).contiguous()


def _scatter(add: bool, base: Tensor, dim: int, index: Tensor, source: Any, reduce: str | None = None) -> Tensor:
    row, index = base.movedim(dim, -1), index.movedim(dim, -1)
    if reduce or row.shape[:-1] != index.shape[:-1]:
        return NotImplemented
    terms = source.movedim(dim, -1) if isinstance(source, Tensor) else torch.full_like(index, source, dtype=base.dtype)
    terms = terms[tuple(map(slice, index.shape))]
    for place, term in zip(index.split(1, -1), terms.split(1, -1), strict=True):
        hit = place == _places(row)
        row = row + torch.where(hit, term, 0) if add else torch.where(hit, term, row)
    return row.movedim(-1, dim).clone(memory_format=torch.contiguous_format)


def _scatter_in_place(add: bool, base: Tensor, *arguments: Any, **options: Any) -> Tensor:
    result = _scatter(add, base, *arguments, **options)
    return result if result is NotImplemented else base.copy_(result)


def _places(row: Tensor) -> Tensor:
    return torch.arange(row.shape[-1], device=row.device)


DECOMPOSITIONS: dict[str, Callable[..., Any]] = {
    "var": _variance,
    "_cdist_forward": _distances,
    "_cdist_backward": _distances_backward,
    "cumsum": lambda x, dim, **_: _running(x, dim, torch.add),
    "cumprod": lambda x, dim, **_: _running(x, dim, torch.mul),
    "max": partial(_extreme, torch.amax),
    "min": partial(_extreme, torch.amin),
    "argmax": partial(_argument, torch.amax),
    "argmin": partial(_argument, torch.amin),
    "topk": _top,
    "sort": _sort,
    "gather": _gather,
    "scatter": partial(_scatter, False),
    "scatter_add": partial(_scatter, True),
    "scatter_": partial(_scatter_in_place, False),
    "scatter_add_": partial(_scatter_in_place, True),
}
