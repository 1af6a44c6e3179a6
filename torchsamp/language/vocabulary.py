"""From the text that --cv takes to the function of the positions that it names, for one system."""

import functools
import itertools
import os
import re
import urllib.parse
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchsamp.cvs import RMSD, CentreDistance, Concatenate, Dihedrals, NativeContacts, RadiusOfGyration
from torchsamp.cvs.boxes import Box
from torchsamp.cvs.descriptors import KINDS, parse_descriptors
from torchsamp.cvs.regions import Wall
from torchsamp.errors import InputError
from torchsamp.formats.models.loading import fixed_seed, load_cv
from torchsamp.formats.structures.molecule_positions import read_reference
from torchsamp.formats.structures.positions import read_configurations
from torchsamp.language.atoms import Atoms
from torchsamp.language.conditions import is_condition, parse_region, parse_wall
from torchsamp.language.paths import replace_files
from torchsamp.molecules.bonds import Bonds
from torchsamp.molecules.topology import NAMED, named_torsion, residue_contacts
from torchsamp.records.units import stated_unit
from torchsamp.systems import Dimer, DimerBond
from torchsamp.systems.planar import Coordinate
from torchsamp.systems.restraints import Restrained

SETS = ("torsions", "backbone")
OF_GROUPS = ("rmsd", "rg", "centres", "centers", "contacts")
WORDS = ("dimer", "x", "y", *SETS, "residue-contacts", *NAMED, *OF_GROUPS)
CONTACT_DISTANCE = 0.45  # nm, within which two heavy atoms of the reference are a native contact
NEAR_RESIDUES = 3  # residues this near in their chain touch in any structure, so they do not count
_PIECES = re.compile(r"(?:\{[^{}]*\}|[^/{}])+")


def is_built_in(spec: str) -> bool:
    kind, colon, _ = spec.partition(":")
    return spec in WORDS or (kind in (*KINDS, *WORDS[3:]) and bool(colon or kind in KINDS) and not os.path.exists(spec))


class Vocabulary:
    """Args:
    shape: of one replica's positions.
    topology: OpenMM's, or a function that reads it when it is first needed.
    structure: the run's start, before it was relaxed, which is the default reference.
    sets: gives the torsions of one of `SETS`.
    known: CVs under names of their own, which come before all other words.
    bonds: the System's, against which a reference is checked. By default, the topology's in that structure.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        box: Box = None,
        length_unit: str | None = None,
        topology: Any = None,
        structure: Any = None,
        sets: Callable[[str], nn.Module] | None = None,
        known: Mapping[str, Any] | None = None,
        bonds: Bonds | None = None,
    ) -> None:
        self.shape, self.box, self.length_unit, self.structure = shape, box, length_unit, structure
        self._topology, self._sets, self.known, self._bonds = topology, sets, dict(known or {}), bonds

    @classmethod
    def of(cls, potential: Any, positions: Tensor, saved: Mapping[str, Any] | None = None) -> "Vocabulary":
        """For a run that starts from `positions`, or that goes on from the checkpoint `saved`."""
        molecule = potential if callable(getattr(potential, "as_it_came", None)) else None  # also behind its walls
        bare, start = getattr(potential, "unrestrained", potential), (saved or {}).get("structure")
        if start is None and saved and molecule:
            start = molecule.structure
        elif start is None and positions.ndim == 3 and len(positions) and not positions.is_meta:
            start = positions[0].detach().cpu().double().numpy()
            start = molecule.as_it_came(start) if molecule else start
        return cls(
            tuple(positions.shape[1:]),
            getattr(potential, "box", None),
            stated_unit(potential, "length"),
            molecule.topology if molecule else None,
            start,
            functools.partial(molecule.torsions, sets=(saved or {}).get("torsions")) if molecule else None,
            {"dimer": bare.cv} if isinstance(bare, Dimer) else {},
            bonds if isinstance(bonds := getattr(potential, "bonds", None), Bonds) else None,
        )

    @functools.cached_property
    def atoms(self) -> Atoms:
        topology = self._topology() if callable(self._topology) else self._topology
        return Atoms(topology, self.shape[0] if self.shape else 1)

    def find(self, spec: str, inputs: nn.Module | None = None, output: int | None = None) -> Any:
        """A CV or a region. `inputs` and `output` apply to networks alone."""
        spec = spec.strip()
        if spec in self.known:
            return self.known[spec]
        text, find = self._with_files_quoted(spec)
        if is_condition(text) and not os.path.exists(spec):
            return parse_region(text, find, self.length_unit)
        if not is_built_in(spec):
            with fixed_seed():
                return load_cv(spec, descriptors=inputs, output=output)
        if spec == "dimer":
            if len(self.shape) != 2 or self.shape[0] < 2 or isinstance(self.box, list | tuple):
                raise InputError(
                    f"the dimer's bond needs positions (particles, dimensions) in a square box, not {self.shape}."
                )
            return DimerBond(float(self.box)) if isinstance(self.box, int | float) and self.box else DimerBond()
        return Coordinate("xy".index(spec)) if spec in ("x", "y") else self.descriptor(spec)

    def descriptors(self, specs: Sequence[str]) -> nn.Module:
        parts = [self.descriptor(spec.strip()) for spec in specs]
        return parts[0] if len(parts) == 1 else Concatenate(*parts)

    def descriptor(self, spec: str) -> Any:
        kind, colon, text = spec.partition(":")
        if kind in SETS and not colon:
            if self._sets is None:
                raise InputError(f"{spec} is for a molecule. Name four atoms, as in dihedrals:4-6-8-14.")
            return self._sets(spec)
        if spec == "residue-contacts":
            return residue_contacts(self.atoms.topology, self.box)
        if kind in NAMED:
            if self._sets is None and self.atoms.topology is None:
                raise InputError(
                    f"{kind} is for a molecule with a topology. Name four atoms, as in dihedrals:4-6-8-14."
                )
            atoms, name = named_torsion(self.atoms.topology, kind, text.strip() if colon else None)
            found: Any = Dihedrals([atoms], self.box)
        elif kind in OF_GROUPS:
            if len(self.shape) != 2:
                raise InputError(
                    f"{kind} needs positions (particles, dimensions), and a replica has shape {self.shape}."
                )
            found, name = self._of_groups(kind, text), spec
        else:
            numbered = self.atoms.numbered(text, kind != "coordination") if re.search("[A-Z{]", text) else text
            found, name = parse_descriptors([kind + colon + numbered], shape=self.shape, box=self.box), spec
            if numbered == text or "," in numbered:
                return found
        found.cv_name = name
        return found

    def restrained(self, potential: Any, walls: Sequence[Wall | str]) -> Any:
        parsed = [
            parse_wall(*self._with_files_quoted(wall), self.length_unit) if isinstance(wall, str) else wall
            for wall in walls
        ]
        if not all(isinstance(wall, Wall) for wall in parsed):
            raise InputError(
                "a wall is a Wall, or a text such as 'rg < 0.8 k=1000'. Give each as an argument of its own."
            )
        return Restrained(potential, parsed) if parsed else potential

    def _with_files_quoted(self, text: str) -> tuple[str, Callable[[str], Any]]:
        """So that no sign or space in a file's name is taken for grammar. With it, the `find` for its parts."""
        names: dict[str, str] = {}

        def quoted(name: str) -> str:
            names[plain := urllib.parse.quote(os.fsencode(name))] = name
            return plain

        def find(part: str) -> Any:
            pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
            return self.find(re.sub(pattern, lambda match: names[match[0]], part) if names else part)

        return replace_files(text, quoted), find

    def _of_groups(self, kind: str, text: str) -> nn.Module:
        if kind in ("centres", "centers"):
            if len(pieces := _PIECES.findall(text)) != 2:
                raise InputError(f"{kind} needs two groups, as in {kind}:resSeq 1/resSeq 10 or {kind}:0..5/6..9.")
            first, second = map(self.atoms.select, pieces)
            return CentreDistance(first, second, self.atoms.masses(first + second), self.box)
        selection, _, file = text.partition("@")
        everything = "all" if kind == "rg" or self.atoms.topology is None else "heavy"
        chosen = self.atoms.select(selection.strip() or everything)
        if kind == "rg":
            if file:
                raise InputError("a radius of gyration has no reference. Leave out the @ and the file.")
            return RadiusOfGyration(chosen)
        reference = self._reference(kind, file.strip())
        if kind == "rmsd":
            return RMSD(reference[chosen], chosen)
        residue, chain = self.atoms.residues(kind)
        first, second = np.array(list(itertools.combinations(chosen, 2)), dtype=int).reshape(-1, 2).T
        lengths = np.linalg.norm(reference[first] - reference[second], axis=1)
        apart = (np.abs(residue[first] - residue[second]) > NEAR_RESIDUES) | (chain[first] != chain[second])
        if not (native := apart & (lengths < CONTACT_DISTANCE)).any():
            raise InputError(
                f"the reference has no contacts: no two of these atoms lie within {CONTACT_DISTANCE} nm, and more than "
                f"{NEAR_RESIDUES} residues apart. Give a folded structure, as in contacts:heavy@folded.pdb."
            )
        return NativeContacts(np.column_stack([first, second])[native].tolist(), lengths[native].tolist(), self.box)

    def _reference(self, kind: str, file: str) -> Any:
        if not file:
            if self.structure is None:
                raise InputError(f"{kind} needs a reference structure. Name its file, as in {kind}:all@folded.pdb.")
            return np.asarray(self.structure, dtype=float)
        path, bonds = Path(file).expanduser(), self._bonds
        if bonds is None and self.atoms.topology is not None and self.structure is not None:
            bonds = Bonds.measured(self.atoms.topology, np.asarray(self.structure), self.box)
        if bonds is None:
            return read_configurations(path, self.shape, self.length_unit)[0].double().numpy()
        return read_reference(path, bonds, self.box)
