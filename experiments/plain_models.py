"""Potentials as a user would write them in PyTorch, and the built-in ones that compute the same.

size_benchmark.py gives each to `torchsamp run --system`, and names the peptide's file in BENCHMARK_PDB.
"""

import os

import openmm
import torch
from openmm import app

from torchsamp.molecules.forcefield.reading import rows_of
from torchsamp.molecules.peptide import apply_force_field
from torchsamp.systems import Molecule

TRAP = 0.01
CLUSTER_SIDE = 5


class Amber(torch.nn.Module):
    """Each kind of term is a table of atoms and a table of parameters."""

    default_beta = Molecule.default_beta

    def __init__(self, system):
        super().__init__()
        forces = {type(force).__name__: force for force in system.getForces()}
        q, sigma, epsilon = torch.tensor(rows_of(forces["NonbondedForce"], "Particle")).T
        table = torch.stack([q[:, None] * q, (sigma[:, None] + sigma) / 2, (epsilon[:, None] * epsilon).sqrt()], 2)
        for i, j, *values in rows_of(forces["NonbondedForce"], "Exception"):
            table[min(i, j), max(i, j)] = torch.tensor(values)
        pairs = table[..., ::2].any(2).triu(1).nonzero().T
        self.pairs = pairs, table[tuple(pairs)].T
        for name, force, width in (("Bond", "Harmonic", 2), ("Angle", "Harmonic", 3), ("Torsion", "Periodic", 4)):
            columns = torch.tensor(rows_of(forces[f"{force}{name}Force"], name)).T
            setattr(self, f"{name.lower()}s", (columns[:width].long(), columns[width:]))

    def forward(self, x):
        (i, j), (rest, stiffness) = self.bonds
        bonds = stiffness / 2 * ((x[:, j] - x[:, i]).norm(dim=2) - rest).square()

        (i, j, k), (rest, stiffness) = self.angles
        u, v = x[:, i] - x[:, j], x[:, k] - x[:, j]
        angles = stiffness / 2 * (((u * v).sum(2) / (u.norm(dim=2) * v.norm(dim=2))).acos() - rest).square()

        (i, j, k, m), (periodicity, phase, height) = self.torsions
        u, v, w = x[:, j] - x[:, i], x[:, k] - x[:, j], x[:, m] - x[:, k]
        uv, vw = u.cross(v, dim=2), v.cross(w, dim=2)
        phi = torch.atan2(v.norm(dim=2) * (u * vw).sum(2), (uv * vw).sum(2))
        torsions = height * (1 + (periodicity * phi - phase).cos())

        (i, j), (charges, sigma, epsilon) = self.pairs
        r = (x[:, j] - x[:, i]).norm(dim=2)
        pairs = 138.935458 * charges / r + 4 * epsilon * ((sigma / r) ** 12 - (sigma / r) ** 6)
        return bonds.sum(1) + angles.sum(1) + torsions.sum(1) + pairs.sum(1)


def lennard_jones(x):
    """By broadcasting over all pairs, with the diagonal masked. A weak trap keeps the particles from drifting off."""
    apart = ~torch.eye(x.shape[1], dtype=torch.bool)
    squares = torch.where(apart, (x[:, :, None] - x[:, None]).square().sum(3), 1)
    return torch.where(apart, 20 * (squares**-6 - squares**-3), 0).sum((1, 2)) + TRAP * x.square().sum((1, 2))


def built_in_amber():
    pdb = app.PDBFile(os.environ["BENCHMARK_PDB"])
    return Molecule(apply_force_field(pdb.topology, "amber99sbildn.xml"), pdb.topology, pdb.positions)


def plain_amber():
    molecule = built_in_amber()
    return Amber(apply_force_field(molecule.topology, "amber99sbildn.xml")), molecule.initial_positions(1)


def plain_cluster():
    return lennard_jones, 1.1 * torch.cartesian_prod(*[torch.arange(CLUSTER_SIDE)] * 3)[None]


def built_in_cluster():
    system, force = openmm.System(), openmm.NonbondedForce()
    trap = openmm.CustomExternalForce(f"{TRAP} * (x^2 + y^2 + z^2)")
    for particle in range(CLUSTER_SIDE**3):
        system.addParticle(1), force.addParticle(0, 1, 10), trap.addParticle(particle)
    system.addForce(force), system.addForce(trap)
    return Molecule(system), plain_cluster()[1]
