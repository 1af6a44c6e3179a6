"""Reads the parameters of an OpenMM System into terms."""

import copy
import math
import re
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from torch import Tensor, nn

from torchsamp.systems.forcefield.bonded import Bonded, BondedParameters
from torchsamp.systems.forcefield.nonbonded import COULOMB, Cutoff, CutPairs, PairParameters, Pairs
from torchsamp.systems.forcefield.pairs import Numbering, SquaredDistances
from torchsamp.systems.forcefield.solvent import OBC1, OBC2, OFFSET, Solvent, SolventParameters
from torchsamp.systems.toolkit import box_vectors, context_of, openmm, plain

#: They have no energy: one stops the centre of mass, and the other is a thermostat.
IGNORED = ("CMMotionRemover", "AndersenThermostat")
BONDED = ("HarmonicBondForce", "HarmonicAngleForce", "PeriodicTorsionForce", "RBTorsionForce", "CMAPTorsionForce")
NO_CUTOFF, CUTOFF, PERIODIC_CUTOFF = range(3)  # OpenMM's numbers for the methods, in every force


class NotCovered(Exception):
    """The System has forces that there is no term for. The message names them."""


class ForceField(nn.Module):
    """The sum of the System's forces, on positions (replicas, atoms, 3)."""

    def __init__(self, system: Any) -> None:
        super().__init__()
        bonded, uncut, others, missing = BondedParameters(), [np.zeros((0, 5))], list[nn.Module](), []
        for force in system.getForces():
            name = type(force).__name__
            try:
                if name in BONDED:
                    _read_bonded(force, bonded)
                elif name == "NonbondedForce":
                    uncut.append(_read_nonbonded(force, system, others))
                elif name in ("GBSAOBCForce", "CustomGBForce"):
                    read = _built_in_solvent if name == "GBSAOBCForce" else _custom_solvent
                    others.append(Solvent(read(force, _cutoff(force, system))))
                elif name not in IGNORED:
                    raise NotCovered
            except NotCovered as detail:
                missing.append(f"{name} {detail}".strip())
        if missing:
            raise NotCovered(", ".join(dict.fromkeys(missing)))
        pairs = Numbering()
        self.terms = nn.ModuleList([Bonded(bonded, pairs), Pairs(PairParameters.of(np.vstack(uncut)), pairs), *others])
        self.squares = SquaredDistances(pairs.chains(2))

    def forward(self, positions: Tensor) -> Tensor:
        points = positions.permute(1, 2, 0).contiguous()
        squares = self.squares(points)
        first, *rest = (term(points, squares) for term in self.terms)
        return sum(rest, first)


def rows_of(force: Any, kind: str) -> list[list[Any]]:
    count, parameters = getattr(force, f"getNum{kind}s")(), getattr(force, f"get{kind}Parameters")
    return [list(map(plain, parameters(index))) for index in range(count)]


def _read_bonded(force: Any, bonded: BondedParameters) -> None:
    if force.usesPeriodicBoundaryConditions():
        raise NotCovered("across a periodic box")
    match type(force).__name__:
        case "HarmonicBondForce":
            bonded.bonds += [(tuple(atoms), rest, k) for *atoms, rest, k in rows_of(force, "Bond") if k]
        case "HarmonicAngleForce":
            bonded.angles += [(tuple(atoms), rest, k) for *atoms, rest, k in rows_of(force, "Angle") if k]
        case "PeriodicTorsionForce":
            for row in rows_of(force, "Torsion"):
                bonded.add_periodic_torsion(tuple(row[:4]), *row[4:])
        case "RBTorsionForce":  # its angle is φ − π
            for row in rows_of(force, "Torsion"):
                bonded.add_torsion(tuple(row[:4]), Polynomial([c * (-1) ** n for n, c in enumerate(row[4:])]))
        case "CMAPTorsionForce":
            tables = [np.reshape(energies, (size, size)).T for size, energies in rows_of(force, "Map")]
            if any(len(table) < 4 for table in tables):  # a B-spline would overlap itself
                raise NotCovered("with a map of under 4 points")
            bonded.maps += [(tuple(row[1:5]), tuple(row[5:]), tables[row[0]]) for row in rows_of(force, "Torsion")]


def _cutoff(force: Any, system: Any) -> Cutoff | None:
    method, box = force.getNonbondedMethod(), box_vectors(system)
    if method > PERIODIC_CUTOFF:
        raise NotCovered("with PME or an Ewald sum")
    if method == PERIODIC_CUTOFF and np.tril(box, -1).any():
        raise NotCovered("in a triclinic box")
    sides = box.diagonal().tolist() if method == PERIODIC_CUTOFF else None
    return None if method == NO_CUTOFF else Cutoff(plain(force.getCutoffDistance()), sides)


def _read_nonbonded(force: Any, system: Any, terms: list[nn.Module]) -> np.ndarray:
    """Add a term for the pairs that have a cutoff, and return the rows of those that have none."""
    cutoff = _cutoff(force, system)
    if force.getNumParticleParameterOffsets() or force.getNumExceptionParameterOffsets():
        raise NotCovered("with parameter offsets")
    if not force.getIncludeDirectSpace() or (cutoff and force.getExceptionsUsePeriodicBoundaryConditions()):
        raise NotCovered("with periodic exceptions or no direct space")
    charge, sigma, epsilon = np.array(rows_of(force, "Particle")).T
    exceptions = np.array(rows_of(force, "Exception")).reshape(-1, 5)
    ordinary = np.triu(np.ones((len(charge), len(charge)), dtype=bool), 1)
    ordinary[tuple(np.sort(exceptions[:, :2].astype(int)).T)] = False
    i, j = ordinary.nonzero()
    rows = np.stack([i, j, charge[i] * charge[j], (sigma[i] + sigma[j]) / 2, np.sqrt(epsilon[i] * epsilon[j])], 1)
    if cutoff is None:
        return np.vstack([exceptions, rows])
    switch = plain(force.getSwitchingDistance()) if force.getUseSwitchingFunction() else None
    tail = _tail(force, system) if cutoff.box and force.getUseDispersionCorrection() else 0.0
    terms.append(CutPairs(PairParameters.of(rows), cutoff, force.getReactionFieldDielectric(), switch, tail))
    return exceptions


def _tail(force: Any, system: Any) -> float:
    """The dispersion correction, a constant at a fixed volume: what OpenMM adds where all pairs are apart."""
    energies, atoms = [], system.getNumParticles()
    positions = np.random.default_rng(0).random((atoms, 3)) @ box_vectors(system)
    for corrected in (True, False):
        alone, twin = openmm().System(), copy.deepcopy(force)
        alone.setDefaultPeriodicBoxVectors(*system.getDefaultPeriodicBoxVectors())
        for i in range(atoms):
            alone.addParticle(1.0)
            for j in range(i):
                twin.addException(i, j, 0.0, 1.0, 0.0, replace=True)
        twin.setUseDispersionCorrection(corrected)
        alone.addForce(twin)
        context = context_of(alone)
        context.setPositions(positions)
        energies.append(plain(context.getState(getEnergy=True).getPotentialEnergy()))
    return energies[0] - energies[1]


def _built_in_solvent(force: Any, cutoff: Cutoff | None) -> SolventParameters:
    charges, radii, scales = np.array(rows_of(force, "Particle")).T
    dielectrics = force.getSoluteDielectric(), force.getSolventDielectric()
    tension = 4 * math.pi * plain(force.getSurfaceAreaEnergy())
    return SolventParameters(charges, radii - OFFSET, (radii - OFFSET) * scales, COULOMB, *dielectrics, tension, cutoff)


def _custom_solvent(force: Any, cutoff: Cutoff | None) -> SolventParameters:
    """A CustomGBForce is OBC if its formulas are, letter for letter, those that OpenMM writes for OBC."""
    from openmm.app.internal import customgbforces

    def formulas(force: Any) -> list[Any]:
        names = [force.getPerParticleParameterName(i) for i in range(force.getNumPerParticleParameters())]
        return [*rows_of(force, "EnergyTerm"), *rows_of(force, "ComputedValue"), names, force.getNumExclusions()]

    text = " ".join(formula for formula, _ in rows_of(force, "EnergyTerm"))
    numbers = {name: float(value) for name, value in re.findall(r"(\w+)=(\d[\d.]*(?:e[-+]?\d+)?)(?=;| |$)", text)}
    solute, solvent, kappa = (numbers.get(name, 1.0) for name in ("soluteDielectric", "solventDielectric", "kappa"))
    for kind, rescaling in ((customgbforces.GBSAOBC1Force, OBC1), (customgbforces.GBSAOBC2Force, OBC2)):
        for surface, tension in (("ACE", 28.3919551), (None, 0.0)):  # rounded as in those formulas, like 138.935485
            if formulas(kind(solvent, solute, surface, cutoff and cutoff.distance, kappa)) == formulas(force):
                charges, radii, screens = np.array(rows_of(force, "Particle")).T
                return SolventParameters(
                    charges, radii, screens, 138.935485, solute, solvent, tension, cutoff, kappa, rescaling, False
                )
    raise NotCovered("other than OBC")
