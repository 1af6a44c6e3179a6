"""A Molecule from a chemist's files, all of which OpenMM reads: PDB, PDBx, a serialized System or Amber's prmtop."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.errors import InputError, first_line, warn
from torchsamp.formats.positions import read_configurations
from torchsamp.formats.structures import MAX_STRUCTURE_BYTES
from torchsamp.formats.text import read_text
from torchsamp.systems.molecule import Molecule
from torchsamp.systems.peptide import FORCE_FIELD, apply_force_field
from torchsamp.systems.toolkit import openmm, plain

PDB, PDBX, AMBER_COORDINATES = (".pdb", ".ent"), (".cif", ".pdbx", ".mmcif"), (".inpcrd", ".rst7", ".crd", ".ncrst")
#: A prmtop holds its own force field, so --forcefield can only choose its solvent, by the names of OpenMM's files.
SOLVENTS = {f"implicit/{model.lower()}.xml": model for model in ("HCT", "OBC1", "OBC2", "GBn", "GBn2")}


def read_molecule(path: Path, force_fields: Sequence[str], positions: Path | None) -> Molecule:
    """The molecule in `path`. A file of `positions` that names the atoms gives a serialized System its topology."""
    named = _read_named(positions) if positions and positions.suffix.lower() in PDB + PDBX else None
    structure: np.ndarray | None
    if path.suffix.lower() in PDB + PDBX:
        if not force_fields:
            raise InputError(f"{path} holds no force field. Name one, as in --forcefield {FORCE_FIELD}.")
        topology, structure = _read_named(path)
        system = apply_force_field(topology, force_fields)
    else:
        topology, structure = named or (None, None)
        text = read_text(path, MAX_STRUCTURE_BYTES)
        if text.lstrip().startswith(("%VERSION", "%FLAG")):
            system, topology = _read_prmtop(path, force_fields)
        elif re.search(r"<System\b", text[:1000]):
            if force_fields:
                raise InputError(f"{path} is a System, which holds its own forces. Leave out --forcefield.")
            with _reading(path, "serialized System"):
                system = openmm().XmlSerializer.deserialize(text)
        else:
            raise InputError(
                f"{path} is no PDB file, serialized OpenMM System or prmtop. "
                "Give a force field as --forcefield, and Python code as FILE.py:NAME."
            )
    if named:
        _check_same_atoms(named[0], topology, system.getNumParticles(), f"{positions}", f"{path}")
    boxed = topology is not None and topology.getPeriodicBoxVectors() is not None
    if boxed and not system.usesPeriodicBoundaryConditions() and any(r.name == "HOH" for r in topology.residues()):
        warn(
            f"{path} has water and a periodic box, but is sampled as a droplet, with no box and no cutoff. "
            "Remove the water, or give a serialized System that is periodic."
        )
    return Molecule(system, topology, structure)


def read_structures(path: Path, atoms: int) -> Tensor:
    """Starting structures `(count, atoms, 3)` in nm, from the files of any run and also from Amber's and PDBx."""
    if path.suffix.lower() in PDBX:
        structure = _read_named(path)[1]
    elif path.suffix.lower() in AMBER_COORDINATES:
        with _reading(path, "file of Amber's coordinates"):
            structure = np.array(plain(openmm().app.AmberInpcrdFile(str(path)).getPositions()), dtype=np.float64)
    else:
        return read_configurations(path, (atoms, 3), Molecule.units["length"])
    if len(structure) != atoms:
        raise InputError(f"{path} has {len(structure)} atoms, and the system has {atoms}. Give files of one system.")
    return torch.from_numpy(structure)[None]


def _read_named(path: Path) -> tuple[Any, np.ndarray]:
    app, text = openmm().app, read_text(path, MAX_STRUCTURE_BYTES)
    is_pdb = path.suffix.lower() in PDB
    with _reading(path, "PDB file" if is_pdb else "PDBx file"):
        file = (app.PDBFile if is_pdb else app.PDBxFile)(io.StringIO(text))
        return file.getTopology(), plain(file.getPositions(asNumpy=True))


def _read_prmtop(path: Path, force_fields: Sequence[str]) -> tuple[Any, Any]:
    app = openmm().app
    if len(force_fields) > 1 or not SOLVENTS.keys() >= set(force_fields):
        raise InputError(f"{path} holds its own force field. --forcefield can add one of {', '.join(SOLVENTS)}.")
    solvent = getattr(app, SOLVENTS[force_fields[0]]) if force_fields else None
    with _reading(path, "prmtop"):
        file = app.AmberPrmtopFile(str(path))
        system = file.createSystem(app.NoCutoff, constraints=None, rigidWater=False, implicitSolvent=solvent)
        return system, file.topology


def _check_same_atoms(given: Any, wanted: Any, atoms: int, file: str, system: str) -> None:
    if given.getNumAtoms() != atoms:
        raise InputError(f"{file} has {given.getNumAtoms()} atoms, and {system} has {atoms}. Give files of one system.")
    for one, other in zip(given.atoms(), wanted.atoms(), strict=True):
        if one.element and other.element and one.element != other.element:
            raise InputError(
                f"atom {one.index} is {one.name} in {file} and {other.name} in {system}. Give both in one order."
            )


@contextlib.contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always", UserWarning)
            yield
    except Exception as error:  # OpenMM passes on whatever its parsing meets
        raise InputError(
            f"{path} is not a whole {kind} ({first_line(error)[:120]}). Save it again from the program that made it."
        ) from error
    for text in dict.fromkeys(str(entry.message) for entry in heard if entry.category is UserWarning):
        warn(f"OpenMM, reading {path}: {text}")
