"""Coulomb and Lennard-Jones pairs, with and without a cutoff."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.systems.forcefield.pairs import Numbering, SquaredDistances, Term

#: 1 / (4π ε₀) in kJ nm / (mol e²), from CODATA 2018 as in OpenMM.
COULOMB = 138.93545764438198


class PairParameters(NamedTuple):
    """V = coulomb / r + repulsion / r¹² − attraction / r⁶, for each pair."""

    atoms: np.ndarray
    coulomb: np.ndarray
    repulsion: np.ndarray
    attraction: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "PairParameters":
        """From rows of two atoms, the product of their charges, σ and ε. Pairs that do not interact are dropped."""
        rows = rows[(rows[:, 2] != 0) | (rows[:, 4] != 0)]
        charges, sigma, epsilon = rows[:, 2:].T
        return cls(rows[:, :2].astype(np.int64), COULOMB * charges, 4 * epsilon * sigma**12, 4 * epsilon * sigma**6)


class Cutoff(NamedTuple):
    distance: float
    box: Sequence[float] | None


class Pairs(Term):
    """Pairs at any distance. They are most of a kernel, so the derivative is written out: it takes half as much."""

    def __init__(self, parameters: PairParameters, pairs: Numbering) -> None:
        super().__init__()
        rows = pairs(parameters.atoms.tolist())
        order = rows.argsort(kind="stable")  # that of the sums of forces, so that no pair waits for another
        _, coulomb, repulsion, attraction = (column[order] for column in parameters)
        self.keep(pair=rows[order], coulomb=-coulomb / 2, repulsion=repulsion, attraction=attraction)

    def forward(self, points: Tensor, squares: Tensor) -> Tensor:
        return _PairEnergy.apply(*self.rows(squares, "pair"), *self.constants("coulomb repulsion attraction", squares))


class _PairEnergy(torch.autograd.Function):
    """The Coulomb constants come times −½, so that one product serves both the energy and its slope in r²."""

    @staticmethod
    def forward(context: Any, squares: Tensor, coulomb: Tensor, repulsion: Tensor, attraction: Tensor) -> Tensor:
        context.save_for_backward(squares, coulomb, repulsion, attraction)
        _, electric, sixth = _powers(squares, coulomb)
        return ((repulsion * sixth - attraction) * sixth).sum(0) - 2 * electric.sum(0)

    @staticmethod
    def backward(context: Any, weight: Tensor) -> tuple[Tensor, None, None, None]:
        squares, coulomb, repulsion, attraction = context.saved_tensors
        second, electric, sixth = _powers(squares, coulomb)  # again, for second derivatives; a kernel shares them
        return ((3 * attraction - 6 * repulsion * sixth) * sixth + electric) * second * weight, None, None, None


def _powers(squares: Tensor, coulomb: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    second = squares.reciprocal()
    return second, coulomb * second.sqrt(), second * second * second


class CutPairs(Term):
    """Pairs within a cutoff, in a reaction field, with the Lennard-Jones part switched off from `switch` on."""

    def __init__(
        self, parameters: PairParameters, cutoff: Cutoff, dielectric: float, switch: float | None, tail: float
    ) -> None:
        super().__init__()
        self.squares = SquaredDistances(parameters.atoms, cutoff.box)
        self.cutoff, self.switch, self.tail = cutoff.distance, switch, tail
        self.field = (dielectric - 1) / (2 * dielectric + 1) / self.cutoff**3
        self.shift = 3 * dielectric / (2 * dielectric + 1) / self.cutoff
        self.keep(coulomb=parameters.coulomb, repulsion=parameters.repulsion, attraction=parameters.attraction)

    def forward(self, points: Tensor, _: Tensor) -> Tensor:
        coulomb, repulsion, attraction = self.constants("coulomb repulsion attraction", points)
        squares = self.squares(points)
        inverse = squares.rsqrt()
        sixth = inverse.square() ** 3
        contact = (repulsion * sixth - attraction) * sixth
        if self.switch is not None:
            x = ((squares * inverse - self.switch) * (1 / (self.cutoff - self.switch))).relu()
            contact = contact * (1 - x**3 * (10 + x * (6 * x - 15)))
        energy = contact + coulomb * (inverse + self.field * squares - self.shift)
        return torch.where(squares > self.cutoff**2, 0, energy).sum(0) + self.tail
