"""What a step needs to know of the free energy: smooth tables, and each replica's way to use them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsamp.method.diffusion import Diffusion
from torchsamp.records.profile import Array

#: How far the persistent uniform moves in a step at most, on its circle of length 2.
DRIFT = 0.02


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
    drift: Tensor  #: of the persistent uniform, for RMGHMC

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
        drift: ArrayLike = DRIFT,
    ) -> "Tuning":
        """For positions `like`, from numbers or from arrays with one entry a replica."""
        values = step_size, alpha, np.log(balance), np.log(cap), scale, friction, leaps, bias, drift
        table = np.stack([np.broadcast_to(np.asarray(value, dtype=float), len(like)) for value in values])
        return cls(*torch.tensor(table, dtype=like.dtype).to(like.device))


class Landscape(NamedTuple):
    """Functions of ξ that all replicas share, as quadratic splines that are constant beyond the grid.

    They give ln a = ln balance + α·height + offset, and the biased potential V − υ·barrier. With several CVs,
    the grid has an entry and the tables have an axis for each.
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
        z: Array | tuple[Array, ...],
        height: Array | float = 0.0,
        offset: Array | float = 0.0,
        barrier: Array | float = 0.0,
        periodic: bool | Sequence[bool] = False,
    ) -> "Landscape":
        """For positions `like`, from values at the evenly spaced bin centres `z`."""
        axes = z if isinstance(z, tuple) else (z,)
        circles = np.broadcast_to(periodic, len(axes))
        width = np.array([(axis[-1] - axis[0]) / (len(axis) - 1) for axis in axes])
        lower = np.array([axis[0] for axis in axes]) - width / 2
        tables = np.stack([np.broadcast_to(table, tuple(map(len, axes))) for table in (height, offset, barrier)])
        for number, (axis, circle) in enumerate(zip(axes, circles, strict=True), 1):
            tables = tables.take(np.arange(-1, len(axis) + 1), number, mode="wrap" if circle else "clip")
        flat = torch.from_numpy(np.concatenate([[beta], lower, width, circles, tables.ravel()]))
        flat = flat.to(like.dtype).to(like.device)  # one transfer for all
        grid = flat[1 : 1 + 3 * len(axes)].view(3, -1).squeeze(1)
        return cls(flat[0], *grid, *flat[1 + 3 * len(axes) :].view(tables.shape))

    def diffusion(self, cv: Tensor, cv_gradient: Tensor, tuning: Tuning) -> Diffusion:
        return Diffusion.along(cv_gradient, *self.log_factor(cv, tuning), tuning.scale)

    def log_factor(self, cv: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor]:
        """ln a and its derivative."""
        height, height_slope = self._spline(self.height, cv)
        offset, offset_slope = self._spline(self.offset, cv)
        free = tuning.log_balance + tuning.alpha * height + offset
        bounded = free.abs() < tuning.log_cap
        return (
            torch.where(bounded, free, free.sign() * tuning.log_cap),
            torch.where(_like(bounded, cv), _like(tuning.alpha, cv) * height_slope + offset_slope, 0),
        )

    def bias(self, cv: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor]:
        """The energy added to V, and its derivative."""
        value, slope = self._spline(self.barrier, cv)
        return -tuning.bias * value, -_like(tuning.bias, cv) * slope

    def log_weight(self, cv: Tensor, tuning: Tuning) -> Tensor:
        """The logarithm of the weight that takes the bias out of a sample."""
        return self.beta * self.bias(cv, tuning)[0]

    def untempered(self, cv: Tensor, tuning: Tuning) -> Tensor | float:
        """The part of `log_weight` that is the same on every rung of a ladder."""
        return 0.0

    def _spline(self, points: Tensor, cv: Tensor) -> tuple[Tensor, Tensor]:
        grid = (part.reshape(-1) for part in (self.lower, self.width, self.periodic))
        axes = list(zip(cv.reshape(len(cv), -1).unbind(1), *grid, strict=True))
        value, *slopes = _spline(points.flatten(), points.shape, axes)
        return value, torch.stack(slopes, 1).view_as(cv)


class SeparateBiases(NamedTuple):
    """Takes the place of a `Landscape` where the CVs share no grid: the sum of a spline along each, and no a."""

    beta: Tensor
    lower: Tensor  #: (CVs,), as are the next two
    width: Tensor
    periodic: Tensor
    barrier: Tensor  #: (CVs, bins + 2), the control points

    @classmethod
    def of(cls, like: Tensor, *, beta: float, z: Array, barrier: Array, periodic: Sequence[bool]) -> "SeparateBiases":
        """For positions `like`, from values at the evenly spaced bin centres `z`, both (CVs, bins)."""
        bins, width = z.shape[1], (z[:, -1] - z[:, 0]) / (z.shape[1] - 1)
        rows = zip(barrier, periodic, strict=True)
        points = np.stack(
            [row.take(np.arange(-1, bins + 1), mode="wrap" if circle else "clip") for row, circle in rows]
        )
        parts = beta, z[:, 0] - width / 2, width, periodic, points
        return cls(*(torch.tensor(part, dtype=like.dtype).to(like.device) for part in parts))

    def bias(self, cv: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor]:
        """The energy added to V, and its derivative along each CV."""
        count, size = self.barrier.shape
        axis = cv.reshape(len(cv), count), self.lower, self.width, self.periodic
        rows = size * torch.arange(count, dtype=torch.int32, device=cv.device)
        value, slope = _spline(self.barrier.flatten(), [size], [axis], rows)
        return -tuning.bias * value.sum(1), (-tuning.bias[:, None] * slope).view_as(cv)

    def log_weight(self, cv: Tensor, tuning: Tuning) -> Tensor:
        return self.beta * self.bias(cv, tuning)[0]

    def untempered(self, cv: Tensor, tuning: Tuning) -> Tensor | float:
        return 0.0


class TemperedBiases(NamedTuple):
    """Separate biases that follow F = E − TS at every temperature, and so leave no barrier on any rung of a ladder."""

    beta: Tensor
    energy: SeparateBiases  #: takes off E,
    entropy: SeparateBiases  #: and this −S/k

    @property
    def width(self) -> Tensor:
        return self.energy.width

    def bias(self, cv: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor]:
        (energy, force), (entropy, slope) = self.energy.bias(cv, tuning), self.entropy.bias(cv, tuning)
        return energy + entropy / self.beta, force + slope / _like(self.beta.expand(len(cv)), cv)

    def log_weight(self, cv: Tensor, tuning: Tuning) -> Tensor:
        return self.beta * self.bias(cv, tuning)[0]

    def untempered(self, cv: Tensor, tuning: Tuning) -> Tensor:
        return self.entropy.bias(cv, tuning)[0]


def locate(value: Tensor, lower: Any, width: Any, periodic: Any, bins: int) -> tuple[Tensor, Tensor, Tensor]:
    """The bin of each value or the nearest bin, how far into it the value lies, and whether it is within the bins."""
    place = (value - lower) / width
    place = place - periodic * bins * (place / bins).floor()
    within = torch.where(place > 0, place, 0).clamp(max=bins)  # unlike clamp, `where` also catches NaN
    whole = within.floor().clamp(max=bins - 1)
    return whole, within - whole, within == place


def _spline(points: Tensor, shape: Sequence[int], axes: list[Any], first: Tensor | int = 0) -> list[Tensor]:
    """The value, and the derivative along each axis.

    Args:
        points: flat control points, among which a table of this `shape` begins at `first`.
        axes: for each, the arguments of `locate` but the last.
    """
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    places = [locate(*axis, bins=size - 2) for axis, size in zip(axes, shape, strict=True)]  # type: ignore[misc]
    corner: Any = sum(place[0] * stride for place, stride in zip(places, strides, strict=True))
    index = corner.to(torch.int32) + first

    def blend(axis: int, start: int) -> list[Tensor]:
        """The value, and its derivatives along this axis and the later ones."""
        if axis == len(shape):
            return [points[start:][index]]
        part, width = places[axis][1], axes[axis][2]
        rows = zip(*(blend(axis + 1, start + shift * strides[axis]) for shift in range(3)), strict=True)
        terms = [(0.5 * (left + middle), middle - left, left - 2 * middle + right) for left, middle, right in rows]
        value, *later = (base + part * (rise + 0.5 * bend * part) for base, rise, bend in terms)
        return [value, (terms[0][1] + terms[0][2] * part) / width, *later]

    return blend(0, 0)


def _like(values: Tensor, cv: Tensor) -> Tensor:
    return values[:, None] if cv.ndim == 2 else values
