"""What a move is, what it acts on, and what it may read."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torchsamp.engine.tally import Tally, Watch
from torchsamp.method.ladder import Ladder
from torchsamp.method.landscape import Tuning
from torchsamp.method.noise import Stream
from torchsamp.method.target import Point
from torchsamp.samplers.base import Sampler


class UnbiasedReplica(NamedTuple):
    """A swap is no crossing and no move, so a configuration takes its own history along."""

    state: Any
    side: Tensor
    wait: Tensor
    label: Tensor  #: which of the replica's two configurations this is, 0 or 1


class Count(NamedTuple):
    """One move's own tally, for each replica. A move returns masks, which a step sums as integers."""

    proposed: Tensor
    accepted: Tensor


class Batch(NamedTuple):
    state: Any  #: the sampler's
    stream: Stream
    tally: Tally
    rung: Tensor  #: of the ladder, as an index
    counts: Any  #: a named tuple, with a `Count` under each move's name
    unbiased: Any = ()  #: `UnbiasedReplica`, if there is a second state
    scores: Any = ()  #: a `Count` of (replicas, kinds), if a move has several `kinds` whose shares are learned


class Shared(NamedTuple):
    landscape: Any  #: the tables of the run's `Bias`
    watch: Watch
    lengths: Tensor  #: M^(−½)
    unbiasing: Tensor  #: the share of the bias that the unbiased replica is free of; at 0 there are no swaps
    ladder: Ladder
    modes: Any = ()  #: `SoftModes`, if the masses have any
    jumps: Any = ()  #: `Proposals`, if the run has a molecule's jumps


class Weights(NamedTuple):
    """The two parts of the logarithm of each sample's weight."""

    of_bias: Tensor
    of_ladder: Tensor
    energy: Tensor  #: β(V + bias), at the true β, as far as a rung scales that,
    untempered: Tensor | float  #: and the rest of it

    @classmethod
    def of(cls, point: Point, tuning: Tuning, landscape: Any, ladder: Ladder) -> "Weights":
        of_bias, untempered = landscape.log_weight(point.cv, tuning), landscape.untempered(point.cv, tuning)
        energy = landscape.beta * point.energy + (of_bias - untempered)
        return cls(of_bias, ladder.log_cold_share(energy), energy, untempered)

    @property
    def whole(self) -> Tensor:
        return self.of_bias + self.of_ladder


class Context(NamedTuple):
    """All that stays fixed within a step."""

    sampler: Sampler  #: whose target has the run's masses
    tuning: Tuning
    shared: Shared

    def weights(self, point: Point) -> Weights:
        return Weights.of(point, self.tuning, self.shared.landscape, self.shared.ladder)

    def beta_ratio(self, batch: Batch) -> Tensor:
        """The β at which each replica moves, over the true one."""
        return self.shared.ladder.beta_ratio[batch.rung]

    def log_ratio(self, batch: Batch, there: Point) -> Tensor:
        """Of the density there over that where each replica is, with its bias and on its rung."""
        old, new = self.weights(batch.state.point), self.weights(there)
        return self.beta_ratio(batch) * (old.energy - new.energy) + (old.untempered - new.untempered)


class Move(Protocol):
    """A pure transition of every replica, which keeps the equilibrium."""

    name: str  #: an identifier, under which checkpoints and the summary hold its `Count`

    def __call__(self, batch: Batch, stream: Stream, context: Context) -> tuple[Batch, Count]:
        """`stream` is this move's own, and good for one draw."""
