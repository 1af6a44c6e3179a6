"""Built-in systems: potentials that also carry a default `cv` and `initial_positions(replicas)`."""

from torchsamp.systems.dimer import Dimer, DimerBond
from torchsamp.systems.planar import DoubleWell, MullerBrown

__all__ = ["Dimer", "DimerBond", "DoubleWell", "MullerBrown"]
