"""What a step needs to know of the free energy: smooth tables, and each replica's way to use them."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsamp.method.diffusion import Diffusion
from torchsamp.records.profile import Array


class Tuning(NamedTuple):
    """Each replica's own parameters, as (replicas,) tensors: changing them never recompiles."""

    step_size: Tensor  #: Δt
    alpha: Tensor  #: α
    log_balance: Tensor  #: ln a where the landscape's height is zero
    log_cap: Tensor  #: the bound on |ln a|
    scale: Tensor  #: κ
    friction: Tensor  #: γ, for RMGHMC
    leaps: Tensor  #: the mean number of integrator steps per proposal, for RMHMC
    bias: Tensor  #: υ

    @classmethod
    def of(
        cls,
        like: Tensor,
        *,
        step_size: ArrayLike,
        alpha: ArrayLike = 0.0,
        balance: ArrayLike = 1.0,
        cap: ArrayLike = 1e30,
        scale: ArrayLike = 1.0,
        friction: ArrayLike = 1.0,
        leaps: ArrayLike = 1.0,
        bias: ArrayLike = 0.0,
    ) -> "Tuning":
        """For positions `like`, from numbers or from arrays with one entry a replica."""
        values = step_size, alpha, np.log(balance), np.log(cap), scale, friction, leaps, bias
        table = np.stack([np.broadcast_to(np.asarray(value, dtype=float), len(like)) for value in values])
        return cls(*torch.tensor(table, dtype=like.dtype).to(like.device))


class Landscape(NamedTuple):
    """Functions of ξ that all replicas share, as quadratic splines that are constant beyond the grid.

    They give ln a = ln balance + α·height + offset, and the biased potential V − υ·barrier.
    """

    beta: Tensor
    lower: Tensor  #: the grid's first edge
    width: Tensor  #: of a bin
    periodic: Tensor  #: 1 or 0
    height: Tensor  #: control points: the value at each bin's centre, and one more at either end
    offset: Tensor
    barrier: Tensor

    @classmethod
    def of(
        cls,
        like: Tensor,
        *,
        beta: float,
        z: Array,
        height: Array | float = 0.0,
        offset: Array | float = 0.0,
        barrier: Array | float = 0.0,
        periodic: bool = False,
    ) -> "Landscape":
        """For positions `like`, from values at the evenly spaced bin centres `z`."""
        width = (z[-1] - z[0]) / (len(z) - 1)
        tables = np.empty((3, len(z) + 2))
        tables[0, 1:-1], tables[1, 1:-1], tables[2, 1:-1] = height, offset, barrier
        tables[:, [0, -1]] = tables[:, [-2, 1] if periodic else [1, -2]]
        flat = torch.from_numpy(np.append([beta, z[0] - width / 2, width, periodic], tables))
        flat = flat.to(like.dtype).to(like.device)  # one transfer for all
        return cls(*flat[:4].unbind(), *flat[4:].chunk(3))

    def diffusion(self, cv: Tensor, cv_gradient: Tensor, tuning: Tuning) -> Diffusion:
        return Diffusion.along(cv_gradient, *self.log_boost(cv, tuning), tuning.scale)

    def log_boost(self, cv: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor]:
        """ln a and its derivative."""
        height, height_slope = self._spline(self.height, cv)
        offset, offset_slope = self._spline(self.offset, cv)
        free = tuning.log_balance + tuning.alpha * height + offset
        bounded = free.abs() < tuning.log_cap
        return (
            torch.where(bounded, free, free.sign() * tuning.log_cap),
            torch.where(bounded, tuning.alpha * height_slope + offset_slope, 0),
        )

    def bias(self, cv: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor]:
        """The energy added to V, and its derivative."""
        value, slope = self._spline(self.barrier, cv)
        return -tuning.bias * value, -tuning.bias * slope

    def log_weight(self, cv: Tensor, tuning: Tuning) -> Tensor:
        """The logarithm of the weight that takes the bias out of a sample."""
        return self.beta * self.bias(cv, tuning)[0]

    def _spline(self, points: Tensor, cv: Tensor) -> tuple[Tensor, Tensor]:
        bins = len(points) - 2
        place = (cv - self.lower) / self.width
        place = place - self.periodic * bins * (place / bins).floor()
        place = torch.where(place > 0, place, 0).clamp(max=bins)  # unlike clamp, `where` also catches NaN
        whole = place.floor().clamp(max=bins - 1)
        part, index = place - whole, whole.to(torch.int32)
        left, middle, right = points[:-2][index], points[1:-1][index], points[2:][index]
        rise, bend = middle - left, left - 2 * middle + right
        return 0.5 * (left + middle) + part * (rise + 0.5 * bend * part), (rise + bend * part) / self.width
