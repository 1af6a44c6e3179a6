"""A protein's folds: the clusters of like backbones that have weight, and that a replica stays in for long."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsamp.molecules.topology import amino_acids
from torchsamp.records.samples import Samples

#: K, the top of a protein's ladder. Up to 500 K only, chignolin folds and unfolds less than half as often.
MELTING_TEMPERATURE = 650
CUTOFF = 0.08  # nm, of the root mean square difference between two frames in the distances of their α carbons
CANDIDATES = 2048  # frames, drawn by their weights, among which the centres of the clusters are sought
CLUSTERS = 12
BLOCKS = 4  # of a run, within which the length of a stay is measured


class Fold(NamedTuple):
    inside: Tensor  #: (frames, replicas)
    probability: float
    lifetime: float  #: in frames
    witnesses: float  #: the effective number of replicas that bring its weight
    frames: float  #: the same of the frames

    @property
    def difficulty(self) -> float:
        """What it adds to the variance of an average, up to a factor."""
        return self.probability * self.lifetime


def find_folds(topology: Any, frames: Samples, runs: int = 1) -> list[Fold]:
    """By the clustering of Daura et al. (1999), the most difficult first. The frames are of so many `runs` in a row."""
    carbons = frames.positions.flatten(0, 1)[:, [named["CA"].index for named in amino_acids(topology)]].float()
    first, second = torch.triu_indices(carbons.shape[1], carbons.shape[1], 2)
    shapes = torch.cdist(carbons, carbons, compute_mode="donot_use_mm_for_euclid_dist")[:, first, second]
    weight, reach = frames.log_weight.double().flatten().softmax(0), CUTOFF * len(first) ** 0.5
    drawn = shapes[torch.searchsorted(weight.cumsum(0), (torch.arange(CANDIDATES) + 0.5) / CANDIDATES)]
    near, found = (torch.cdist(drawn, drawn) < reach).float(), list[Fold]()
    free = torch.ones(len(shapes), dtype=torch.bool)
    while len(found) < CLUSTERS and near.any():
        centre = int(near.sum(1).argmax())
        inside, rest = free & ((shapes - drawn[centre]).norm(dim=1) < reach), 1 - near[centre]
        near, free, inside = near * rest * rest[:, None], free & ~inside, inside.view_as(frames.potential)
        stays = torch.stack([block.sum(0) for block in inside.double().chunk(BLOCKS * runs)])
        own = weight.view_as(inside) * inside
        counts = (own.sum() / _biased_mean(each) for each in (own.sum(0), own))
        measures = own.sum(), _biased_mean(stays) - stays.mean(), *counts
        found.append(Fold(inside, *map(float, measures)))
    return sorted(found, key=lambda each: -each.difficulty)


def _biased_mean(sizes: Tensor) -> Tensor:
    """In which each counts by its size."""
    return sizes.square().sum() / sizes.sum().clamp(min=1e-300)
