"""An OpenMM System as a potential."""

import copy
import io
import itertools
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsamp.cvs.geometry import Dihedrals, Distances
from torchsamp.errors import InputError, warn
from torchsamp.molecules.adapters import OpenMMPotential, check_shape, pressure_of
from torchsamp.molecules.bonds import Bonds
from torchsamp.molecules.confinement import EnergyAndGradient
from torchsamp.molecules.coordinates import Coordinates
from torchsamp.molecules.drawing import parsed, topology_with_orders, with_hydrogens
from torchsamp.molecules.echo import echo_atoms
from torchsamp.molecules.embedding import embedded
from torchsamp.molecules.folds import MELTING_TEMPERATURE, Fold, find_folds
from torchsamp.molecules.force_field_files import parametrised
from torchsamp.molecules.forcefield.translation import ForceField, NotCovered
from torchsamp.molecules.liquid import Conditions
from torchsamp.molecules.motions import motions_of
from torchsamp.molecules.solvents import Continuum
from torchsamp.molecules.source import Source
from torchsamp.molecules.structure import checked, made_whole, refuse_unsound
from torchsamp.molecules.toolkit import (
    HYDROGEN_MASS,
    box_text,
    openmm,
    openmm_box,
    plain,
    rdkit,
    real_box,
    same_box,
)
from torchsamp.molecules.topology import (
    BACKBONE,
    MIN_PROTEIN,
    amino_acids,
    by_names,
    in_fold,
    named_torsion,
    residue_contacts,
    torsion_names,
)
from torchsamp.molecules.water import solvated, water_model
from torchsamp.records.motions import Motions, Quadruple
from torchsamp.records.profile import MAX_CVS
from torchsamp.records.samples import Samples

#: Our terms visit every pair. Beyond this many atoms their tables take too much memory, and neighbour lists win.
MAX_FUSED_ATOMS = 3500
#: A network on more distances than this is slow to train and to sample with.
MAX_DISTANCES = 100
#: Many structures may each have a fault, and the first few tell the story.
MAX_WARNINGS = 3
#: In nm. Starts that are this near differ only by the rounding to float32.
SAME_START = 1e-5

log = logging.getLogger("torchsamp")


class Molecule(nn.Module):
    """The energy of an OpenMM `System` in kJ/mol, on positions (replicas, atoms, 3) in nm.

    Args:
        system: It is copied. It may have rigid water, constrained bonds to hydrogen and a MonteCarloBarostat.
        topology: OpenMM's, for `phi` and `psi` and to export trajectories.
        positions: one structure, in nm or with OpenMM's units, for `initial_positions`.
        solute: the number of the first atoms whose coupling to the rest is sampled too, as `solvation` does it.

    Attributes:
        box: the System's, if it is periodic: the sides of a rectangular one, or the vectors of a triclinic one.
        pressure: in bar, or None at a fixed volume.
        notes: for the run's summary, such as why OpenMM has to compute the forces.
        drawing: its MOL block, if it was made from a SMILES or one of RDKit's molecules.
        is_built: whether its System was made here, from a drawing or with explicit water.
    """

    boltzmann_constant = OpenMMPotential.boltzmann_constant
    default_beta = OpenMMPotential.default_beta
    min_beta = OpenMMPotential.min_beta
    units = OpenMMPotential.units
    energy_and_forces: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None

    def __init__(self, system: Any, topology: Any = None, positions: Any = None, *, solute: int = 0) -> None:
        super().__init__()
        if not isinstance(system, openmm().System):
            raise InputError(f"Molecule takes an OpenMM System, not a {type(system).__name__}. Call createSystem.")
        self.atoms = system.getNumParticles()
        if topology is not None and topology.getNumAtoms() != self.atoms:
            raise InputError(f"the topology has {topology.getNumAtoms()} atoms and the System {self.atoms}.")
        self._source = Source(copy.deepcopy(system), topology, positions)
        self._start: np.ndarray | None = None
        self.box, self.notes = self._source.box, list[str]()
        solvent = any("GB" in type(force).__name__ for force in system.getForces())
        self.medium = "in implicit solvent" if solvent else "in a periodic box" if self.box else "in vacuum"
        self.drawing: str | None = None
        self.is_built = False
        self.solute, self.is_protein = solute, len(amino_acids(topology)) >= MIN_PROTEIN
        if self.is_protein and not self._source.is_dense:
            self.min_beta = 1 / (self.boltzmann_constant * MELTING_TEMPERATURE)
        try:
            if self.atoms > MAX_FUSED_ATOMS:
                raise NotCovered(f"more than {MAX_FUSED_ATOMS:,} atoms")
            self.force_field: ForceField | None = ForceField(system, range(solute))
        except NotCovered as missing:
            if solute:
                raise InputError(f"a solvation needs the fused kernel, and the System has {missing}.") from None
            self.force_field, self.energy_and_forces = None, self._source.energy_and_forces
            self.notes.append(
                f"OpenMM computes the forces, one replica at a time, since the System has {missing}. "
                "That is many times slower than the fused kernel."
            )
        self.pressure, self.is_dense = pressure_of(system), self._source.is_dense
        if self.pressure is not None and not (self.force_field and self.force_field.scales):
            self.pressure = None
            self.notes.append(
                "the volume is fixed, since only a NonbondedForce in the fused kernel can follow the box."
            )
        for note in self.notes:
            log.warning(f"note: {note}")  # now, and not only after a slow run

    @classmethod
    def from_smiles(cls, smiles: str, forcefield: str = "mmff94s", solvent: str | float = "water") -> "Molecule":
        """As `from_rdkit`."""
        if not isinstance(smiles, str):
            raise InputError(f"the SMILES is a {type(smiles).__name__}. Give a text, or a molecule to from_rdkit.")
        return cls.from_rdkit(parsed(smiles), forcefield, solvent)

    @classmethod
    def from_rdkit(cls, mol: Any, forcefield: str = "mmff94s", solvent: str | float = "water") -> "Molecule":
        """It gets the hydrogens that it lacks, after its own atoms, and coordinates unless it has some in 3D.

        Args:
            forcefield: mmff94s, mmff94, or the name or the path of an .offxml file of OpenFF's.
            solvent: as for `in_solvent`.
        """
        if water_model(solvent):
            return cls.from_rdkit(mol, forcefield, "vacuum").in_solvent(solvent)
        continuum, mol = Continuum.of(solvent), with_hydrogens(mol)
        system, topology = parametrised(mol, os.fspath(forcefield)), topology_with_orders(mol)
        mol, notes = embedded(mol)
        system = continuum.around(system, Bonds(system, topology))
        molecule = cls(system, topology, mol.GetConformer().GetPositions() / 10)
        molecule.drawing, molecule.medium, molecule.is_built = rdkit().MolToMolBlock(mol), str(continuum), True
        molecule.notes += notes
        return molecule

    def in_solvent(
        self,
        solvent: str | float,
        pressure: float | str | None = None,
        cutoff: float | None = None,
        couples: bool = False,
    ) -> "Molecule":
        """The same in another solvent, in place of any continuum that it is in.

        Args:
            solvent: a continuum (vacuum, water, dmso…, or a dielectric constant), or tip3p, tip4pew or opc.
            pressure, cutoff: of explicit water, in bar (1, or "none" for a fixed volume) and in nm (0.9).
            couples: whether a run is to turn its coupling to explicit water off and on.
        """
        source = self._source
        if model := water_model(solvent):
            if self.box:
                raise InputError("the System is periodic, and has its solvent already. Leave out --solvent.")
            structure = self.initial_positions(1)[0].double().numpy()
            wet = solvated(source.system, self.bonds, structure, model, Conditions.of(pressure, cutoff), couples)
            molecule = Molecule(*wet, solute=self.atoms * couples)
            molecule.medium, molecule.is_built = f"in {model.upper()} water", True
        elif couples:
            raise InputError(f"a solvation is in explicit water, and not in {solvent}. Give tip3p, tip4pew or opc.")
        elif pressure is not None or cutoff is not None:
            raise InputError("--pressure and --cutoff are for explicit water. Leave them out, or give tip3p.")
        else:
            continuum = Continuum.of(solvent)
            molecule = Molecule(continuum.around(source.system, self.bonds), source.topology, source.structure)
            molecule.drawing, molecule.medium, molecule.is_built = self.drawing, str(continuum), self.is_built
        molecule.notes += self.notes * bool(self.drawing)
        if hasattr(self, "cv"):
            molecule.cv = self.cv
        return molecule

    def use_mesh(self) -> None:
        """Leave any Ewald sum to OpenMM, as a checkpoint of version 4 or less has it."""
        if self.is_dense:
            self.force_field, self.energy_and_forces, self.is_dense = None, self._source.energy_and_forces, False

    def at(self, structure: Tensor) -> "Molecule":
        """The same with another structure."""
        molecule, source = copy.copy(self), copy.copy(self._source)
        source.structure, molecule._source, molecule._start = structure.double().numpy(), source, None
        return molecule

    def stored_system(self) -> dict[str, Any] | None:
        """What a checkpoint keeps of a molecule that `is_built`, so that no other version of a toolkit builds it."""
        if not self.is_built:
            return None
        system = openmm().XmlSerializer.serialize(self._source.system)
        own = {"drawing": self.drawing, "medium": self.medium, "solute": self.solute}
        return {"system": system, **own, "notes": list(self.notes)}

    def forward(self, positions: Tensor) -> Tensor:
        check_shape(positions, self.atoms)
        return self._source(positions) if self.force_field is None else self.force_field(positions)

    @property
    def topology(self) -> Any:
        return self._source.topology

    @property
    def structure(self) -> np.ndarray | None:
        """The one that it was given, or else the first that it has relaxed: whole, but as it came."""
        source = self._source
        if source.structure is None:
            return source.origins[0][1] if source.origins else None
        boxes = [real_box(self.topology and self.topology.getPeriodicBoxVectors()), source.cell]
        return made_whole(self.bonds, source.structure, [box for box in boxes if box is not None], bool(self.box))

    def as_it_came(self, start: np.ndarray) -> np.ndarray:
        """The structure that `relax` made this start from, whole. Any other start is returned as it is."""
        origins = reversed(self._source.origins)
        return next((given for relaxed, given in origins if np.allclose(start, relaxed, 0, SAME_START)), start)

    @property
    def bonds(self) -> Bonds:
        return self._source.bonds

    def initial_positions(self, replicas: int) -> Tensor:
        """The structure, checked and relaxed."""
        if self._source.structure is None:
            raise InputError("the molecule has no structure. Give --positions, or positions= to Molecule.")
        if self._start is None:
            box = self.topology.getPeriodicBoxVectors() if self.topology else None
            self._start = self.relax(torch.from_numpy(self._source.structure)[None], box).numpy()
        return torch.from_numpy(self._start).to(torch.get_default_dtype()).repeat(replicas, 1, 1)

    def relax(self, positions: Tensor, box: Any = None) -> Tensor:
        """Check structures against the bonds, make them whole, undo their clashes and recentre them.

        A lone structure is always minimised, and of several those that are strained. Each stays the isomer that it is.

        Args:
            box: the one that the structures were saved in: its sides or its vectors, or vectors to each structure.
        """
        check_shape(positions, self.atoms)
        source, structures = self._source, positions.detach().cpu().double().numpy().copy()
        if not np.isfinite(structures).all():
            raise InputError("the structure holds NaN or infinity. Look for atoms that are missing.")
        each = isinstance(box, np.ndarray | Tensor) and box.ndim == 3
        boxes = list(map(real_box, box)) if each else [real_box(box)] * len(structures)
        warnings, wholes, periodic = list[str](), list[np.ndarray](), source.cell is not None
        for structure, own in zip(structures, boxes, strict=True):
            if source.cell is not None and own is not None and not same_box(own, source.cell) and not warnings:
                warnings.append(
                    f"the structure's box ({box_text(own)}) differs from the System's ({box_text(source.cell)}), "
                    "which the run uses. To use the other, call the System's setDefaultPeriodicBoxVectors."
                )
            found = checked(source.bonds, structure, [x for x in (own, source.cell) if x is not None], periodic)
            wholes.append(found.structure.copy())
            structure[:] = source.relaxer.relaxed(found.structure, always=len(structures) == 1)
            self.notes += [note for note in found.notes if note not in self.notes]
            warnings += found.warnings
        for message in list(dict.fromkeys(warnings))[:MAX_WARNINGS]:
            warn(message)
        relaxed = self.wrap_positions(torch.from_numpy(structures))
        source.origins.append((relaxed[0].numpy().copy(), wholes[0]))
        return relaxed.to(positions)

    def check_start(self, positions: Tensor, descriptions: Mapping[str, Any]) -> None:
        """Before a run: refuse positions that are not this molecule's, and name the atoms that each CV reads."""
        check_shape(positions, self.atoms)
        refuse_unsound(self.bonds, positions.cpu().numpy())
        for role, description in descriptions.items():
            if (role, repr(description)) not in self._source.echoed:
                self._source.echoed.add((role, repr(description)))
                echo_atoms(self.bonds, role, description)

    def own_coordinates(self, beta: float) -> Coordinates | None:
        """What a run moves in place of the atoms, if they are not all free or the box can change."""
        source = self._source
        if self.pressure is None or source.cell is None:
            return source.own_coordinates(beta)
        cutoffs = [plain(x.getCutoffDistance()) for x in source.system.getForces() if hasattr(x, "getCutoffDistance")]
        least = 2 * max(cutoffs, default=0) / source.cell.diagonal().min()
        return Coordinates(source.rigid, self.bonds, beta, source.cell, self.pressure, least, bool(self.solute))

    def check_confined(self, structure: Tensor, evaluate: EnergyAndGradient) -> None:
        self._source.check_confined(structure, evaluate)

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
        return self.torsion("phi", residue)

    def psi(self, residue: int | str | None = None) -> Dihedrals:
        """The backbone torsion N-CA-C-N′, likewise."""
        return self.torsion("psi", residue)

    def torsion(self, kind: str, residue: int | str | None = None) -> Dihedrals:
        """A residue's phi, psi, or chi1 to chi4."""
        return self._dihedrals(dict([named_torsion(self._source.topology, kind, residue)]))

    def torsions(self, which: str = "torsions", sets: Mapping[str, Any] | None = None) -> Dihedrals:
        """As one module, an angle for each motion, or with "backbone" only each φ and ψ among those.

        Args:
            sets: what `torsion_sets` gave when a stored run began.
        """
        if which not in ("torsions", "backbone"):
            raise InputError(f"there is no set of torsions {which!r}. Give torsions or backbone.")
        if not (found := {tuple(atoms): name for name, atoms in (sets or self.torsion_sets())[which].items()}):
            raise InputError(
                f"this molecule has no rotatable {'φ or ψ' if which == 'backbone' else 'bond'}. Name a CV."
            )
        module: Any = self._dihedrals(found)
        # A grid over three torsions takes many times longer to fill, and its mean force needs the whole circle.
        whole = {each.atoms for each in self._source.skeleton.torsions if each.kind == "single" and not each.ring}
        module.separate_biases = len(found) > 2 or not found.keys() <= whole
        return module

    def in_fold(self, structure: Tensor, frames: Tensor) -> Tensor | None:
        """Which frames of a protein have the fold of that structure, if it has one."""
        return in_fold(residue_contacts(self.topology, self.box), structure, frames)

    def folds(self, frames: Samples) -> list[Fold]:
        """The clusters of a protein's frames."""
        return find_folds(self.topology, frames)

    def cv_label(self, name: str) -> str:
        """What people are shown for the CV of that name."""
        return by_names(self.topology, name)

    def torsion_sets(self) -> dict[str, dict[str, Quadruple]]:
        """The atoms of each angle in both sets, by its name."""
        every, backbone = dict(self._source.skeleton.motions), torsion_names(self.topology, BACKBONE)
        return {"torsions": every, "backbone": {name: atoms for name, atoms in every.items() if atoms in backbone}}

    def default_cvs(self, sets: Mapping[str, Any] | None = None) -> Dihedrals | None:
        """What a run takes if it is given no CV."""
        if not 0 < len((sets or self.torsion_sets())["torsions"]) <= MAX_CVS:
            return None
        module: Any = self.torsions(sets=sets)
        # They give the conformers several times sooner than a grid.
        module.separate_biases |= bool(self.drawing) or self.is_dense
        return module

    def motions(self, positions: Tensor, cvs: Sequence[frozenset[int]], signs: Tensor | None) -> Motions:
        """For a run from these positions, whose CVs depend on these atoms."""
        box = None if self.bonds.cell is None else self.box
        crowded = self.is_dense and not self.solute  # a solute jumps while it is in the gas
        return motions_of(self._source.skeleton, positions, cvs, signs, box, self.medium, crowded)

    def stiff_part(self) -> nn.Module | None:
        """The terms that limit the step, and that cost little."""
        return self.force_field.stiff_part() if self.force_field and not self.is_dense else None

    def descriptors(self) -> list[nn.Module]:
        """What a CV may be learned from: an angle for each motion or, failing those, distances."""
        if torsions := self._source.skeleton.motions.values():
            return [Dihedrals([atoms]) for atoms in torsions]
        heavy = np.flatnonzero(self.bonds.masses > HYDROGEN_MASS).tolist()
        pairs = itertools.combinations(heavy if len(heavy) > 1 else range(self.atoms), 2)
        return [Distances([pair], self.box) for pair in itertools.islice(pairs, MAX_DISTANCES)]

    def stored_topology(self) -> str | None:
        """The topology, with the run's box, as the text of a PDB file, which a checkpoint keeps."""
        if self._source.topology is None:
            return None
        topology, text, writer = copy.copy(self._source.topology), io.StringIO(), openmm().app.PDBFile
        topology.setPeriodicBoxVectors(openmm_box(self._source.cell))
        structure = self.structure if self._start is None else self._start[0]
        angstroms = np.zeros((self.atoms, 3)) if structure is None else 10 * (structure - structure.mean(0))
        writer.writeFile(topology, angstroms, text, keepIds=True)
        # The remark holds today's date, and one seed is to give one checkpoint.
        return "".join(line for line in text.getvalue().splitlines(True) if not line.startswith("REMARK"))

    def _dihedrals(self, named: Mapping[Any, str]) -> Dihedrals:
        module = Dihedrals(named, None if self.bonds.cell is None else self.box)
        module.cv_name = list(named.values())
        return module
