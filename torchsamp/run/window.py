"""What a stage of warm-up, or a bias, is shown of the replicas. It gives no way to change them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.ranks import Ranks
from torchsamp.engine.tally import OUTCOMES, TRANSITIONS, WEIGHT
from torchsamp.learning.masses import MassEstimate, are_particles, estimate_masses
from torchsamp.learning.observation import Observation
from torchsamp.method.target import Point, Target
from torchsamp.records.profile import Array

PROBED_REPLICAS = 256  # at most, in what PyTorch computes of the replicas now and then, beside their steps
SOFT_SPREADS = 1.5  # a motion that nothing is known of is taken to span so many of the softest coordinate's deviations


class Draws(NamedTuple):
    """A bounded sample of the frames since a stage asked for one, on the host."""

    energy: Array  #: (samples,), β(V + bias), as far as a ladder scales that
    log_weight: Array  #: (samples,),
    log_bias: Array  #: and the part of that which undoes the bias
    position: Array  #: (replicas, frames, coordinates), in the user's order; there may be no coordinates
    force: Array  #: the same of β ∂(V + bias)
    own_energy: Any = 0.0  #: (samples,), the part of `energy` that is the coordinates' own


class Window(NamedTuple):
    """The steps since a stage's last update. Every rank must ask it the same."""

    ranks: Ranks
    target: Target  #: with the present masses
    point: Point  #: this rank's replicas, as they stand
    sums: Tensor  #: their tally
    wait: Tensor  #: the steps since each last moved
    draws: Callable[[], Draws]
    #: Without moving them: the share of proposals that some steps would accept, with these arguments of `Tuning.of`,
    rehearse: Callable[[dict[str, Any], int], float]
    observe: Callable[..., Observation]  #: and their `Chain.observe`
    modes: Array  #: the soft ones, as `Chain.soft_modes` gives them
    beta_ratio: Tensor  #: of the ladder's rungs
    left: float = math.inf  #: the steps that a given warm-up still allows
    fused: bool = True
    elapsed: int = 0  #: the steps of warm-up so far

    def positions(self, first: int | None = None) -> Tensor:
        """Of all replicas, or of the `first` so many, on the CPU."""
        return self.target.unflatten(self.ranks.gather(self.point.position, first))

    def transitions(self) -> float:
        """Of the mean replica."""
        return float(self.ranks.sum(self.sums[:, TRANSITIONS].sum())) / self.ranks.replicas

    def proposals(self, weighted: bool = False) -> tuple[float, float]:
        """The accepted ones, and all. If `weighted`, they are those in the wells, whatever the bias adds."""
        weight = self.sums[:, WEIGHT] if weighted else torch.ones_like(self.sums[:, WEIGHT])
        *outcomes, total = self.ranks.sum(torch.cat([weight @ self.sums[:, OUTCOMES], weight.sum()[None]])).tolist()
        scale = self.ranks.replicas / (total or 1)
        return scale * outcomes[0], scale * sum(outcomes)

    def masses(self, draws: Draws, with_modes: bool, max_change: float = np.inf) -> MassEstimate | None:
        """The adapter's estimate, with its lengths in the target's flat order."""
        target, modes = self.target, self.modes if with_modes else None
        lengths = target.unflatten(target.lengths[None]).flatten().cpu().double().numpy()
        found = estimate_masses(
            draws.position,
            draws.force,
            lengths,
            modes,
            target.shape,
            max_change,
            getattr(target.coordinates, "alike", None),
        )
        return found and found._replace(lengths=target.flatten(torch.from_numpy(found.lengths))[0].numpy())

    def softest_span(self) -> float:
        """An arc length. Where particles drift together, that is no motion."""
        target, positions = self.target, self.positions(PROBED_REPLICAS).double()
        particles = are_particles(target.shape) and target.shape[0] > 1
        positions = positions - positions.mean(1, keepdim=True) if particles else positions
        spread = positions.std(0, correction=0) / target.unflatten(target.lengths[None]).cpu()
        return SOFT_SPREADS * float(spread.max())
