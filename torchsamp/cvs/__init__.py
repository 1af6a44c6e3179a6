"""Descriptors: smooth functions of the positions, to use as CVs or as the inputs of a network."""

from torchsamp.cvs.geometry import Angles, Concatenate, Contacts, Coordinates, Coordination, Dihedrals, Distances
from torchsamp.cvs.groups import RMSD, CentreDistance, NativeContacts, RadiusOfGyration

__all__ = [
    "RMSD",
    "Angles",
    "CentreDistance",
    "Concatenate",
    "Contacts",
    "Coordinates",
    "Coordination",
    "Dihedrals",
    "Distances",
    "NativeContacts",
    "RadiusOfGyration",
]
