"""One step of a whole batch, as a pure function: the sampler's move, the tally, and the swap with the parked state.

A biased chain can give unweighted samples. Each replica has a second state, which is parked. The two are swapped
whole, with probability min(1, w(moving)/w(parked)), where w is the weight that undoes the bias. That is a Metropolis
move on the pair, so once the pair is in equilibrium the parked state is an exact sample at every step.
"""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsamp.batch import select
from torchsamp.engine.tally import Tally, Watch
from torchsamp.intake.prepared import Prepared
from torchsamp.learning.observation import Observation, observe
from torchsamp.method.landscape import Landscape, Tuning
from torchsamp.method.noise import Stream
from torchsamp.method.target import Point
from torchsamp.samplers.base import Sampler


class Parked(NamedTuple):
    """A swap is no crossing and no move, so a configuration takes its own history along."""

    state: Any
    side: Tensor
    wait: Tensor
    label: Tensor  #: which of the replica's two configurations this is, 0 or 1


class Batch(NamedTuple):
    state: Any
    stream: Stream
    tally: Tally
    parked: Any = ()  #: `Parked`, if there is a second state


class Shared(NamedTuple):
    landscape: Landscape
    watch: Watch
    lengths: Tensor  #: M^(−½)
    unbiasing: Tensor  #: the share of the bias that the parked state is free of; at 0 there are no swaps


class Steps(NamedTuple):
    """The functions that are compiled. Each takes what belongs to the replicas, and what they share."""

    sampler: Sampler
    judge: Prepared | None

    def start(self, point: Point, stream: Stream, lengths: Tensor) -> tuple[Any, Stream]:
        """The sampler's state at a point. It is needed too seldom to repay compiling."""
        noise, stream = stream.draw(point.position)
        return self._with(lengths).start(point, noise), stream

    def step(self, inputs: tuple[Batch, Tuning], shared: Shared) -> Batch:
        (batch, tuning), (landscape, watch, lengths, _) = inputs, shared
        noise, stream = batch.stream.draw(batch.state.point.position)
        state, info = self._with(lengths).step(batch.state, noise, tuning, landscape)
        point = state.point
        weight = landscape.log_weight(point.cv, tuning).exp()
        tally = batch.tally.add(first_cv(point), point.energy, self.judged(point, watch), weight, info, watch)
        batch = Batch(state, stream, tally, batch.parked)
        return self.swap((batch, tuning), shared) if batch.parked else batch

    def swap(self, inputs: tuple[Batch, Tuning], shared: Shared) -> Batch:
        (state, stream, tally, parked), tuning = inputs
        weights = [shared.landscape.log_weight(each.point.cv, tuning) for each in (state, parked.state)]
        uniform = Stream(stream.key ^ 1, stream.counter).draw(tally.side)[0].uniform  # apart from the step's own
        swapped = (uniform.log() < shared.unbiasing * (weights[0] - weights[1])) & (shared.unbiasing > 0)
        if hasattr(state, "remaining"):  # a trajectory ends before its state is parked
            swapped = swapped & (state.remaining < 1)
        moving = Parked(state, tally.side, tally.wait, 1 - parked.label)
        moving, parked = select(swapped, (parked, moving), (moving, parked))
        return Batch(moving.state, stream, tally._replace(side=moving.side, wait=moving.wait), parked)

    def observe(self, inputs: tuple[Point, Stream, Tuning], shared: tuple[Landscape, Tensor]) -> Observation:
        (point, stream, tuning), (landscape, lengths) = inputs, shared
        target = self.sampler.target.with_lengths(lengths)
        noise, _ = Stream(~stream.key, stream.counter).draw(point.position[:, : target.cv_dimension])
        found = observe(target, point, landscape.beta, noise)
        return found._replace(weight=found.used * landscape.log_weight(point.cv, tuning).exp())

    def judged(self, point: Point, watch: Watch) -> Tensor:
        if self.judge is not None:
            return self.judge.run(self._judge, point.position)
        return watch.states.at(point.cv) if watch.states else first_cv(point)

    def _judge(self, position: Tensor) -> Tensor:
        assert self.judge is not None
        with torch.no_grad():
            return self.judge(self.sampler.target.unflatten(position))

    def _with(self, lengths: Tensor) -> Sampler:
        return dataclasses.replace(self.sampler, target=self.sampler.target.with_lengths(lengths))  # type: ignore[type-var]


def first_cv(point: Point) -> Tensor:
    return point.cv if point.cv.ndim == 1 else point.cv[:, 0]
