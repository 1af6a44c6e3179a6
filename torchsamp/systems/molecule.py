"""An OpenMM System as a potential."""

import copy
import io
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsamp.cvs.geometry import Dihedrals, Distances
from torchsamp.errors import InputError
from torchsamp.systems.adapters import OpenMMPotential, check_shape, refuse_unsampled
from torchsamp.systems.forcefield.translation import BONDED, IGNORED, ForceField, NotCovered
from torchsamp.systems.toolkit import box_vectors, context_of, openmm, plain
from torchsamp.systems.topology import backbone_torsions, heavy_atoms, rotatable_torsions

#: Our terms list every pair. Beyond this many atoms that takes too much memory, and neighbour lists win.
MOST_ATOMS = 1000
#: In kJ/mol/nm, on one atom. Heat alone gives a bonded atom about 2,000 at room temperature.
STRAINED_FORCE = 15_000
#: Enough to undo clashes. The minimum itself is of no use to a sampler.
RELAXING_STEPS = 500
#: A network on more distances than this is slow to train and to sample with.
MOST_DISTANCES = 100
#: The forces that are known to depend on the atoms' relative positions alone.
RELATIVE = {*BONDED, *IGNORED, "NonbondedForce", "GBSAOBCForce", "LCPOForce"}
RELATIVE |= {f"Custom{kind}Force" for kind in ("Bond", "Angle", "Torsion", "Nonbonded", "GB")}


class Molecule(nn.Module):
    """The energy of an OpenMM `System` in kJ/mol, on positions (replicas, atoms, 3) in nm.

    Args:
        system: with no constraints, virtual sites or barostat. It is copied.
        topology: OpenMM's, for `phi` and `psi` and to export trajectories.
        positions: one structure, in nm or with OpenMM's units, for `initial_positions`.

    Attributes:
        notes: if OpenMM has to compute the forces, why.
    """

    boltzmann_constant = OpenMMPotential.boltzmann_constant
    default_beta = OpenMMPotential.default_beta
    units = OpenMMPotential.units
    energy_and_forces: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None

    def __init__(self, system: Any, topology: Any = None, positions: Any = None) -> None:
        super().__init__()
        if not isinstance(system, openmm().System):
            raise InputError(f"Molecule takes an OpenMM System, not a {type(system).__name__}. Call createSystem.")
        self.atoms = system.getNumParticles()
        if topology is not None and topology.getNumAtoms() != self.atoms:
            raise InputError(f"the topology has {topology.getNumAtoms()} atoms and the System {self.atoms}.")
        self._source = _Source(copy.deepcopy(system), topology, positions)
        self._start: np.ndarray | None = None
        self.box, self.notes = self._source.box, list[str]()
        try:
            if self.atoms > MOST_ATOMS:
                raise NotCovered(f"more than {MOST_ATOMS:,} atoms")
            self.force_field: ForceField | None = ForceField(system)
        except NotCovered as missing:
            self.force_field, self.energy_and_forces = None, self._source.energy_and_forces
            self.notes.append(
                f"OpenMM computes the forces, one replica at a time, since the System has {missing}. "
                "That is a hundred or more times slower than the fused kernel is for a small molecule."
            )

    def forward(self, positions: Tensor) -> Tensor:
        check_shape(positions, self.atoms)
        return self._source(positions) if self.force_field is None else self.force_field(positions)

    def initial_positions(self, replicas: int) -> Tensor:
        """The structure, relaxed."""
        if self._source.structure is None:
            raise InputError("the molecule has no structure. Give --positions, or positions= to Molecule.")
        if self._start is None:
            self._start = self.relax(torch.from_numpy(self._source.structure)[None]).numpy()
        return torch.from_numpy(self._start).to(torch.get_default_dtype()).repeat(replicas, 1, 1)

    def relax(self, positions: Tensor) -> Tensor:
        """Minimise the energy of a lone structure, or of those among several that are strained, and recentre."""
        check_shape(positions, self.atoms)
        structures = positions.detach().cpu().double().numpy().copy()
        for structure in structures:
            structure[:] = self._source.relaxed(structure, always=len(structures) == 1)
        return self.wrap_positions(torch.from_numpy(structures)).to(positions)

    def wrap_positions(self, positions: Tensor) -> Tensor:
        """Move the whole back to the origin, or each molecule back into the box, where floats are finest."""
        if not self._source.relative:
            return positions
        if self._source.cell is None:
            return positions - positions.mean(1, keepdim=True)
        cell = torch.from_numpy(self._source.cell)
        fractions = positions[:, self._source.anchors] @ cell.inverse().to(positions)
        return positions - fractions.floor() @ cell.to(positions)

    def phi(self, residue: int | str | None = None) -> Dihedrals:
        """The backbone torsion C′-N-CA-C of the residue with that number, which a dipeptide need not give."""
        return self._backbone("phi", residue)

    def psi(self, residue: int | str | None = None) -> Dihedrals:
        """The backbone torsion N-CA-C-N′, likewise."""
        return self._backbone("psi", residue)

    def descriptors(self) -> list[nn.Module]:
        """What a CV may be learned from: a torsion about each rotatable bond or, failing those, distances."""
        system, topology = self._source.system, self._source.topology
        if torsions := rotatable_torsions(system, topology):
            return [Dihedrals([atoms]) for atoms in torsions]
        heavy = heavy_atoms(system, topology)
        pairs = itertools.combinations(heavy if len(heavy) > 1 else range(self.atoms), 2)
        return [Distances([pair], self.box) for pair in itertools.islice(pairs, MOST_DISTANCES)]

    def stored_topology(self) -> str | None:
        """The topology as the text of a PDB file, which a checkpoint keeps."""
        topology, structure = self._source.topology, self._source.structure
        if topology is None:
            return None
        text, writer = io.StringIO(), openmm().app.PDBFile
        angstroms = np.zeros((self.atoms, 3)) if structure is None else 10 * (structure - structure.mean(0))
        writer.writeFile(topology, angstroms, text, keepIds=True)
        # The remark holds today's date, and one seed is to give one checkpoint.
        return "".join(line for line in text.getvalue().splitlines(True) if not line.startswith("REMARK"))

    def _backbone(self, name: str, residue: int | str | None) -> Dihedrals:
        if self._source.topology is None:
            raise InputError(f"{name} needs a topology. Give a PDB file as --positions, or topology= to Molecule.")
        found = backbone_torsions(self._source.topology, name)
        if not found:
            raise InputError(f"no residue has a {name}. Name four atoms, as in dihedrals:4-6-8-14.")
        chosen = [atoms for labels, atoms in found if residue is None or str(residue) in labels]
        if len(chosen) != 1:
            short = len({labels[0] for labels, _ in found}) == len(found)
            choices = [f"{name}:{labels[not short]}" for labels, _ in found]
            problem = f"{len(chosen)} residues have a {name}" if chosen else f"residue {residue} has no {name}"
            raise InputError(f"{problem}. Choose from {', '.join(choices[:20])}{' …' * (len(choices) > 20)}.")
        return Dihedrals(chosen)


class _Source(OpenMMPotential):
    """All that is OpenMM's, which the copies of a Molecule share."""

    def __init__(self, system: Any, topology: Any, positions: Any) -> None:
        refuse_unsampled(system)  # before OpenMM, whose words for some of these faults name no fix
        super().__init__(context_of(system))
        self.system, self.topology = system, topology
        self.structure = None if positions is None else np.array(plain(positions), dtype=np.float64)
        if self.structure is not None and self.structure.shape != (self.atoms, 3):
            raise InputError(f"the System has {self.atoms} atoms, and the structure has shape {self.structure.shape}.")
        self.relative = all(type(force).__name__ in RELATIVE for force in system.getForces())
        self.cell = box_vectors(system) if system.usesPeriodicBoundaryConditions() else None
        first = {atom: molecule[0] for molecule in self.context.getMolecules() for atom in molecule}
        self.anchors = [first[atom] for atom in range(self.atoms)]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.system, self.topology, self.structure)

    def relaxed(self, structure: np.ndarray, always: bool) -> np.ndarray:
        before, forces = self.evaluate(structure) if np.isfinite(structure).all() else (np.nan, structure)
        if not (np.isfinite(before) and np.isfinite(forces).all()):
            raise InputError("the structure's energy is not finite. Look for atoms that coincide, or are missing.")
        if not always and np.linalg.norm(forces, axis=1).max() < STRAINED_FORCE:
            return structure
        context = context_of(self.system, rough=True)
        context.setPositions(structure)
        openmm().LocalEnergyMinimizer.minimize(context, maxIterations=RELAXING_STEPS)
        return plain(context.getState(getPositions=True).getPositions(asNumpy=True))
