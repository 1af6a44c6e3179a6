"""Torsions and their names, found from which atoms are bonded."""

from typing import Any

import numpy as np

from torchsamp.errors import InputError
from torchsamp.systems.bonds import HYDROGEN_MASS, Bonds
from torchsamp.systems.forcefield.bonded import NEARLY_STRAIGHT
from torchsamp.systems.toolkit import plain

CARBON, NITROGEN, OXYGEN, SULFUR = 12, 14, 16, 32  # masses, rounded
MAX_DOUBLE_BOND = 0.136  # nm, between carbons and nitrogens; a single bond between two that are flat is longer
BACKBONE = ("phi", "psi")
#: The atoms that a side chain's torsions pass through, after N, CA and CB. Of several, the first that is there counts.
SIDE_CHAIN = "CG CG1 OG OG1 SG", "CD CD1 OD1 ND1 SD", "CE NE OE1", "NZ CZ"
NAMED = (*BACKBONE, *(f"chi{number}" for number in range(1, len(SIDE_CHAIN) + 1)))

Quadruple = tuple[int, int, int, int]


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
    """As in phi:2, or phi:B/2 where the number alone would not do. They are in the order of the atoms."""
    names: dict[Quadruple, str] = {}
    for kind in kinds if topology is not None else ():
        found = residue_torsions(topology, kind)
        short = len({labels[0] for labels, _ in found}) == len(found)
        names |= {atoms: f"{kind}:{labels[not short]}" for labels, atoms in found}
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


def heavy_atoms(system: Any, topology: Any) -> list[int]:
    if topology is not None:
        return [atom.index for atom in topology.atoms() if atom.element is None or atom.element.atomic_number > 1]
    return [atom for atom in range(system.getNumParticles()) if plain(system.getParticleMass(atom)) > HYDROGEN_MASS]


def rotatable_torsions(bonds: Bonds, topology: Any) -> dict[Quadruple, str]:
    """A torsion about each bond that turns, with its name.

    Such a bond is in no ring, and is no double bond, no amide's and no methyl group's. A hydroxyl group's counts.
    """
    named = {frozenset(atoms[1:3]): (atoms, name) for atoms, name in torsion_names(topology).items()}
    found = [
        named.get(frozenset(atoms[1:3]), (atoms, "")) for atoms in _chains(bonds) if not is_locked(bonds, *atoms[1:3])
    ]
    return {atoms: name or f"dihedrals:{'-'.join(map(str, atoms))}" for atoms, name in found}


def locked_torsions(bonds: Bonds) -> list[Quadruple]:
    """One about each double or amide bond outside rings that can be cis or trans."""

    def uneven(near: int, far: int) -> bool:
        kinds = [bonds.kinds[atom] for atom in bonds.neighbours[near] if atom != far]
        return len(set(kinds)) == len(kinds)

    chains = (atoms for atoms in _chains(bonds) if is_locked(bonds, *atoms[1:3]))
    return [(a, b, c, d) for a, b, c, d in chains if uneven(b, c) and uneven(c, b)]


def is_locked(bonds: Bonds, first: int, second: int) -> bool:
    """Whether a bond is a double one, or an amide's."""
    (light, carbon), (heavy, other) = sorted((round(bonds.masses[atom]), atom) for atom in (first, second))
    if not {light, heavy} <= {CARBON, NITROGEN} or max(len(bonds.neighbours[x]) for x in (first, second)) > 3:
        return False
    ends = {round(bonds.masses[atom]) for atom in bonds.neighbours[carbon] if len(bonds.neighbours[atom]) == 1}
    amide = (light, heavy) == (CARBON, NITROGEN) and bool(ends & {OXYGEN, SULFUR})
    return amide or bool(bonds.rest[bonds.neighbours[carbon][other]] <= MAX_DOUBLE_BOND)


def _chains(bonds: Bonds) -> list[Quadruple]:
    """Four atoms about each bond outside rings whose turning moves more than some like hydrogens."""

    def end(near: int, far: int) -> int | None:
        """The neighbour that carries the chain on, if any does. A straight angle defines no plane."""
        others = [atom for atom in bonds.neighbours[near] if atom != far]
        bent = [x for x in others if not bonds.angles.get((min(x, far), near, max(x, far)), np.nan) > NEARLY_STRAIGHT]
        choices = bent if len(others) == 1 else [atom for atom in bent if not bonds.is_hydrogen(atom)]
        return min(choices, key=lambda atom: (len(bonds.neighbours[atom]) == 1, atom), default=None)

    found = []
    for second, third in sorted(bonds.pairs.tolist()):
        before, after = end(second, third), end(third, second)
        if before is not None and after is not None and not _in_ring(bonds, second, third):
            found.append((before, second, third, after))
    return found


def _in_ring(bonds: Bonds, first: int, second: int) -> bool:
    seen, front = {first}, bonds.neighbours[first].keys() - {second}
    while front and second not in front:
        seen |= front
        front = set().union(*(bonds.neighbours[atom] for atom in front)) - seen
    return bool(front)
