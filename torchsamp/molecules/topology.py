"""The torsions that residues give a name to."""

import collections
import itertools
import re
from typing import Any

import torch
from torch import Tensor

from torchsamp.cvs.boxes import Box
from torchsamp.cvs.geometry import Contacts
from torchsamp.errors import InputError
from torchsamp.records.motions import Quadruple

BACKBONE = ("phi", "psi")
MIN_PROTEIN = 8  # amino acids, from which on a chain can make a hairpin
MIN_SEPARATION = 3  # along the chain, of two residues whose contact counts
CONTACT_RADIUS = 0.4  # nm; a hydrogen bond has 0.3
BONDED = 0.7  # of a contact, which is 0.35 nm; and the share of a fold's bonds with which a frame is in it
MIN_FOLD = 3  # hydrogen bonds
#: The atoms that a side chain's torsions pass through, after N, CA and CB. Of several, the first that is there counts.
SIDE_CHAIN = "CG CG1 OG OG1 SG", "CD CD1 OD1 ND1 SD", "CE NE OE1", "NZ CZ"
NAMED = (*BACKBONE, *(f"chi{number}" for number in range(1, len(SIDE_CHAIN) + 1)))


def residue_torsions(topology: Any, kind: str) -> list[tuple[tuple[str, str], Quadruple]]:
    """For each residue that has a torsion in `NAMED`: its number, without and with its chain, and the four atoms."""
    links = [(a, b) for bond in topology.bonds() for a, b in (bond, bond[::-1]) if a.residue != b.residue]
    peptide_bonds = [(carbon.index, other.index) for carbon, other in links if (carbon.name, other.name) == ("C", "N")]
    before, after = {nitrogen: carbon for carbon, nitrogen in peptide_bonds}, dict(peptide_bonds)
    found = []
    for residue in topology.residues():
        named = {atom.name: atom.index for atom in residue.atoms()}
        own = [named.get(atom, -1) for atom in ("N", "CA", "C")]
        if kind in BACKBONE:
            atoms = [before.get(own[0], -1), *own] if kind == "phi" else [*own, after.get(own[2], -1)]
        else:
            side = (next((named[x] for x in choices.split() if x in named), -1) for choices in SIDE_CHAIN)
            atoms = [*own[:2], named.get("CB", -1), *side][int(kind[3:]) - 1 :][:4]
        if min(atoms) >= 0:
            number = f"{residue.id}{residue.insertionCode}".strip()
            found.append(((number, f"{residue.chain.id.strip() or residue.chain.index}/{number}"), tuple(atoms)))
    return found  # type: ignore[return-value]


def torsion_names(topology: Any, kinds: tuple[str, ...] = NAMED) -> dict[Quadruple, str]:
    """As in phi:2, or phi:B/2 where the number alone would not do, or else by their atoms. They are in that order."""
    names: dict[Quadruple, str] = {}
    for kind in kinds if topology is not None else ():
        found = residue_torsions(topology, kind)
        short = len({labels[0] for labels, _ in found}) == len(found)
        uses = collections.Counter(labels[1] for labels, _ in found)
        names |= {x: f"{kind}:{labels[not short]}" if uses[labels[1]] == 1 else by_atoms(x) for labels, x in found}
    return dict(sorted(names.items(), key=lambda item: item[0][1:3]))


def named_torsion(topology: Any, kind: str, residue: int | str | None) -> tuple[Quadruple, str]:
    """Its atoms and its name. Where only one residue has it, that need not be given."""
    if topology is None:
        raise InputError(f"{kind} needs a topology. Give a PDB file as --positions, or topology= to Molecule.")
    names = torsion_names(topology, (kind,))
    if not names:
        raise InputError(f"no residue has a {kind}. Name four atoms, as in dihedrals:4-6-8-14.")
    chosen = [atoms for labels, atoms in residue_torsions(topology, kind) if residue is None or str(residue) in labels]
    if len(chosen) != 1:
        choices = list(names.values())
        problem = f"{len(chosen)} residues have a {kind}" if chosen else f"residue {residue} has no {kind}"
        raise InputError(f"{problem}. Choose from {', '.join(choices[:20])}{' …' * (len(choices) > 20)}.")
    return chosen[0], names[chosen[0]]


def amino_acids(topology: Any) -> list[dict[str, Any]]:
    """OpenMM's atoms of each, by name."""
    residues = ({atom.name: atom for atom in each.atoms()} for each in (topology.residues() if topology else ()))
    return [named for named in residues if named.keys() >= {"N", "CA", "C", "O"}]


def residue_contacts(topology: Any, box: Box) -> Contacts:
    """From the N of each backbone to the O of each that is not near it in the chain.

    These hydrogen bonds tell a fold from a collapsed chain, which contacts of Cα atoms or of side chains fail to do.
    """
    pairs = [
        (one["N"], other["O"])
        for (i, one), (j, other) in itertools.permutations(enumerate(amino_acids(topology)), 2)
        if abs(j - i) >= MIN_SEPARATION or one["N"].residue.chain != other["O"].residue.chain
    ]
    if not pairs:
        raise InputError(f"contacts between residues need a chain of over {MIN_SEPARATION} amino acids. Name others.")
    names = ["–".join(f"{x.residue.name}{x.residue.id}:{x.name}" for x in pair) for pair in pairs]
    return Contacts([(a.index, b.index) for a, b in pairs], CONTACT_RADIUS, box, names)


def in_fold(contacts: Contacts, structure: Tensor, frames: Tensor) -> Tensor | None:
    """Which frames have most of the structure's hydrogen bonds. None if it has too few to be a fold."""
    if (bonded := contacts(structure[None].double())[0] > BONDED).sum() < MIN_FOLD:
        return None
    return (
        torch.cat([(contacts(part.double())[:, bonded] > 0.5).double().mean(1) for part in frames.split(4096)]) > BONDED
    )


def by_atoms(atoms: Quadruple) -> str:
    return f"dihedrals:{'-'.join(map(str, atoms))}"


def by_names(topology: Any, name: str) -> str:
    """A CV that is named by the numbers of its atoms, as in C2-N1-C5-C6. Residues are named where there are several."""
    if topology is None or not (numbers := re.fullmatch(r"(?:dihedrals|angles|distances):([\d-]+)", name)):
        return name
    atoms, words, last = list(topology.atoms()), [], None
    several = sum(residue.name != "HOH" for residue in topology.residues()) > 1
    for atom in (atoms[int(number)] for number in numbers[1].split("-")):
        words.append(f"{atom.residue.name}{atom.residue.id}:" * (several and atom.residue != last) + atom.name)
        last = atom.residue
    return "-".join(words)
