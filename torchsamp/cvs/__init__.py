"""Descriptors: smooth functions of the positions, to use as CVs or as the inputs of a network."""

from torchsamp.cvs.geometry import Angles, Concatenate, Coordinates, Coordination, Dihedrals, Distances

__all__ = ["Angles", "Concatenate", "Coordinates", "Coordination", "Dihedrals", "Distances"]
