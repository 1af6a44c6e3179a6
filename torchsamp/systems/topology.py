"""Torsions, found from which atoms are bonded."""

from collections import defaultdict
from typing import Any

from torchsamp.systems.forcefield.bonded import NEARLY_STRAIGHT
from torchsamp.systems.forcefield.translation import rows_of
from torchsamp.systems.toolkit import plain

#: In daltons: above any hydrogen, also one that has been made heavy.
HYDROGEN_MASS = 4.5


def backbone_torsions(topology: Any, name: str) -> list[tuple[tuple[str, str], list[int]]]:
    """For each residue that has the torsion: its number, without and with its chain, and the four atoms."""
    links = [(a, b) for bond in topology.bonds() for a, b in (bond, bond[::-1]) if a.residue != b.residue]
    peptide_bonds = [(carbon.index, other.index) for carbon, other in links if (carbon.name, other.name) == ("C", "N")]
    before, after = {nitrogen: carbon for carbon, nitrogen in peptide_bonds}, dict(peptide_bonds)
    found = []
    for residue in topology.residues():
        named = {atom.name: atom.index for atom in residue.atoms()}
        own = [named.get(atom, -1) for atom in ("N", "CA", "C")]
        atoms = [before.get(own[0], -1), *own] if name == "phi" else [*own, after.get(own[2], -1)]
        if min(atoms) >= 0:
            number = f"{residue.id}{residue.insertionCode}".strip()
            found.append(((number, f"{residue.chain.id.strip() or residue.chain.index}/{number}"), atoms))
    return found


def heavy_atoms(system: Any, topology: Any) -> list[int]:
    if topology is not None:
        return [atom.index for atom in topology.atoms() if atom.element is None or atom.element.atomic_number > 1]
    return [atom for atom in range(system.getNumParticles()) if plain(system.getParticleMass(atom)) > HYDROGEN_MASS]


def rotatable_torsions(system: Any, topology: Any) -> list[tuple[int, int, int, int]]:
    """One chain of four heavy atoms about each bond that has one and is in no ring."""

    def rows(kind: str) -> list[list[Any]]:
        forces = (force for force in system.getForces() if type(force).__name__ == f"Harmonic{kind}Force")
        return [row for force in forces for row in rows_of(force, kind)]

    heavy, neighbours = set(heavy_atoms(system, topology)), defaultdict(set)
    bonds = [row[:2] for row in rows("Bond")] if topology is None else [(a.index, b.index) for a, b in topology.bonds()]
    for first, second in bonds:
        if {first, second} <= heavy:
            neighbours[first].add(second)
            neighbours[second].add(first)
    straight = {frozenset(row[:3]) for row in rows("Angle") if row[3] > NEARLY_STRAIGHT}  # these define no plane

    def end(near: int, far: int) -> int | None:
        """The neighbour that carries the chain on, if any does."""
        choices = [atom for atom in neighbours[near] - {far} if frozenset((atom, near, far)) not in straight]
        return min(choices, key=lambda atom: (len(neighbours[atom]) == 1, atom), default=None)

    found = []
    for second, third in sorted((a, b) for a in neighbours for b in neighbours[a] if a < b):
        before, after = end(second, third), end(third, second)
        if before is not None and after is not None and not _in_ring(neighbours, second, third):
            found.append((before, second, third, after))
    return found


def _in_ring(neighbours: dict[int, set[int]], first: int, second: int) -> bool:
    seen, front = {first}, neighbours[first] - {second}
    while front and second not in front:
        seen |= front
        front = set().union(*(neighbours[atom] for atom in front)) - seen
    return bool(front)
