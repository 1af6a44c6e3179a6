"""How long replicas have gone without a move, which shows the places where the acceptance collapses."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.method.landscape import DRIFT

CLASSES_PER_OCTAVE, OCTAVES = 4, 20
MIN_STALL = 32  # proposals; at a sound acceptance, so many rejections in a row never happen by chance
MIN_STALL_IN_MEAN_WAITS = 16  # the same for a low acceptance
MIN_STALL_IN_RENEWALS = 3  # of the momentum; until then RMGHMC may repeat the same two proposals
MIN_VISITS, MIN_SHARE = 8, 5e-4  # a trap with this share of the probability is well sampled after so many visits


class Stalls(NamedTuple):
    share: float = 0.0  #: of the probability, at points where the last `min_wait` steps all failed
    min_wait: float = 0.0
    place: Sequence[float] = ()  #: the CVs' values, where most of those points are


class Waits:
    """A weighted histogram of the steps since a replica last moved, on a logarithmic scale.

    Attributes:
        by_length: that histogram.
        by_cell: the long waits' weighted lengths in each bin of the CVs, which tell where replicas stall.
    """

    def __init__(self, cells: int, device: torch.device) -> None:
        self.by_length = torch.zeros(CLASSES_PER_OCTAVE * OCTAVES, dtype=torch.float64, device=device)
        self.by_cell = self.by_length.new_zeros(cells)

    def add(self, wait: Tensor, weight: Tensor, cell: Tensor) -> None:
        length = (CLASSES_PER_OCTAVE * (1 + wait).log2()).long().clamp(max=len(self.by_length) - 1)
        # Unlike index_add_, this uses no atomic adds on a GPU, whose order no seed fixes.
        self.by_length.index_put_((length,), weight, accumulate=True)
        self.by_cell.index_put_((cell,), weight * (wait >= MIN_STALL) * wait, accumulate=True)

    def stalls(self, min_wait: float, centres: Any, ranks: Any) -> Stalls:
        """Every rank must call it. `centres` has the CVs' values for each cell."""
        by_length, by_cell = (ranks.sum(sums).numpy() for sums in (self.by_length, self.by_cell))
        stalled = by_length[math.ceil(CLASSES_PER_OCTAVE * math.log2(1 + min_wait)) :].sum()
        if not stalled > 0:
            return Stalls(0.0, min_wait)
        return Stalls(float(stalled / by_length.sum()), min_wait, centres[np.argmax(by_cell)].tolist())

    def state_dict(self, ranks: Any) -> dict[str, Tensor]:
        return {"by_length": ranks.sum(self.by_length), "by_cell": ranks.sum(self.by_cell)}

    def load_state_dict(self, saved: dict[str, Tensor], ranks: Any) -> None:
        """The sums are those of all ranks, and count once."""
        self.by_length, self.by_cell = (
            saved[name].to(self.by_length.device) * (ranks.rank == 0) for name in ("by_length", "by_cell")
        )


def longest_well_sampled(replicas: int, steps: int) -> float:
    """The wait up to which a run enters and leaves a trap often, if that holds enough probability to matter.

    Shorter waits only slow the run, which its errors show. Longer ones tell of places that it never reached.
    """
    return min(steps / 8, MIN_SHARE * replicas * steps / MIN_VISITS)


def shortest_stall(tuning: dict[str, Any], acceptance: float, steps: int) -> float:
    """The wait, in steps, that no sound chain with these arguments of `Tuning.of` reaches within a run of `steps`."""
    wait = max(MIN_STALL, MIN_STALL_IN_MEAN_WAITS / max(acceptance, 1e-9)) * tuning.get("leaps", 1)
    if "friction" in tuning:
        # The persistent uniform accepts nearly anything once in each of its turns.
        turn = 2 / tuning.get("drift", DRIFT)
        wait = max(wait, min(MIN_STALL_IN_RENEWALS / (tuning["friction"] * tuning["step_size"]), turn))
    return float(min(wait, max(steps / 2, MIN_STALL * tuning.get("leaps", 1))))
