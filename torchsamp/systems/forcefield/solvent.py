"""The generalised Born solvent of Onufriev, Bashford and Case, with a term for the surface."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.fusion.recording.marks import own_arithmetic
from torchsamp.systems.forcefield.nonbonded import Cutoff, Pairs
from torchsamp.systems.forcefield.pairs import SquaredDistances, Term

#: In nm: how much smaller an atom is to the dielectric, and the radius of a molecule of water.
OFFSET, PROBE = 0.009, 0.14
#: α, β and γ of tanh(αψ − βψ² + γψ³), in the two published models.
OBC1, OBC2 = (0.8, 0.0, 2.909125), (1.0, 0.8, 4.85)


class SolventParameters(NamedTuple):
    charges: np.ndarray
    radii: np.ndarray  #: less the offset
    screens: np.ndarray  #: the radii with which atoms screen others
    coulomb: float
    solute: float  #: the two dielectric constants
    solvent: float
    tension: float  #: 4π times the energy of a unit of surface
    cutoff: Cutoff | None
    kappa: float = 0.0  #: the inverse Debye length
    rescaling: tuple[float, float, float] = OBC2
    engulfs: bool = True  #: whether an atom within another's screen counts the shell between; CustomGBForce's doesn't


class Solvent(Term):
    """It takes three passes over the pairs: for the Born radii, for the energy, and back through the radii.

    Attributes:
        contacts: a term on all pairs, if one shares the distances of the second pass.
    """

    first: Tensor
    second: Tensor

    def __init__(self, parameters: SolventParameters) -> None:
        super().__init__()
        self.model = parameters
        self.contacts: Pairs | None = None
        charges, radii, screens = parameters[:3]
        first, second = np.triu_indices(len(charges), 1)
        self.squares = SquaredDistances(np.stack([first, second], 1), parameters.cutoff and parameters.cutoff.box)
        self.keep(first=first, second=second, radius=radii, outer=radii + OFFSET)
        self.keep(own=radii[np.stack([first, second])], screen=screens[np.stack([second, first])])
        self.keep(products=-parameters.coulomb * charges[first] * charges[second])
        self.keep(selves=-parameters.coulomb / 2 * charges**2)
        self.keep(surface=parameters.tension * (radii + OFFSET + PROBE) ** 2 * (radii + OFFSET) ** 6)

    def forward(self, points: Tensor) -> Tensor:
        products, selves, surface = self.constants("products selves surface", points)
        # Each pass has distances of its own, so that its forces need not wait for the other's.
        inverse_born, squares = self._inverse_born_radii(self.squares(points)), self.squares(points)
        born = inverse_born.reciprocal()
        area, by_area = (torch.mul(*self.rows(column, "first second")) for column in (born, inverse_born / 2))
        reach = squares + area * (-squares * by_area).exp()
        inverse = reach.rsqrt()
        shifted = inverse - 1 / self.model.cutoff.distance if self.model.cutoff else inverse
        pairs = self._within_cutoff(squares, products * self._polarity(reach * inverse) * shifted)
        pairs = pairs + self.contacts.energies(squares) if self.contacts else pairs
        return pairs.sum(0) + (selves * self._polarity(born) * inverse_born + surface * inverse_born**6).sum(0)

    def _inverse_born_radii(self, squares: Tensor) -> Tensor:
        own, screen, radius, outer = self.constants("own screen radius outer", squares)
        shells = self._within_cutoff(squares, _Shell.apply(squares, own, screen, self.model.engulfs))  # both ways
        total = squares.new_zeros(len(radius), squares.shape[1])
        for atoms, shell in zip((self.first, self.second), shells.unbind(), strict=True):
            total = total.index_add(0, atoms.to(shell.device), shell)
        psi, (alpha, beta, gamma) = total * (radius / 2), self.model.rescaling
        return 1 / radius - (psi * (alpha + psi * (gamma * psi - beta))).tanh() * (1 / outer)

    def _polarity(self, length: Tensor) -> Tensor | float:
        salt = (-self.model.kappa * length).exp() if self.model.kappa else 1.0
        return 1 / self.model.solute - salt * (1 / self.model.solvent)

    def _within_cutoff(self, squares: Tensor, values: Tensor) -> Tensor:
        return torch.where(squares > self.model.cutoff.distance**2, 0, values) if self.model.cutoff else values


class _Shell(torch.autograd.Function):
    """Twice the integral of r⁻⁴ / 4π over the part of another atom's screen that lies outside an atom.

    The integrand vanishes at the limits that move, which autograd cannot know, so the derivative is written out.
    """

    @staticmethod
    def forward(context: Any, squares: Tensor, own: Tensor, screen: Tensor, engulfs: bool) -> Tensor:
        context.save_for_backward(squares, own, screen)
        context.engulfs = engulfs
        inverse, distance, lower, upper, spread, logarithm = _limits(squares, own, screen)
        shell = lower - upper + (screen.square() * inverse - distance) * spread + logarithm
        return shell + torch.where(distance < screen - own, 2 / own - 2 * lower, 0) if engulfs else shell

    @staticmethod
    @own_arithmetic()
    def backward(context: Any, weight: Tensor) -> tuple[Tensor, None, None, None]:
        squares, own, screen = context.saved_tensors
        inverse, distance, lower, _, spread, logarithm = _limits(squares, own, screen)  # a kernel shares them
        slope = (screen.square() * inverse * spread + logarithm) * inverse + spread
        if not context.engulfs:
            slope = slope - torch.where(distance < screen - own, 2 * lower.square(), 0)
        return (weight * slope).sum(0) * (inverse * -0.5), None, None, None


def _limits(squares: Tensor, own: Tensor, screen: Tensor) -> tuple[Tensor, ...]:
    """1/r and r; the inverse limits l and u of the integral; (l² − u²) / 4; and ln(u / l) / 2r."""
    inverse = squares.rsqrt()
    distance = squares * inverse
    near, far = (torch.where(limit < own, own, limit) for limit in ((distance - screen).abs(), distance + screen))
    both = (near * far).reciprocal()
    lower, upper = far * both, near * both
    return inverse, distance, lower, upper, (lower - upper) * (lower + upper) / 4, inverse / 2 * (near * upper).log()
