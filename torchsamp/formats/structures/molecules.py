"""A Molecule from a chemist's files: PDB, PDBx, a serialized System, Amber's prmtop or a GROMACS topology."""

import io
import itertools
import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchsamp.cvs.boxes import Box, box_matrix
from torchsamp.errors import InputError, warn
from torchsamp.formats.structures.matching import repeated_name, topology_of
from torchsamp.formats.structures.molecule_positions import PDBX, read_with_box
from torchsamp.formats.structures.openmm_files import plain_copy, reading
from torchsamp.formats.structures.pdb_gro import MAX_STRUCTURE_BYTES, read_structure
from torchsamp.formats.text import read_text
from torchsamp.systems.bonds import nearest_image
from torchsamp.systems.molecule import Molecule
from torchsamp.systems.peptide import FORCE_FIELD, apply_force_field
from torchsamp.systems.toolkit import box_text, box_vectors, openmm, openmm_box, plain, real_box, same_box

PDB = (".pdb", ".ent")
#: A prmtop holds its own force field, so --forcefield can only choose its solvent, by the names of OpenMM's files.
SOLVENTS = {f"implicit/{model.lower()}.xml": model for model in ("HCT", "OBC1", "OBC2", "GBn", "GBn2")}
#: This many molecules in a box are a liquid or a solution. Fewer are a complex, which may well be meant to have no box.
MIN_LIQUID_MOLECULES = 5
#: In nm. OpenMM's own bound on a disulfide bond, which it does not look for across a box.
MAX_DISULFIDE = 0.3

_log = logging.getLogger("torchsamp")


def read_molecule(
    path: Path, force_fields: Sequence[str], positions: Path | None, resumed: bool = False, box: Box = None
) -> Molecule:
    """The molecule in `path`.

    Args:
        positions: the file to start from. It gives a serialized System its box, and a topology if it names the atoms.
        resumed: whether the run has begun, and so keeps its own `box`.
    """
    structure = None
    if path.suffix.lower() in PDB + PDBX:
        if not force_fields:
            raise InputError(f"{path} holds no force field. Name one, as in --forcefield {FORCE_FIELD}.")
        topology, structure = _read_named(path)
        system = apply_force_field(topology, force_fields)
    else:
        system, topology = _read_system(path, force_fields)
    if resumed and positions and (topology or not (positions.exists() or positions.suffix.lower() in PDB + PDBX)):
        positions = None  # a checkpoint has the positions and the box
    found = read_with_box(positions) if positions else None
    if positions and found and found.labels and topology is None:
        if len(found.labels) != system.getNumParticles():
            raise InputError(
                f"{positions} has {len(found.labels)} atoms, and {path} has {system.getNumParticles()}. "
                "Give files of one system."
            )
        if positions.suffix.lower() == ".gro" or repeated_name(found.labels):
            masses = [plain(system.getParticleMass(atom)) for atom in range(len(found.labels))]
            topology = topology_of(found.labels, masses)
        else:
            topology = _read_named(positions)[0]
    saved_in = real_box(found.boxes[-1] if found else topology and topology.getPeriodicBoxVectors())
    if system.usesPeriodicBoundaryConditions():
        if resumed and box:
            system.setDefaultPeriodicBoxVectors(*openmm_box(box_matrix(box)))
        elif not resumed and saved_in is not None and not same_box(saved_in, box_vectors(system)):
            warn(
                f"the box of {positions} ({box_text(saved_in)}) differs from that of {path} "
                f"({box_text(box_vectors(system))}). The run takes the first, which the positions belong to."
            )
            system.setDefaultPeriodicBoxVectors(*openmm_box(saved_in))
    molecule = Molecule(system, topology, structure)
    if saved_in is not None and not molecule.box and not resumed:
        _tell_box_is_unused(molecule, positions if found else path)
    return molecule


def _tell_box_is_unused(molecule: Molecule, path: Path | None) -> None:
    count = molecule.bonds.molecules.max() + 1
    water = molecule.topology and any(residue.name == "HOH" for residue in molecule.topology.residues())
    if water or count >= MIN_LIQUID_MOLECULES:
        warn(
            f"{path} has {'water' if water else f'{count:,} molecules'} in a periodic box, but is sampled as a "
            "droplet, with no box and no cutoff. Remove the solvent, or give a serialized System that is periodic."
        )
    else:
        _log.info(f"the run has no box, so that of {path} serves only to make the structure whole")


def _read_system(path: Path, force_fields: Sequence[str]) -> tuple[Any, Any]:
    """The System and, if the file has one, the topology. Amber and GROMACS share a suffix, so the text decides."""
    text = read_text(path, MAX_STRUCTURE_BYTES)
    if text.lstrip().startswith(("%VERSION", "%FLAG")):
        return _read_prmtop(path, text, force_fields)
    serialized = re.search(r"<System\b", text[:1000])
    if not serialized and not re.search(r"^\s*\[\s*(molecules|moleculetype)\s*\]", text, re.MULTILINE):
        raise InputError(
            f"{path} is no PDB file, serialized OpenMM System, prmtop or GROMACS topology. "
            "Give coordinates as --positions, a force field as --forcefield, and Python code as FILE.py:NAME."
        )
    if force_fields:
        raise InputError(f"{path} holds its own forces. Leave out --forcefield.")
    if not serialized:
        return _read_gromacs(path, text)
    with reading(path, "serialized System"):
        return openmm().XmlSerializer.deserialize(text), None


def _read_named(path: Path) -> tuple[Any, np.ndarray]:
    app, text = openmm().app, read_text(path, MAX_STRUCTURE_BYTES)
    is_pdb = path.suffix.lower() in PDB
    if is_pdb and (twice := repeated_name(read_structure(path).labels)):
        raise InputError(
            f"in {path}, the atom name {twice.name} stands more than once in a residue {twice.residue}. "
            "Give each atom of a residue a unique name, and each residue a number of its own."
        )
    with reading(path, "PDB file" if is_pdb else "PDBx file"):
        file = (app.PDBFile if is_pdb else app.PDBxFile)(io.StringIO(text))
        topology, structure = file.getTopology(), plain(file.getPositions(asNumpy=True))
    if (box := real_box(topology.getPeriodicBoxVectors())) is not None:
        _join_split_disulfides(topology, structure, box)
    return topology, structure


def _join_split_disulfides(topology: Any, structure: np.ndarray, box: np.ndarray) -> None:
    """A force field would otherwise take the two cysteines for anions."""
    partners = [atom for bond in topology.bonds() for atom in bond if atom.name == "SG"]
    free = [atom for atom in dict.fromkeys(partners) if partners.count(atom) == 1]
    for one, other in itertools.combinations(free, 2):
        if np.linalg.norm(nearest_image(structure[one.index] - structure[other.index], box)) < MAX_DISULFIDE:
            topology.addBond(one, other)


def _read_prmtop(path: Path, text: str, force_fields: Sequence[str]) -> tuple[Any, Any]:
    app = openmm().app
    if len(force_fields) > 1 or not SOLVENTS.keys() >= set(force_fields):
        raise InputError(f"{path} holds its own force field. --forcefield can add one of {', '.join(SOLVENTS)}.")
    solvent = getattr(app, SOLVENTS[force_fields[0]]) if force_fields else None
    with plain_copy(path, text.lstrip()) as name, reading(path, "prmtop"):
        file = app.AmberPrmtopFile(name)
        system = file.createSystem(app.NoCutoff, constraints=None, rigidWater=False, implicitSolvent=solvent)
        return system, file.topology


def _read_gromacs(path: Path, text: str) -> tuple[Any, Any]:
    """Included files are sought beside the topology, then in GMXLIB, then where OpenMM finds GROMACS installed."""
    app, folders = openmm().app, [str(path.parent), *filter(None, os.environ.get("GMXLIB", "").split(os.pathsep))]

    def located(include: re.Match[str]) -> str:
        files = (Path(folder, include[1]).absolute() for folder in folders)
        return next((f'#include "{file}"' for file in files if file.is_file()), include[0])

    text = re.sub(r'#include\s+["<]([^">\n]+)[">]', located, text)
    with plain_copy(path, text) as name, reading(path, "GROMACS topology"):
        try:
            file = app.GromacsTopFile(name)
        except ValueError as error:
            if "#include" not in str(error):
                raise
            raise InputError(
                f"{path} includes {str(error).rpartition(': ')[2]}, which is not found. Put it beside the topology, "
                "name its folder in GMXLIB, or give the single file that gmx grompp -pp writes."
            ) from error
        system = file.createSystem(app.NoCutoff, constraints=None, rigidWater=False)
    if system.getNumConstraints():
        raise InputError(f"{path} has [ constraints ], which are not sampled. Write them as [ bonds ].")
    return system, file.topology
