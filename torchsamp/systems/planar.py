"""Two test systems in the plane, small enough for quadrature. Positions are (replicas, 2)."""

from typing import Any

import torch
from torch import Tensor, nn

from torchsamp.cvs.geometry import Coordinates


class Coordinate(nn.Module):
    """One entry of the flattened positions, as a CV."""

    measures_length = True

    def __init__(self, index: int) -> None:
        super().__init__()
        self.index = index

    def forward(self, positions: Tensor) -> Tensor:
        return positions.reshape(len(positions), -1)[:, self.index]

    def describe(self) -> dict[str, Any]:
        return Coordinates([self.index]).describe()


class DoubleWell(nn.Module):
    """V = h (x² − 1)² + 2y², with lengths in units of `length`. Its CV is x."""

    def __init__(self, barrier: float = 4.0, length: float = 1.0) -> None:
        super().__init__()
        self.barrier, self.length = barrier, length
        self.cv = Coordinate(0)

    def forward(self, positions: Tensor) -> Tensor:
        x, y = (positions / self.length).unbind(1)
        return self.barrier * (x.square() - 1).square() + 2 * y.square()

    def initial_positions(self, replicas: int) -> Tensor:
        return torch.tensor([-self.length, 0.0]).repeat(replicas, 1)


class MullerBrown(nn.Module):
    """The Müller–Brown surface, with lengths in units of `length`. Its CV is y.

    Its energies are the original ones: the deepest well lies 106 below the highest saddle.
    """

    default_beta = 0.05
    TERMS = (  # height, centre, and the coefficients of x², xy and y²
        (-200, (1.0, 0.0), (-1.0, 0.0, -10.0)),
        (-100, (0.0, 0.5), (-1.0, 0.0, -10.0)),
        (-170, (-0.5, 1.5), (-6.5, 11.0, -6.5)),
        (15, (-1.0, 1.0), (0.7, 0.6, 0.7)),
    )

    def __init__(self, length: float = 1.0) -> None:
        super().__init__()
        self.length = length
        self.cv = Coordinate(1)

    def forward(self, positions: Tensor) -> Tensor:
        energy = torch.zeros_like(positions[:, 0])
        for height, (x0, y0), (xx, xy, yy) in self.TERMS:
            x, y = positions[:, 0] / self.length - x0, positions[:, 1] / self.length - y0
            energy = energy + height * (xx * x * x + xy * x * y + yy * y * y).exp()
        return energy

    def initial_positions(self, replicas: int) -> Tensor:
        return self.length * torch.tensor([-0.558, 1.442]).repeat(replicas, 1)
