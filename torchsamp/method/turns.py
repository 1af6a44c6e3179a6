"""The proposals of a molecule's jumps: rigid turns about its bonds, and inversions of its amines and rings.

Each keeps all bonds and angles, and has a Jacobian of 1. A replica draws which one it makes, so what differs between
them is data, and one kernel serves for all.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.batch import dot, select
from torchsamp.cvs.geometry import cross
from torchsamp.records.motions import Jumps, Ring

SINGLE, PAIR, CRANK, AMINE, FIRST_RING = range(5)
UNIFORMS = 5  # that a proposal takes


class Proposals(NamedTuple):
    """A value is drawn as a random slot of a table, in which each has as many slots as it is probable."""

    jumps: Tensor  #: (slots,), the number of a jump
    bins: Tensor  #: (torsions, slots), the bin of a new angle
    log_slots: Tensor  #: (torsions, bins), of how many slots each of those has


class Turns:
    """On the device and in the dtype of the positions `like`, (replicas, atoms, 3)."""

    def __init__(self, jumps: Jumps, like: Tensor) -> None:
        torsions, pairs, cranks, amines, rings = jumps
        self.kinds, self.torsions, self._coupled = jumps.kinds, len(torsions), bool(pairs or cranks)
        rows = [(SINGLE, number, 0) for number in range(len(torsions))]
        rows += [(PAIR, *pair) for pair in pairs] + [(CRANK, *pair) for pair in cranks]
        rows += [(AMINE, len(torsions) + number, 0) for number in range(len(amines))]
        rows += [(FIRST_RING + number, 0, 0) for number in range(len(rings))]
        self._table = torch.tensor(rows, dtype=torch.int32, device=like.device).T.contiguous()
        turns, self._atoms = [*torsions, *amines], torch.arange(like.shape[1], dtype=torch.int32, device=like.device)
        self._quads = torch.tensor([turn.atoms for turn in turns], dtype=torch.int32).view(-1, 4).T.to(like.device)
        self._quads, moving = self._quads.contiguous(), torch.zeros(len(turns), like.shape[1])
        for row, turn in zip(moving, turns, strict=True):
            row[list(turn.moving)] = 1
        self._moving = moving.flatten().to(like)
        self._rings = [_Inversion(ring, like) for ring in rings]
        sizes = [len(turn.moving) for turn in turns]
        coupled = [max(sizes[a], sizes[b]) / 2 for a, b in (*pairs, *cranks)]
        #: The atoms that each jump carries far. Two turns at once partly undo each other.
        self.reach = np.r_[sizes[: len(torsions)], coupled, sizes[len(torsions) :], [len(x.atoms) for x in rings]]

    def angles(self, positions: Tensor) -> Tensor:
        """(replicas, torsions)."""
        return _dihedral(*(positions[:, atoms[: self.torsions].to(positions.device)] for atoms in self._quads))

    def propose(self, positions: Tensor, uniform: Tensor, tables: Proposals) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """New positions, the logarithm of Hastings' ratio, which jump that is, and whether it leaves a well."""
        chosen = tables.jumps[_slot(uniform[:, 0], len(tables.jumps))].to(torch.int32)
        kind, first, second = (row[chosen] for row in self._table)
        proposal, log_ratio, far = positions, torch.zeros_like(uniform[:, 0]), kind >= AMINE
        if len(self._moving):
            atoms = self._picked(positions, first)
            angle = _dihedral(*atoms)
            change = torch.where(kind == AMINE, -2 * angle, 0)
            if self.torsions:
                drawn, ratio = _drawn(angle, first.clamp(max=self.torsions - 1), uniform[:, 1:3], tables)
                change, log_ratio = torch.where(far, change, drawn), torch.where(far, 0, ratio)
            proposal, far = self._turned(positions, first, atoms, change), far | (change.cos() < 0.5)
        if self._coupled:
            atoms = self._picked(proposal, second)
            drawn, ratio = _drawn(_dihedral(*atoms), second, uniform[:, 3:5], tables)
            change = torch.where(kind == PAIR, drawn, torch.where(kind == CRANK, -change, 0))
            proposal = self._turned(proposal, second, atoms, change)
            log_ratio, far = (
                log_ratio + torch.where(kind == PAIR, ratio, 0),
                far & ((kind != PAIR) | (change.cos() < 0.5)),
            )
        for number, inverted in enumerate(self._rings, FIRST_RING):
            proposal = select(kind == number, inverted(positions), proposal)
        return proposal, log_ratio, chosen, far

    def _picked(self, positions: Tensor, turn: Tensor) -> list[Tensor]:
        """The four atoms of each replica's own turn. A kernel can loop over such a sum, and not over an index."""
        return [
            (positions * (self._atoms == row[turn][:, None]).to(positions.dtype)[..., None]).sum(1)
            for row in self._quads
        ]

    def _turned(self, positions: Tensor, turn: Tensor, atoms: list[Tensor], change: Tensor) -> Tensor:
        """By Rodrigues' formula."""
        axis = atoms[2] - atoms[1]
        axis = (axis * dot(axis, axis).rsqrt()[:, None])[:, None]
        around = cross(axis, positions - atoms[2][:, None])
        shift = change.sin()[:, None, None] * around + (1 - change.cos())[:, None, None] * cross(axis, around)
        return positions + self._moving[turn[:, None] * len(self._atoms) + self._atoms][..., None] * shift


class _Inversion:
    """Mirrors what hangs on each ring atom in that atom's plane, and inverts the molecule through the ring's centre.

    The ring becomes its mirror image, while every other part is mirrored twice and so keeps its hand.
    """

    def __init__(self, ring: Ring, like: Tensor) -> None:
        plane, (borne, whole) = torch.zeros(like.shape[1], dtype=torch.long), torch.zeros(2, like.shape[1], 1)
        for number, atoms in enumerate(ring.borne):
            plane[list(atoms)], borne[list(atoms)], whole[list(atoms)] = number, 1, 1
        whole[ring.atoms] = 1
        self.plane, self.borne, self.whole = plane.to(like.device), borne.to(like), whole.to(like)
        self.atoms = torch.tensor(ring.atoms, device=like.device)
        self.corners = torch.tensor(ring.planes or [ring.atoms[:3]], device=like.device).T

    def __call__(self, positions: Tensor) -> Tensor:
        before, foot, after = (positions[:, atoms] for atoms in self.corners)
        normal = cross(before - foot, after - foot)
        normal = (normal * normal.square().sum(2, keepdim=True).rsqrt())[:, self.plane]
        height = ((positions - foot[:, self.plane]) * normal).sum(2, keepdim=True)
        mirrored = positions - 2 * self.borne * height * normal
        return mirrored + 2 * self.whole * (positions[:, self.atoms].mean(1, keepdim=True) - mirrored)


def _dihedral(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    axis = c - b
    normal = cross(axis, d - c)
    sine = axis.square().sum(-1).sqrt() * ((b - a) * normal).sum(-1)
    return torch.atan2(sine, (cross(b - a, axis) * normal).sum(-1))


def _drawn(angle: Tensor, torsion: Tensor, uniform: Tensor, tables: Proposals) -> tuple[Tensor, Tensor]:
    """The change to a new angle, which is uniform within its bin, and the logarithm of Hastings' ratio."""
    slots, bins = tables.bins.shape[1], tables.log_slots.shape[1]
    new, old = tables.bins.flatten()[torsion * slots + _slot(uniform[:, 0], slots)], bin_of(angle, bins)
    back, forth = (tables.log_slots.flatten()[torsion * bins + each] for each in (old, new.to(torch.int32)))
    return (new + uniform[:, 1]) * (2 * math.pi / bins) - math.pi - angle, back - forth


def bin_of(angle: Tensor, bins: int) -> Tensor:
    return _slot(angle * (0.5 / math.pi) + 0.5, bins)


def _slot(share: Tensor, slots: int) -> Tensor:
    return (torch.where(share > 0, share, 0) * slots).floor().clamp(max=slots - 1).to(torch.int32)
