"""The diffusion D(q) = κ [I + (a(ξ(q)) − 1) n nᵀ], where n = ∇ξ/|∇ξ|. It is never a matrix."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp.batch import dot, widen


class Diffusion(NamedTuple):
    """D at one point of each replica."""

    normal: Tensor  #: n, (replicas, k), on the k leading coordinates, which are those that the CV reads
    norm: Tensor  #: |∇ξ|
    log_boost: Tensor  #: ln a
    log_slope: Tensor  #: (ln a)′, the true derivative of `log_boost` with respect to ξ
    scale: Tensor  #: κ

    @classmethod
    def along(cls, cv_gradient: Tensor, log_boost: Tensor, log_slope: Tensor, scale: Tensor) -> "Diffusion":
        """D from ∇ξ. Where that vanishes there is no direction to boost, and D is κI."""
        normal, norm, defined = direction(cv_gradient)
        return cls(normal, norm, torch.where(defined, log_boost, 0), torch.where(defined, log_slope, 0), scale)

    @property
    def boost(self) -> Tensor:
        return self.log_boost.exp()

    def component(self, vector: Tensor) -> Tensor:
        """n · vector."""
        return dot(self.normal, vector[:, : self.normal.shape[1]])

    def stretch(self, vector: Tensor, along: Tensor, across: Tensor) -> Tensor:
        """Multiply the part of `vector` along n by `along`, and the rest by `across`."""
        extra = ((along - across) * self.component(vector))[:, None] * self.normal
        return across[:, None] * vector + widen(extra, vector)

    def apply(self, vector: Tensor, power: float = 1.0, factor: Tensor | float = 1.0) -> Tensor:
        """Multiply by D^power = κ^power [I + (a^power − 1) n nᵀ], and by each replica's `factor`."""
        scale = factor * self.scale**power
        return self.stretch(vector, scale * self.boost**power, scale)

    def log_determinant(self, dimension: int) -> Tensor:
        return dimension * self.scale.log() + self.log_boost

    def divergence(self, bending: Tensor) -> Tensor:
        """div D on the CV's coordinates, given `bending` = div(n nᵀ) there."""
        along = self.boost * self.log_slope * self.norm
        return self.scale[:, None] * ((self.boost - 1)[:, None] * bending + along[:, None] * self.normal)


def direction(gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """n, |∇ξ|, and whether n is defined. Where it is not, n is 0 and the norm is 1."""
    square = dot(gradient, gradient)
    defined = square > 1e-30
    norm = torch.where(defined, square, 1).sqrt()
    return gradient * torch.where(defined, 1 / norm, 0)[:, None], norm, defined
