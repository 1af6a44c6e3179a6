"""This rank's replicas, and the compiled programs that advance and observe them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsamp.batch import leaves, map_leaves, select, with_leaves
from torchsamp.engine.ranks import Ranks
from torchsamp.engine.tally import COLUMNS, Tally, Watch
from torchsamp.errors import InputError
from torchsamp.fusion.program import Program
from torchsamp.learning.estimator import Observation, observe
from torchsamp.method.landscape import Landscape, Tuning
from torchsamp.method.noise import Stream
from torchsamp.method.target import Function, Point
from torchsamp.samplers.base import Sampler


class Batch(NamedTuple):
    state: Any
    stream: Stream
    tally: Tally


class Chain:
    """Nothing in `advance`, `observe` or `take_sums` waits for the device.

    `tuning`, `landscape` and `watch` are to be replaced between calls, never changed in place.
    """

    tuning: Tuning
    landscape: Landscape
    watch: Watch

    def __init__(
        self,
        sampler: Sampler,
        positions: Tensor,
        ranks: Ranks,
        *,
        seed: int,
        path: str,
        judge: Function | None = None,
    ) -> None:
        self.sampler, self.target, self.ranks, self.judge = sampler, sampler.target, ranks, judge
        self.stepper = Program(self._step, path, looped=True)
        self._observer: Program | None = None
        self._starter = Program(self._start, "eager")  # it runs a few times only
        stream = map_leaves(lambda leaf: leaf[ranks.own], Stream.from_seed(seed, ranks.replicas, positions.device))
        position = self.target.flatten(positions[ranks.own].detach())
        self.batch = Batch(None, stream, Tally.empty(position))
        self.restart(position)
        #: The sums of all steps taken away so far, over this rank's replicas, and those steps' number.
        self.lifetime = torch.zeros(COLUMNS, dtype=torch.float64, device=ranks.device)
        self.lifetime_steps = self._steps = 0

    @property
    def point(self) -> Point:
        return self.batch.state.point

    @property
    def positions(self) -> Tensor:
        return self.target.unflatten(self.point.position)

    def restart(self, position: Tensor) -> None:
        """Put the replicas at other flat positions."""
        state, stream = self._starter((position, self.batch.stream))
        self.batch = Batch(state, stream, Tally.empty(position))

    def advance(self, steps: int) -> None:
        self.batch = self.stepper((self.batch, self.tuning), (self.landscape, self.watch), steps)
        self._steps += steps

    def rehearse(self, steps: int) -> Tensor:
        """The sums that some steps would give. The replicas stay where they are."""
        return self.stepper((self.batch, self.tuning), (self.landscape, self.watch), steps).tally.sums

    def observe(self) -> Observation:
        # Made late, so that it starts on the path that the step has settled on, and warns no second time.
        self._observer = self._observer or Program(self._observe, self.stepper.path)
        return self._observer((self.point, self.batch.stream, self.tuning), self.landscape)

    def take_sums(self) -> Tensor:
        """The tally's sums in float64. The tally starts again from zero."""
        sums = self.batch.tally.sums
        self.batch = self.batch._replace(tally=self.batch.tally._replace(sums=torch.zeros_like(sums)))
        sums = sums.to(self.ranks.device).double()
        self.lifetime, self.lifetime_steps = self.lifetime + sums.sum(0), self._steps
        return sums

    def forget_waits(self) -> None:
        zero = torch.zeros_like(self.batch.tally.wait)
        self.batch = self.batch._replace(tally=self.batch.tally._replace(wait=zero, longest_wait=zero))

    def set_watch(self, sets: tuple[float, float], period: float | None, centre: tuple[float, ...] = (0, 0, 0)) -> None:
        values = self.point.energy.new_tensor([*sets, period or 0, *centre])
        self.watch = Watch(values[0], values[1], values[2], values[3:])

    def judged(self, point: Point) -> Tensor:
        return self.judge(self.target.unflatten(point.position)) if self.judge else point.cv

    def log_weight(self) -> Tensor:
        return self.landscape.log_weight(self.point.cv, self.tuning)

    def wrap(self, wrap_positions: Function) -> None:
        """Bring periodic positions back into the box, so that float32 keeps its digits."""

        def wrapped(point: Point) -> Point:
            positions = wrap_positions(self.target.unflatten(point.position))
            slack = 1e-4 * point.cv_gradient.norm(dim=1) * point.position.abs().amax(1)
            same = (self.target.cv(positions) - point.cv).abs() <= slack  # not if the CV knows of no box
            return point._replace(position=select(same, self.target.flatten(positions), point.position))

        state = self.batch.state
        parts = (wrapped(part) if isinstance(part, Point) else part for part in state)
        self.batch = self.batch._replace(state=type(state)(*parts))

    def verify(self) -> None:
        """Check the compiled values and derivatives of a few replicas against the modules themselves."""
        point, stream, tuning = map_leaves(lambda leaf: leaf[:32], (self.point, self.batch.stream, self.tuning))

        def evaluate(position: Tensor) -> list[Tensor]:
            direct = self.target.evaluate(position)
            return [*direct[1:], self._observe((direct, stream, tuning), self.landscape).drift]

        # What a shift by a few last digits changes is put down to rounding.
        rounding = 64 * torch.finfo(point.cv.dtype).eps * point.position.abs().max()
        truths = evaluate(point.position)
        shifted = evaluate(point.position + rounding * stream.draw(point.position)[0].normal)
        names = "potential", "potential's gradient", "CV", "CV's gradient", "CV's Laplacian"
        values = *point[1:], self.observe().drift[:32]
        for name, value, truth, other in zip(names, values, truths, shifted, strict=True):
            slack = 1e-3 * truth.abs().max() + (other - truth).nan_to_num(0, 0, 0).abs().max()
            slack += 1e-4 / self.landscape.beta * (name == "potential")
            if ((value - truth).abs() > slack).reshape(len(truth), -1).any(1).float().mean() > 0.25:
                raise InputError(
                    f"the {name} does not give the same value twice at the same positions, or was compiled "
                    "wrongly. Make it a pure function of its input, or run with compile=False (--no-compile)."
                )

    def state_dict(self) -> dict[str, Any]:
        return {
            "replicas": [self.ranks.gather(leaf) for leaf in leaves((self.batch, self.tuning))],
            "shared": [leaf.cpu() for leaf in leaves((self.landscape, self.watch))],
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        device = self.point.position.device
        own = (leaf[self.ranks.own].to(device) for leaf in saved["replicas"])
        self.batch, self.tuning = with_leaves((self.batch, self.tuning), own)
        shared = (leaf.to(device) for leaf in saved["shared"])
        self.landscape, self.watch = with_leaves((self.landscape, self.watch), shared)

    def _start(self, batch: tuple[Tensor, Stream], _: tuple[()]) -> tuple[Any, Stream]:
        noise, stream = batch[1].draw(batch[0])
        return self.sampler.start(self.target.evaluate(batch[0]), noise), stream

    def _step(self, inputs: tuple[Batch, Tuning], shared: tuple[Landscape, Watch]) -> Batch:
        (batch, tuning), (landscape, watch) = inputs, shared
        noise, stream = batch.stream.draw(batch.state.point.position)
        state, info = self.sampler.step(batch.state, noise, tuning, landscape)
        point = state.point
        weight = landscape.log_weight(point.cv, tuning).exp()
        return Batch(state, stream, batch.tally.add(point.cv, point.energy, self.judged(point), weight, info, watch))

    def _observe(self, inputs: tuple[Point, Stream, Tuning], landscape: Landscape) -> Observation:
        point, stream, tuning = inputs
        noise, _ = Stream(~stream.key, stream.counter).draw(point.cv_gradient)  # apart from the step's own
        weight = landscape.log_weight(point.cv, tuning).exp()
        return observe(self.target, point, landscape.beta, noise)._replace(weight=weight)
