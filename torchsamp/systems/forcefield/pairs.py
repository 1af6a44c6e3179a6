"""Squared distances, from which nearly every term follows."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class Term(nn.Module):
    """A module with a row of constants to each of its terms."""

    def keep(self, **columns: Any) -> None:
        """Store indices as they are, and numbers with a last axis that spans the replicas."""
        for name, values in columns.items():
            column = torch.from_numpy(np.array(values))
            self.register_buffer(name, column[..., None] if column.is_floating_point() else column, persistent=False)

    def constants(self, names: str, like: Tensor) -> list[Tensor]:
        return [getattr(self, name).to(like) for name in names.split()]

    def rows(self, table: Tensor, names: str) -> list[Tensor]:
        return [table.index_select(0, getattr(self, name).to(table.device)) for name in names.split()]


class Numbering:
    """Gives each chain of atoms a row, in the order of asking. A chain and its reverse are the same."""

    def __init__(self) -> None:
        self.rows: dict[tuple[int, ...], int] = {}

    def __call__(self, chains: Iterable[Sequence[int]]) -> np.ndarray:
        keys = (min(tuple(chain), tuple(chain)[::-1]) for chain in chains)
        return np.array([self.rows.setdefault(key, len(self.rows)) for key in keys], dtype=np.int64)

    def chains(self, length: int) -> np.ndarray:
        return np.array(list(self.rows), dtype=np.int64).reshape(-1, length)


class SquaredDistances(Term):
    """Of the given pairs, and between their nearest images if there is a rectangular box."""

    def __init__(self, pairs: np.ndarray, box: Sequence[float] | None = None) -> None:
        super().__init__()
        self.periodic = box is not None
        self.keep(first=pairs[:, 0], second=pairs[:, 1], box=box or [0.0] * 3)

    def forward(self, points: Tensor) -> Tensor:
        first, second = self.rows(points, "first second")
        vectors = second - first
        if self.periodic:
            (box,) = self.constants("box", points)
            vectors = vectors - box * (vectors.detach() * (1 / box)).round()
        return vectors.square().sum(1)
