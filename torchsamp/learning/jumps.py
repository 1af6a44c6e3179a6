"""The adapter of a molecule's jumps: where each torsion is to go, and how often each jump is to be tried."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchsamp.method.turns import Proposals
from torchsamp.records.profile import Array

BINS = 36  # of a torsion's histogram
SLOTS_PER_VALUE = 8  # of a table. Each value has one at least, so that what was never seen is still proposed
MEMORY = 0.85  # the share of what is known that outlasts an update
#: The acceptance at which a jump is tried most often. One that does better needs fewer trials to mix its motion, and
#: one that does worse does not repay them.
SCARCE = 0.02
REACH = 1.5  # the power of the atoms that a jump moves, by which it is tried more often in a protein


class JumpStatistics(NamedTuple):
    histograms: Array  #: (torsions, bins), of the moving replicas
    proposed: Array  #: (jumps,),
    crossed: Array  #: and of those the accepted ones that left a well

    @classmethod
    def first(cls, torsions: int, jumps: int) -> "JumpStatistics":
        return cls(np.zeros((torsions, BINS)), np.zeros(jumps), np.zeros(jumps))

    def update(self, new: "JumpStatistics") -> "JumpStatistics":
        return JumpStatistics(*(MEMORY * ours + theirs for ours, theirs in zip(self, new, strict=True)))

    def proposals(self, like: Tensor, reach: Array | None = None) -> Proposals:
        """An angle is drawn from the root of its histogram, since the other torsions move its wells.

        Given the atoms that each jump moves, those are tried most that do most for a collective motion.
        """
        rate = (self.crossed + 1) / (self.proposed + 1 / SCARCE)
        jumps = _slots(np.sqrt(rate) / (rate + SCARCE) if reach is None else reach**REACH * np.sqrt(rate))
        smooth = sum(np.roll(self.histograms, shift, 1) for shift in (-1, 0, 0, 1))
        slots = np.array([_slots(row) for row in np.sqrt(smooth + 1e-9)], dtype=int).reshape(-1, BINS)
        bins = np.array([np.arange(BINS).repeat(row) for row in slots]).reshape(-1, BINS * SLOTS_PER_VALUE)
        tables = np.arange(len(jumps)).repeat(jumps), bins, np.log(slots)
        return Proposals(*(like.new_tensor(table if len(table) else [[0]]) for table in tables))


def _slots(weights: Array) -> NDArray[np.int64]:
    """Whole numbers of a fixed sum."""
    ends = np.r_[0, weights.cumsum()] / weights.sum() * len(weights) * (SLOTS_PER_VALUE - 1)
    return 1 + np.diff(ends.round().astype(np.int64))
