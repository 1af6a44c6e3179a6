"""The paper's system: a dimer with two bond lengths in a periodic, two-dimensional WCA solvent."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchsamp.cvs.geometry import Distances
from torchsamp.errors import InputError


class DimerBond(nn.Module):
    """ξ = (|q₂ − q₁| − r₁)/(2w) with r₁ = box/4 − w: 0 when compact and 1 when stretched."""

    transition_sets = (0.1, 0.9)
    paper_range = (-0.2, 1.225)

    def __init__(self, box: float = math.sqrt(16 / 0.7), width: float = 0.35) -> None:
        super().__init__()
        self.box, self.width, self.compact = box, width, box / 4 - width

    def forward(self, positions: Tensor) -> Tensor:
        bond = _nearest_image(positions[:, 1] - positions[:, 0], self.box)
        return (bond.square().sum(1).sqrt() - self.compact) / (2 * self.width)

    def describe(self) -> dict[str, Any]:
        """As scale × (descriptor − offset)."""
        return Distances([(0, 1)], self.box).describe() | {"offset": self.compact, "scale": 1 / (2 * self.width)}


class Dimer(nn.Module):
    """The potential on positions (replicas, particles, 2). Particles 0 and 1 form the dimer."""

    pairs: Tensor

    def __init__(self, particles: int = 16, density: float = 0.7, barrier: float = 2.0, width: float = 0.35) -> None:
        super().__init__()
        if not (2 <= particles <= 4096 and density > 0 and barrier >= 0 and width > 0):
            raise InputError(
                "the dimer needs 2 to 4096 particles, a positive density and width, and a barrier of 0 or more."
            )
        self.particles, self.barrier, self.box = particles, barrier, math.sqrt(particles / density)
        if self.box / 4 <= width or self.box / 2 <= 2 ** (1 / 6):
            raise InputError(
                f"a box of side {self.box:.3g} is too small for the dimer. Use more particles or a lower density."
            )
        self.cv = DimerBond(self.box, width)
        # A mask, since gathering pairs by index would need atomic sums for the gradient on a GPU.
        pairs = torch.ones(particles, particles, dtype=torch.bool).triu(1)[:, :, None]
        pairs[0, 1] = False
        self.register_buffer("pairs", pairs, persistent=False)

    def forward(self, positions: Tensor) -> Tensor:
        x, y = positions.permute(2, 1, 0)  # replicas last, which eager PyTorch vectorises
        dx = _nearest_image(x[:, None] - x, self.box)
        dy = _nearest_image(y[:, None] - y, self.box)
        inverse = torch.where(self.pairs, dx.square() + dy.square(), 1).clamp(max=2 ** (1 / 3)) ** -3
        solvent = torch.where(self.pairs, (2 * inverse - 1).square(), 0).sum((0, 1))  # WCA: 4 (r⁻¹² − r⁻⁶) + 1
        return solvent + self.barrier * (1 - (2 * self.cv(positions) - 1).square()).square()

    def wrap_positions(self, positions: Tensor) -> Tensor:
        return positions - self.box * (positions / self.box).floor()

    def initial_positions(self, replicas: int) -> Tensor:
        """A square lattice with a compact dimer."""
        side = math.ceil(math.sqrt(self.particles))
        ticks = (torch.arange(side, dtype=torch.float64) + 0.5) * self.box / side
        sites = torch.cartesian_prod(ticks, ticks)[: self.particles]
        distance = (sites - sites[0]).norm(dim=1)
        partner = 1 + int((distance[1:] - self.cv.compact).abs().round(decimals=9).argmin())
        bonded = sites[0] + (sites[partner] - sites[0]) * self.cv.compact / distance[partner]
        sites[partner] = sites[1]
        sites[1] = bonded
        return sites.to(torch.get_default_dtype()).repeat(replicas, 1, 1)


def _nearest_image(difference: Tensor, box: float) -> Tensor:
    return difference - box * (difference * (1 / box)).round()
