"""Simple functions of the positions by which the cross-check tells states apart, and names the motion between them."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsamp.cvs.descriptors import names_of
from torchsamp.learning.masses import are_particles
from torchsamp.training.dataset import seamless

MAX_COORDINATES, MAX_DISTANCES = 256, 1024  # so that a look at the copies stays cheap for a large system


def marks_of(positions: Tensor) -> Tensor:
    """Coordinates, and the distances between particles that are near in their order, as bonded atoms are."""
    marks = [positions.reshape(len(positions), -1)[:, :MAX_COORDINATES]]
    marks += [(positions[:, gap:] - positions[:, :-gap]).norm(dim=2) for gap in _gaps(positions)]
    return torch.cat(marks, 1)[:, : MAX_COORDINATES + MAX_DISTANCES]


def best_descriptor(potential: Any, positions: Tensor, group: Tensor) -> str:
    """The command line's words for what sets the `group` of replicas apart best.

    That is one of the descriptors that the potential offers, which for a molecule are its torsions, or else a mark.
    """
    positions = positions.double()
    offered = potential.descriptors() if callable(getattr(potential, "descriptors", None)) else []
    if named := [part for part in map(seamless, offered) if names_of(part)]:
        with torch.no_grad():
            values = torch.cat([part(positions).reshape(len(positions), -1) for part in named], 1)
        names = [name for part in named for name in names_of(part)]
    else:
        values = marks_of(positions)
        names = [f"coordinates:{index}" for index in range(min(positions[0].numel(), MAX_COORDINATES))]
        names += [f"distances:{i}-{i + gap}" for gap in _gaps(positions) for i in range(positions.shape[1] - gap)]
    ours, others = values[group], values[~group]
    separation = (ours.mean(0) - others.mean(0)).abs() / (ours.var(0, correction=0) + others.var(0)).sqrt()
    return names[int(separation.nan_to_num(0).argmax())]


def _gaps(positions: Tensor) -> range:
    count = positions.shape[1] if are_particles(positions.shape[1:]) else 1
    return range(1, min(count, math.ceil(2 * MAX_DISTANCES / count) + 1))
