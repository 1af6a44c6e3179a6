"""Walls and restraints on any CV."""

from typing import Any

import torch

from torchsamp.cvs.regions import Wall
from torchsamp.errors import InputError
from torchsamp.language.vocabulary import Vocabulary


def restrained(potential: Any, *walls: Wall | str) -> Any:
    """The potential with the walls added. It keeps its units, its names, its default CVs and its speed.

    Args:
        walls: each a `Wall`, or a text such as "rg < 0.8 k=1000" or "phi:2 = -60deg k=100".
    """
    shape: tuple[int, ...] = ()
    if isinstance(atoms := getattr(potential, "atoms", None), int):
        shape = atoms, 3
    elif hasattr(potential, "initial_positions"):
        with torch.random.fork_rng(devices=[]):
            shape = tuple(potential.initial_positions(1).shape[1:])
    elif any(isinstance(wall, str) for wall in walls):
        raise InputError("a wall as text needs a molecule, or a potential with initial_positions. Give a Wall instead.")
    return Vocabulary.of(potential, shape).restrained(potential, walls)
