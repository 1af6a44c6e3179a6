"""What one sample of each replica tells of F′, σ² and b."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp.method.diffusion import direction
from torchsamp.method.noise import Noise
from torchsamp.method.target import FEW_COORDINATES, Point, Target

#: With several CVs, these have an entry for each.
PER_CV = ("cv", "mean_force", "sigma2", "drift", "normal_force", "speed2")


class Observation(NamedTuple):
    """What one sample of each replica adds to its bin. `sigma2` and `drift` are those of equal masses."""

    used: Tensor  #: 1, or 0 for a sample that cannot be used
    cv: Tensor
    mean_force: Tensor  #: the local mean force f
    sigma2: Tensor  #: |∇ξ|²
    drift: Tensor  #: −∇V·∇ξ + Δξ/β
    norm: Tensor  #: |∇ξ|, or the volume that several CVs' gradients span
    normal_force: Tensor  #: n·∇V − div n/β, where for several CVs n is `norm` times a vector of the dual basis
    weight: Tensor  #: for the histogram alone: a bias along ξ changes no average at fixed ξ
    speed2: Tensor  #: ∇ξᵀ M⁻¹ ∇ξ


def observe(target: Target, point: Point, beta: float | Tensor, noise: Noise) -> Observation:
    """`noise` gives the random probe for the Laplacian of a CV that reads many coordinates."""
    k, lengths = target.cv_dimension, target.lengths[: target.cv_dimension]
    dual, turn, across, laplacian = target.geometry(point, noise.normal[:, :k].sign() if k > FEW_COORDINATES else None)
    gradient, force = point.cv_gradient.view_as(dual), point.gradient[:, None, :k]
    _, norm, defined = direction(gradient)
    volume, bending = norm.prod(1), (across[..., None] * dual).sum(1, keepdim=True)
    pull = (dual * (force - bending / beta)).sum(2)
    each = {
        "cv": point.cv.view_as(pull),
        "mean_force": pull + (dual * turn[:, None]).sum(2) / beta,
        "sigma2": (gradient / lengths).square().sum(2),
        "drift": laplacian / beta - (force * gradient / lengths.square()).sum(2),
        "normal_force": volume[:, None] * pull,
        "speed2": gradient.square().sum(2),
    }
    usable = defined.all(1) & torch.cat(list(each.values()), 1).sum(1).isfinite()
    count = usable.to(norm.dtype)
    terms = {name: torch.where(usable[:, None], term, 0).view_as(point.cv) for name, term in each.items()}
    return Observation(used=count, norm=torch.where(usable, volume, 0), weight=count, **terms)
