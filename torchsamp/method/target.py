"""A potential and a CV on flat coordinates, with their derivatives from autograd."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp.batch import dot, widen
from torchsamp.fusion.trace import inputs_read
from torchsamp.intake.prepare import prepare
from torchsamp.method.diffusion import direction

Function = Callable[[Tensor], Tensor]

#: Up to this many coordinates, the CV's Laplacian is summed exactly, at one Hessian-vector product each.
FEW_COORDINATES = 6


class Point(NamedTuple):
    """A flat position of each replica, with what is cached of it."""

    position: Tensor  #: (replicas, d)
    energy: Tensor
    gradient: Tensor  #: (replicas, d)
    cv: Tensor
    cv_gradient: Tensor  #: (replicas, k)


class Curvature(NamedTuple):
    """The second derivatives of the CV that the divergence of D and the estimators need."""

    turn: Tensor  #: ∇²ξ n, (replicas, k)
    along: Tensor  #: nᵀ ∇²ξ n
    across: Tensor  #: Δξ − nᵀ ∇²ξ n


class Target:
    """The potential and the CV, as private copies on the device and dtype of `positions`.

    Samplers work on flat coordinates, ordered so that the k which the CV reads come first. Those are
    found by tracing the CV, unless `reads` lists their flat indices.
    """

    def __init__(self, potential: Function, cv: Function, positions: Tensor, *, reads: list[int] | None = None) -> None:
        self.potential = prepare(potential, like=positions, role="potential")
        self.cv = prepare(cv, like=positions, role="CV")
        self.shape = tuple(positions.shape[1:])
        self.dimension = math.prod(self.shape)
        self.reads = reads or inputs_read(self.cv, positions[:1]) or list(range(self.dimension))
        self.cv_dimension = len(self.reads)
        order = self.reads + sorted(set(range(self.dimension)) - set(self.reads))
        self._order = torch.tensor(order, device=positions.device)
        self._inverse = self._order.argsort()
        self._in_order = order == sorted(order)

    def flatten(self, positions: Tensor) -> Tensor:
        flat = positions.reshape(-1, self.dimension)
        return flat if self._in_order else flat[:, self._order]

    def unflatten(self, position: Tensor) -> Tensor:
        """Contiguous, since kernels store the replicas last and a user's module may call `view`."""
        return (position if self._in_order else position[:, self._inverse]).reshape(-1, *self.shape).contiguous()

    def evaluate(self, position: Tensor) -> Point:
        """One evaluation of the potential, at flat positions."""
        energy, gradient = _value_and_gradient(lambda flat: self.potential(self.unflatten(flat)), position)
        return Point(position, energy, gradient, *self.cv_and_gradient(position[:, : self.cv_dimension]))

    def cv_and_gradient(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """ξ and ∇ξ from the CV's k coordinates alone."""
        return _value_and_gradient(self._cv_of, coordinates)

    def hessian(self, position: Tensor) -> Function:
        """The map v ↦ ∇²ξ v on the CV's coordinates."""
        coordinates = position[:, : self.cv_dimension].detach().requires_grad_()
        with torch.enable_grad():
            (gradient,) = torch.autograd.grad(self._cv_of(coordinates).sum(), coordinates, create_graph=True)
        if not gradient.requires_grad:  # a linear CV
            return torch.zeros_like
        return lambda vector: torch.autograd.grad(
            gradient, coordinates, vector, retain_graph=True, materialize_grads=True
        )[0]

    def curvature(self, point: Point, probe: Tensor | None = None) -> Curvature:
        """Exact, or with a `probe` of random signs, (replicas, k), right on average at a fixed cost."""
        hessian, normal = self.hessian(point.position), direction(point.cv_gradient)[0]
        if probe is not None:
            turn, tangent = hessian(normal), probe - dot(probe, normal)[:, None] * normal
            return Curvature(turn, dot(normal, turn), dot(tangent, hessian(tangent)))
        axes = torch.eye(self.cv_dimension, dtype=normal.dtype, device=normal.device)
        matrix = torch.stack([hessian(axis.expand_as(normal)) for axis in axes], 1)
        turn = (matrix * normal[:, None]).sum(2)
        along = dot(normal, turn)
        return Curvature(turn, along, (matrix * axes).sum((1, 2)) - along)

    def bending(self, point: Point) -> Tensor:
        """div(n nᵀ) on the CV's coordinates."""
        normal, norm, _ = direction(point.cv_gradient)
        turn, along, across = self.curvature(point)
        return (turn + (across - along)[:, None] * normal) / norm[:, None]

    def _cv_of(self, coordinates: Tensor) -> Tensor:
        return self.cv(self.unflatten(widen(coordinates, coordinates.new_empty(0, self.dimension))))


def _value_and_gradient(function: Function, argument: Tensor) -> tuple[Tensor, Tensor]:
    argument = argument.detach().requires_grad_()
    with torch.enable_grad():
        value = function(argument)
        (gradient,) = torch.autograd.grad(value.sum(), argument)
    return value.detach(), gradient
