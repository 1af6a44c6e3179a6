"""Brings replicas from a biased ensemble to the right weights of the wells."""

import numpy as np
import torch
from torch import Tensor

from torchsamp.records.profile import Array


def resample(log_weight: Array, count: int, random: np.random.Generator) -> Tensor:
    """Indices drawn systematically, which makes the fewest copies, and then shuffled."""
    total = np.cumsum(np.exp(log_weight - log_weight.max()))
    marks = (np.arange(count) + random.random()) / max(count, 1) * total[-1]
    return torch.from_numpy(random.permutation(np.searchsorted(total, marks).clip(max=len(total) - 1)))


def match_histogram(cv: Array, z: Array, log_density: Array, random: np.random.Generator) -> Tensor:
    """Indices of replicas whose CV follows a density on the even points `z`, however it is spread now."""
    nearest = np.rint((cv - z[0]) / (z[1] - z[0])).clip(0, len(z) - 1).astype(int)
    # Each replica stands for the stretch between its neighbours, so that few replicas do as well as many.
    occupied, inverse, counts = np.unique(nearest, return_inverse=True, return_counts=True)
    starts = np.concatenate([[0], (occupied[:-1] + occupied[1:] + 1) // 2])
    return resample((np.logaddexp.reduceat(log_density, starts) - np.log(counts))[inverse], len(cv), random)


def pour(
    pool: Tensor, log_total: float, position: Tensor, log_weight: Array, random: np.random.Generator
) -> tuple[Tensor, float]:
    """Add a weighted snapshot to a pool that stays a fair draw from all snapshots so far.

    Drawing from many snapshots leaves few copies of one replica, so the replicas stay nearly independent.
    """
    log_share = float(np.logaddexp.reduce(log_weight))
    log_total = float(np.logaddexp(log_total, log_share))
    slots = torch.from_numpy(np.flatnonzero(random.random(len(pool)) < np.exp(log_share - log_total)))
    drawn = position[resample(log_weight, len(slots), random).to(pool.device)]
    return pool.index_copy(0, slots.to(pool.device), drawn), log_total
