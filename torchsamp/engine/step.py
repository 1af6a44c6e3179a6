"""One step of a whole batch, as a pure function: the sampler's move, the tally, and the swap with the unbiased replica.

A biased chain can give unweighted samples. Each replica has a second state, which is set aside. The two are swapped
whole, with probability min(1, w(moving)/w(other)), where w is the weight that undoes the bias. That is a Metropolis
move on the pair, so once the pair is in equilibrium the unbiased replica is an exact sample at every step.
On a ladder of temperatures, w also undoes the mixture of the rungs. The swap then ignores the rung, so the rung is
drawn afresh straight after it.
"""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsamp.batch import map_leaves, select
from torchsamp.engine.tally import Tally, Watch
from torchsamp.intake.prepared import Prepared
from torchsamp.learning.observation import Observation, observe
from torchsamp.method.landscape import Landscape, Tuning
from torchsamp.method.noise import Stream
from torchsamp.method.target import Point
from torchsamp.samplers.base import Sampler


class UnbiasedReplica(NamedTuple):
    """A swap is no crossing and no move, so a configuration takes its own history along."""

    state: Any
    side: Tensor
    wait: Tensor
    label: Tensor  #: which of the replica's two configurations this is, 0 or 1


class Batch(NamedTuple):
    state: Any
    stream: Stream
    tally: Tally
    beta_ratio: Tensor  #: the β at which each replica moves, over the true one
    unbiased: Any = ()  #: `UnbiasedReplica`, if there is a second state


class Shared(NamedTuple):
    landscape: Any  #: a `Landscape`, or `SeparateBiases`
    watch: Watch
    lengths: Tensor  #: M^(−½)
    unbiasing: Tensor  #: the share of the bias that the unbiased replica is free of; at 0 there are no swaps
    ladder: Any = ()  #: a `Ladder`, if the replicas are tempered
    modes: Any = ()  #: `SoftModes`, if the masses have any


class Weights(NamedTuple):
    """The two parts of the logarithm of each sample's weight."""

    of_bias: Tensor
    of_ladder: Tensor
    energy: Tensor  #: β(V + bias), at the true β

    @classmethod
    def of(cls, point: Point, tuning: Tuning, landscape: Landscape, ladder: Any) -> "Weights":
        of_bias = landscape.log_weight(point.cv, tuning)
        energy = landscape.beta * point.energy + of_bias
        return cls(of_bias, ladder.log_cold_share(energy) if ladder else torch.zeros_like(energy), energy)

    @property
    def whole(self) -> Tensor:
        return self.of_bias + self.of_ladder


class Steps(NamedTuple):
    """The functions that are compiled. Each takes what belongs to the replicas, and what they share."""

    sampler: Sampler
    reference_cv: Prepared | None

    def start(self, point: Point, stream: Stream, lengths: Tensor) -> tuple[Any, Stream]:
        """The sampler's state at a point. It is needed too seldom to repay compiling."""
        noise, stream = stream.draw(point.position)
        return self._with(lengths).start(point, noise), stream

    def step(self, inputs: tuple[Batch, Tuning], shared: Shared) -> Batch:
        batch, tuning = inputs
        noise, stream = batch.stream.draw(batch.state.point.position)
        # A hot replica meets steeper walls. On a quartic one, the frequency is the temperature's fourth root.
        own = tuning._replace(step_size=tuning.step_size * batch.beta_ratio.sqrt().sqrt())
        landscape = shared.landscape._replace(beta=shared.landscape.beta * batch.beta_ratio)
        state, info = self._with(shared.lengths, shared.modes).step(batch.state, noise, own, landscape)
        point, watch = state.point, shared.watch
        weights = Weights.of(point, tuning, shared.landscape, shared.ladder)
        tally = batch.tally.add(
            first_cv(point), point.energy, self.reference_value(point, watch), weights.whole, info, watch
        )
        batch = Batch(state, stream, tally, batch.beta_ratio, batch.unbiased)
        return self.swap((batch, tuning), shared) if batch.unbiased else batch

    def swap(self, inputs: tuple[Batch, Tuning], shared: Shared) -> Batch:
        (state, stream, tally, beta_ratio, unbiased), tuning = inputs
        ours, theirs = (Weights.of(x.point, tuning, shared.landscape, shared.ladder) for x in (state, unbiased.state))
        noise = Stream(stream.key ^ 1, stream.counter).draw(tally.side)[0]  # apart from the step's own
        log_ratio = shared.unbiasing * (ours.of_bias - theirs.of_bias) + (ours.of_ladder - theirs.of_ladder)
        # A trajectory ends before its state is set aside, or its temperature changes.
        at_rest = state.remaining < 1 if hasattr(state, "remaining") else torch.ones_like(beta_ratio, dtype=torch.bool)
        swapped = (noise.uniform.log() < log_ratio) & (shared.unbiasing > 0) & at_rest
        moving = UnbiasedReplica(state, tally.side, tally.wait, 1 - unbiased.label)
        moving, unbiased = select(swapped, (unbiased, moving), (moving, unbiased))
        weights = select(swapped, theirs, ours)
        if shared.ladder:
            beta_ratio = torch.where(at_rest, shared.ladder.draw(weights.energy, noise.spare), beta_ratio)
        tally = tally._replace(side=moving.side, wait=moving.wait, log_weight=weights.whole)
        return Batch(moving.state, stream, tally, beta_ratio, unbiased)

    def observe(self, inputs: tuple[Point, Stream, Tuning], shared: tuple[Landscape, Tensor, Any]) -> Observation:
        """A sample on a ladder counts with its probability of being at the true temperature."""
        (point, stream, tuning), (landscape, lengths, ladder) = inputs, shared
        target = self.sampler.target.with_lengths(lengths)
        noise, _ = Stream(~stream.key, stream.counter).draw(point.position[:, : target.cv_dimension])
        found, weights = observe(target, point, landscape.beta, noise), Weights.of(point, tuning, landscape, ladder)
        if ladder:
            share = weights.of_ladder.exp()
            found = map_leaves(lambda x: x * (share if x.ndim == 1 else share[:, None]), found)._replace(cv=found.cv)
        return found._replace(weight=found.used * weights.of_bias.exp())

    def reference_value(self, point: Point, watch: Watch) -> Tensor:
        if self.reference_cv is not None:
            return self.reference_cv.run(self._reference_cv, point.position)
        return watch.states.at(point.cv) if watch.states else first_cv(point)

    def _reference_cv(self, position: Tensor) -> Tensor:
        assert self.reference_cv is not None
        with torch.no_grad():
            return self.reference_cv(self.sampler.target.unflatten(position))

    def _with(self, lengths: Tensor, modes: Any = ()) -> Sampler:
        return dataclasses.replace(self.sampler, target=self.sampler.target.with_lengths(lengths, modes))  # type: ignore[type-var]


def first_cv(point: Point) -> Tensor:
    return point.cv if point.cv.ndim == 1 else point.cv[:, 0]
