"""A potential and its CVs on flat coordinates, with their derivatives from autograd.

Masses are a change of variables, q = L x with L = M^(−½). Positions stay the user's q, while all derivatives and
moves are in x, so that the samplers know of no masses.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsamp.batch import dot, widen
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
    cv: Tensor  #: (replicas,), or (replicas, m) for several
    cv_gradient: Tensor  #: (replicas, k), or (replicas, m, k)


class Curvature(NamedTuple):
    """The second derivatives of one CV, along its normal n and across it."""

    turn: Tensor  #: ∇²ξ n, (replicas, k)
    along: Tensor  #: nᵀ ∇²ξ n
    across: Tensor  #: Δξ − nᵀ ∇²ξ n


class Geometry(NamedTuple):
    """The second derivatives of the m CVs that the divergence of D and the estimators need.

    P projects on the CVs' gradients, and uⱼ is their dual basis: uᵢ·∇ξⱼ is 1 if i = j, and else 0.
    """

    dual: Tensor  #: uⱼ, (replicas, m, k)
    turn: Tensor  #: Σ ∇²ξⱼ uⱼ, (replicas, k)
    across: Tensor  #: the trace of (I − P) ∇²ξⱼ, (replicas, m)
    laplacian: Tensor  #: Δξⱼ in the user's coordinates, (replicas, m)


class Target:
    """The potential and the CV, as private copies on the device and dtype of `positions`.

    Samplers work on flat coordinates, ordered so that the k which the CV reads come first. Those are
    found by tracing the CV, unless `reads` lists their flat indices.
    """

    def __init__(self, potential: Any, cv: Any, positions: Tensor, *, reads: list[int] | None = None) -> None:
        self.potential = prepare(potential, like=positions, role="potential")
        self.cv = prepare(cv, like=positions, role="CV")
        self.shape = tuple(positions.shape[1:])
        self.dimension = math.prod(self.shape)
        self.reads = reads or self.cv.reads or list(range(self.dimension))
        self.cv_dimension, self.cvs = len(self.reads), self.cv.outputs
        order = self.reads + sorted(set(range(self.dimension)) - set(self.reads))
        self._order = torch.tensor(order, device=positions.device)
        self._inverse = self._order.argsort()
        self._in_order = order == sorted(order)
        self.lengths = positions.new_ones(self.dimension)  #: L, in the flat order

    def with_lengths(self, lengths: Tensor) -> "Target":
        other = copy.copy(self)
        other.lengths = lengths
        return other

    def flatten(self, positions: Tensor) -> Tensor:
        flat = positions.reshape(-1, self.dimension)
        return flat if self._in_order else flat[:, self._order.to(flat.device)]

    def unflatten(self, position: Tensor) -> Tensor:
        """Contiguous, since kernels store the replicas last and a user's module may call `view`."""
        ordered = position if self._in_order else position[:, self._inverse.to(position.device)]
        return ordered.reshape(-1, *self.shape).contiguous()

    def moved(self, position: Tensor, move: Tensor) -> Tensor:
        """Flat positions, or their leading coordinates, after a move."""
        return position + self.lengths[: move.shape[1]] * move

    def evaluate(self, position: Tensor) -> Point:
        """One evaluation of the potential, at flat positions."""
        energy, gradient = self.potential.run(self._energy_and_gradient, position)
        return Point(position, energy, self.lengths * gradient, *self.cv_and_gradient(position[:, : self.cv_dimension]))

    def cv_and_gradient(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """ξ and ∇ξ from the CV's k coordinates alone."""
        value, gradient = self.cv.run(self._cv_and_gradient, coordinates)
        return value, self.lengths[: self.cv_dimension] * gradient

    def hessian(self, position: Tensor) -> Function:
        """The map v ↦ ∇²ξ v on the CV's coordinates. For several CVs, it takes a vⱼ for each to Σ ∇²ξⱼ vⱼ."""
        coordinates, lengths = position[:, : self.cv_dimension], self.lengths[: self.cv_dimension]
        if self.cv.staged:
            return lambda vector: lengths * self.cv.run(self._hessian_product, coordinates, lengths * vector)
        product = self._hessian_at(coordinates)
        return lambda vector: lengths * product(lengths * vector)

    def curvature(self, point: Point, probe: Tensor | None = None) -> Curvature:
        """`geometry`, in the terms of one CV."""
        (_, turn, across, _), (normal, norm, _) = self.geometry(point, probe), direction(point.cv_gradient)
        return Curvature(turn * norm[:, None], norm * dot(normal, turn), across[:, 0])

    def geometry(self, point: Point, probe: Tensor | None = None) -> Geometry:
        """Exact, or with a `probe` of random signs, (replicas, k), right on average at a fixed cost."""
        gradient = point.cv_gradient.reshape(len(point.cv), self.cvs, -1)
        normal, norm, _ = direction(gradient)
        # Back-substitution in the triangle of Gram–Schmidt: uᵢ = Σ weightᵢₐ nₐ.
        triangle = (gradient[:, :, None] * normal[:, None]).sum(3)
        weights: list[Tensor] = []
        for i, unit in reversed(list(enumerate(_identity(self.cvs, norm)))):
            later = sum(triangle[:, j, i, None] * row for j, row in enumerate(weights, i + 1))
            weights.insert(0, (unit - later) / norm[:, i, None])
        weight = torch.stack(weights, 1)
        dual = (weight[..., None] * normal[:, None]).sum(2)
        if not self.cv.smooth:
            return Geometry(dual, 0 * dual[:, 0], 0 * norm, 0 * norm)

        hessian, units = self.hessian(point.position), _identity(self.cvs, norm)[:, :, None]

        def products(vectors: Tensor) -> Tensor:
            """∇²ξⱼ v for each CV j and each of the `vectors`, (replicas, m, vectors, k)."""
            rows = [
                [hessian((unit * v[:, None]).view_as(point.cv_gradient)) for v in vectors.unbind(1)] for unit in units
            ]
            return torch.stack([torch.stack(row, 1) for row in rows], 1)

        probes = _identity(self.cv_dimension, norm).expand(len(norm), -1, -1) if probe is None else probe[:, None]
        tangents = probes - ((probes[:, :, None] * normal[:, None]).sum(3, keepdim=True) * normal[:, None]).sum(2)
        on_tangents, on_normals = products(tangents), products(normal)
        bent = tangents[:, None] * on_tangents
        diagonal = bent.sum(2) + (normal[:, None] * on_normals).sum(2)
        laplacian = (diagonal / self.lengths[: self.cv_dimension].square()).sum(2)
        return Geometry(dual, (weight[..., None] * on_normals).sum((1, 2)), bent.sum((2, 3)), laplacian)

    def bending(self, point: Point) -> Tensor:
        """div P on the CV's coordinates."""
        dual, turn, across, _ = self.geometry(point)
        gradient = point.cv_gradient.view_as(dual)
        return turn + ((across - (gradient * turn[:, None]).sum(2))[..., None] * dual).sum(1)

    def _energy_and_gradient(self, position: Tensor) -> tuple[Tensor, Tensor]:
        position = position.detach().requires_grad_()
        with torch.enable_grad():
            energy = self.potential(self.unflatten(position))
            return energy.detach(), torch.autograd.grad(energy.sum(), position)[0]

    def _cv_and_gradient(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._differentiated(coordinates.detach().requires_grad_(), again=False)
        return value.detach(), gradient

    def _differentiated(self, coordinates: Tensor, again: bool) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            value = self.cv(self.unflatten(widen(coordinates, coordinates.new_empty(0, self.dimension))))
            rows = [
                torch.autograd.grad(column.sum(), coordinates, retain_graph=again or self.cvs > 1, create_graph=again)[
                    0
                ]
                for column in (value.unbind(1) if self.cvs > 1 else [value])
            ]
            return value, torch.stack(rows, 1) if self.cvs > 1 else rows[0]

    def _hessian_at(self, coordinates: Tensor) -> Function:
        coordinates = coordinates.detach().requires_grad_()
        gradient = self._differentiated(coordinates, again=True)[1]
        if not gradient.requires_grad:  # a linear CV
            return lambda _: torch.zeros_like(coordinates)

        @torch.enable_grad()
        def product(vector: Tensor) -> Tensor:
            along = (gradient * vector.detach()).sum()  # handed the vector itself, autograd would import SymPy
            return torch.autograd.grad(along, coordinates, retain_graph=True, materialize_grads=True)[0]

        return product

    def _hessian_product(self, coordinates: Tensor, vector: Tensor) -> Tensor:
        return self._hessian_at(coordinates)(vector)


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)
