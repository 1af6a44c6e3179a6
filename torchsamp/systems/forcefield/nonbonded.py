"""Coulomb and Lennard-Jones pairs, with and without a cutoff."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.fusion.recording.marks import own_arithmetic
from torchsamp.systems.forcefield.pairs import SquaredDistances, Term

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
        atoms = np.sort(rows[:, :2].astype(np.int64))
        order = np.lexsort(atoms.T[::-1])  # a kernel then keeps the first atom in registers
        charges, sigma, epsilon = rows[order, 2:].T
        return cls(atoms[order], COULOMB * charges, 4 * epsilon * sigma**12, 4 * epsilon * sigma**6)

    def on_all_pairs(self, count: int) -> "PairParameters":
        """For each pair of `count` atoms, with zeros for those that do not interact."""
        atoms, (i, j) = np.stack(np.triu_indices(count, 1), 1), self.atoms.T
        places = i * (2 * count - i - 1) // 2 + j - i - 1
        return PairParameters(atoms, *(np.bincount(places, column, len(atoms)).astype(float) for column in self[1:]))


class Cutoff(NamedTuple):
    distance: float
    box: Sequence[float] | None


class Pairs(Term):
    """Pairs at any distance. They are most of a kernel, so the derivative is written out: it takes half as much."""

    def __init__(self, parameters: PairParameters) -> None:
        super().__init__()
        self.squares = SquaredDistances(parameters.atoms)
        self.keep(coulomb=parameters.coulomb, repulsion=parameters.repulsion, attraction=parameters.attraction)

    def forward(self, points: Tensor) -> Tensor:
        return self.energies(self.squares(points)).sum(0)

    def energies(self, squares: Tensor) -> Tensor:
        return _PairEnergy.apply(squares, *self.constants("coulomb repulsion attraction", squares))


class _PairEnergy(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, squares: Tensor, coulomb: Tensor, repulsion: Tensor, attraction: Tensor) -> Tensor:
        context.save_for_backward(squares, coulomb, repulsion, attraction)
        return _pair_terms(squares, coulomb, repulsion, attraction)[0]

    @staticmethod
    @own_arithmetic()
    def backward(context: Any, weight: Tensor) -> tuple[Tensor, None, None, None]:
        # Again, for the sake of second derivatives. A kernel computes these once.
        _, second, electric, repelled, contact = _pair_terms(*context.saved_tensors)
        return (electric + 6 * (repelled + contact)) * second * (-0.5 * weight), None, None, None


def _pair_terms(squares: Tensor, coulomb: Tensor, repulsion: Tensor, attraction: Tensor) -> tuple[Tensor, ...]:
    """The energy, 1/r², and the energy's parts: Coulomb's, the repulsion, and all of Lennard-Jones's."""
    inverse = squares.rsqrt()
    second = inverse * inverse
    sixth = second * second * second
    electric, repelling = coulomb * inverse, repulsion * sixth
    contact = (repelling - attraction) * sixth
    return electric + contact, second, electric, repelling * sixth, contact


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

    def forward(self, points: Tensor) -> Tensor:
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
