"""This rank's replicas, and the compiled programs that advance and observe them."""

import copy
import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.batch import map_leaves, replicas_last, select
from torchsamp.engine.frames import Frames
from torchsamp.engine.ranks import Ranks
from torchsamp.engine.step import Batch, Shared, Steps, UnbiasedReplica, Weights
from torchsamp.engine.tally import COLUMNS, Tally, Watch, by_name, from_names
from torchsamp.fusion.program import Program
from torchsamp.intake.prepared import Prepared
from torchsamp.learning.observation import Observation
from torchsamp.method.diffusion import SoftModes
from torchsamp.method.ladder import Ladder
from torchsamp.method.landscape import Tuning
from torchsamp.method.noise import Stream
from torchsamp.method.target import POINTS, Function, Point
from torchsamp.records.profile import Array
from torchsamp.records.trees import named, with_named
from torchsamp.samplers.base import Sampler


class Chain:
    """Nothing in `advance`, `observe`, `swap` or `take_sums` waits for the device.

    `tuning`, `landscape`, `watch`, `ladder` and `modes` are to be replaced between calls, never changed in place.

    Args:
        keeps_unbiased: whether every step carries an unbiased replica and may swap with it. Otherwise `add_unbiased`
            adds one for a while,
            which `swap` alone touches. A `ladder` needs it.
    """

    tuning: Tuning
    landscape: Any  #: a `Landscape`, or `SeparateBiases`
    watch: Watch
    ladder: Any = ()

    def __init__(
        self,
        sampler: Sampler,
        positions: Tensor,
        ranks: Ranks,
        *,
        seed: int,
        path: str,
        reference_cv: Prepared | None = None,
        keeps_unbiased: bool = False,
    ) -> None:
        self.steps = Steps(sampler, reference_cv)
        self.target = sampler.target
        self.reference_cv = reference_cv
        self.keeps_unbiased = keeps_unbiased
        self.lengths, self.modes, self._path = self.target.lengths, self.target.modes, path
        self._programs: dict[tuple[str, bool, bool], Program] = {}
        self._place(positions, ranks, seed)

    def fork(self, positions: Tensor, ranks: Ranks, seed: int) -> "Chain":
        """Other replicas at the true temperature, with the same masses, tables and programs. Give them a `tuning`."""
        other = copy.copy(self)
        other._place(positions, ranks, seed)
        other.set_heat(1)
        return other

    def _place(self, positions: Tensor, ranks: Ranks, seed: int) -> None:
        self.ranks = ranks
        stream = map_leaves(lambda leaf: leaf[ranks.own], Stream.from_seed(seed, ranks.replicas, self.lengths.device))
        position = self.target.flatten(positions[ranks.own].detach().to(self.lengths))
        self.batch = Batch(None, stream, Tally.empty(position), torch.ones_like(position[:, 0]))
        self.restart(position)
        self.set_unbiasing(0.0)
        #: The sums of all steps taken away so far, over this rank's replicas, and those steps' number.
        self.lifetime = torch.zeros(COLUMNS, dtype=torch.float64, device=ranks.device)
        self.lifetime_steps = self._steps = 0

    @property
    def point(self) -> Point:
        """The one that moves."""
        return self.batch.state.point

    @property
    def sample(self) -> Point:
        """The unbiased point while there are swaps, and otherwise the one that moves."""
        return self.batch.unbiased.state.point if self.swapping else self.point

    @property
    def positions(self) -> Tensor:
        return self.target.unflatten(self.point.position)

    @property
    def plain(self) -> bool:
        return self.steps.sampler.plain

    @property
    def shared(self) -> Shared:
        return Shared(self.landscape, self.watch, self.lengths, self._unbiasing, self.ladder, self.modes)

    @property
    def stepper(self) -> Program:
        return self._program("step", self.plain)

    @property
    def notes(self) -> list[str]:
        """Why any program runs on a slower path."""
        return list(dict.fromkeys(note for program in self._programs.values() for note in program.notes))

    @property
    def warnings(self) -> list[str]:
        """Those of the `notes` that are faults."""
        return list(dict.fromkeys(note for program in self._programs.values() for note in program.warnings))

    def restart(self, position: Tensor) -> None:
        """Put the replicas at other flat positions."""
        target, position = self.target.with_lengths(self.lengths), replicas_last(position)
        if len(position) > target.potential.tile and not position.is_meta and (position == position[0]).all():
            rows = position.new_zeros(len(position), dtype=torch.long)  # a large model is evaluated only once
            self._start_from(map_leaves(lambda leaf: leaf[rows], target.evaluate(position[:1])))
        else:
            self._start_from(target.evaluate(position))

    def set_lengths(self, lengths: Tensor) -> None:
        before, self.lengths = self.lengths, lengths.to(self.lengths)
        self._renew(self.lengths / before)

    def soft_modes(self) -> Array:
        """(modes, coordinates): each direction times its stretch, in the user's order."""
        if not self.modes:
            return np.zeros((0, self.target.dimension))
        directions, log_stretch = (part.cpu().double() for part in self.modes)
        return self.target.unflatten(directions * log_stretch.exp()[:, None]).flatten(1)[log_stretch > 0].numpy()

    def set_plain(self, plain: bool) -> None:
        """Take the step that knows a to be 1, or the general one."""
        if plain != self.plain:
            self.steps = self.steps._replace(sampler=dataclasses.replace(self.steps.sampler, plain=plain))  # type: ignore[type-var]
            self._renew(torch.ones_like(self.lengths))

    def set_unbiasing(self, share: float) -> None:
        self.swapping, self._unbiasing = share > 0, self.lengths.new_tensor(share)

    def set_heat(self, heat: float) -> None:
        """Move at this multiple of the temperature. All rungs of a ladder are put there."""
        if self.ladder:
            self.ladder = self.ladder._replace(beta_ratio=torch.full_like(self.ladder.beta_ratio, 1 / heat))
        self.batch = self.batch._replace(beta_ratio=torch.full_like(self.batch.beta_ratio, 1 / heat))

    def set_watch(
        self, sets: tuple[float, float], period: float | None, centre: tuple[float, ...] = (0, 0, 0), states: Any = ()
    ) -> None:
        values = self.lengths.new_tensor([*sets, period or 0, *centre])
        self.watch = Watch(values[0], values[1], values[2], values[3:], map_leaves(self.lengths.new_tensor, states))

    def add_unbiased(self) -> None:
        """Give each replica a second state, at its present position."""
        state, tally = self._fresh(self.point), self.batch.tally
        self.batch = self.batch._replace(
            unbiased=UnbiasedReplica(state, tally.side, tally.wait, torch.zeros_like(tally.side))
        )

    def continue_from_unbiased(self) -> None:
        """Go on from the unbiased replicas alone."""
        self._start_from(self.batch.unbiased.state.point)
        self.set_unbiasing(0.0)

    def swap(self) -> None:
        if self.swapping and not self.keeps_unbiased:
            self.batch = self.steps.swap((self.batch, self.tuning), self.shared)

    def advance(self, steps: int) -> None:
        self.batch = self._stepped(steps)
        self._steps += steps

    def rehearse(self, steps: int) -> Tensor:
        """The sums that some steps would give. The replicas stay where they are."""
        return self._stepped(steps).tally.sums

    def observe(self, frames: Frames | None = None) -> Observation:
        """Of some frames, or else of the replicas as they are."""
        own = (frames.point, frames.stream, frames.tuning) if frames else (self.point, self.batch.stream, self.tuning)
        return self.observer(own, (self.landscape, self.lengths, self.ladder))

    @property
    def observer(self) -> Program:
        return self._program("observe", False)

    def take_sums(self) -> Tensor:
        """The tally's sums in float64. The tally starts again from zero."""
        sums = self.batch.tally.sums
        self.batch = self.batch._replace(tally=self.batch.tally._replace(sums=torch.zeros_like(sums)))
        sums = sums.to(self.ranks.device).double()
        self.lifetime, self.lifetime_steps = self.lifetime + sums.sum(0), self._steps
        return sums

    def forget_waits(self) -> None:
        zero, unbiased = torch.zeros_like(self.batch.tally.wait), self.batch.unbiased
        tally = self.batch.tally._replace(wait=zero, longest_wait=zero)
        self.batch = self.batch._replace(tally=tally, unbiased=unbiased and unbiased._replace(wait=zero))

    def reference_value(self, point: Point) -> Tensor:
        return self.steps.reference_value(point, self.watch)

    def log_weight(self) -> Tensor:
        """Of the point that moves."""
        return Weights.of(self.point, self.tuning, self.landscape, self.ladder).whole

    def wrap(self, wrap_positions: Function) -> None:
        """Bring positions back into the box or to the origin, so that float32 keeps its digits."""

        def wrapped(point: Point) -> Point:
            positions = wrap_positions(self.target.unflatten(point.position))
            with torch.no_grad():
                change = (self.target.cv(positions) - point.cv).abs().view(len(positions), -1)
            if self.target.on_grid:
                slope = (point.cv_gradient / self.lengths[: self.target.cv_dimension]).norm(dim=-1).view_as(change)
                rounding = 1e-4 * slope * point.position.abs().amax(1, keepdim=True)
            else:
                rounding = 1e-2 * self.landscape.width
            same = (change <= rounding).all(1)
            return point._replace(position=select(same, self.target.flatten(positions), point.position))

        def each(state: Any) -> Any:
            return type(state)(*(wrapped(part) if isinstance(part, POINTS) else part for part in state))

        state, unbiased = self.batch.state, self.batch.unbiased
        self.batch = self.batch._replace(
            state=each(state), unbiased=unbiased and unbiased._replace(state=each(unbiased.state))
        )

    def state_dict(self) -> dict[str, Any]:
        own = {
            name: self.ranks.gather(leaf) for name, leaf in (named(self.batch) | named(self.tuning, "tuning")).items()
        }
        shared = {name: leaf.cpu().clone() for name, leaf in named(self.shared).items()}
        return {"sums": by_name(own.pop("tally.sums")), "replicas": own, "shared": shared, "plain": self.plain}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """A value that the checkpoint lacks stays as a new run has it."""
        self.set_plain(saved["plain"])
        if "unbiased.label" in saved["replicas"]:
            self.add_unbiased()
        rows = saved["replicas"] | {"tally.sums": from_names(saved["sums"])}
        own = {name: leaf[self.ranks.own].to(self.lengths.device) for name, leaf in rows.items()}
        self.batch, self.tuning = with_named(self.batch, own), with_named(self.tuning, own, "tuning")
        tables = {name: leaf.to(self.lengths.device) for name, leaf in saved["shared"].items()}
        for name, kind in (("ladder", Ladder), ("modes", SoftModes)):
            fields = [tables.get(f"{name}.{field}") for field in kind._fields]
            setattr(self, name, () if fields[0] is None else kind(*fields))  # type: ignore[arg-type]
        self.landscape, self.watch, self.lengths, unbiasing, *_ = with_named(self.shared, tables)
        self.set_unbiasing(float(unbiasing))

    def _program(self, name: str, plain: bool) -> Program:
        """Made late, so that it starts on the path that the first has settled on, and warns no second time."""
        if (key := (name, plain, bool(self.ladder))) not in self._programs:
            eager = any(p.path == "eager" for other, p in self._programs.items() if other[0] == "step")
            path = "eager" if eager else self._path
            self._programs[key] = Program(getattr(self.steps, name), path, looped=name == "step")
        return self._programs[key]

    def _stepped(self, steps: int) -> Batch:
        if self.keeps_unbiased:
            return self.stepper((self.batch, self.tuning), self.shared, steps)
        moved = self.stepper((self.batch._replace(unbiased=()), self.tuning), self.shared, steps)
        return moved._replace(unbiased=self.batch.unbiased)

    def _start_from(self, point: Point) -> None:
        state = self._fresh(point)
        self.batch = Batch(state, self.batch.stream, Tally.empty(point.position), self.batch.beta_ratio)
        if self.keeps_unbiased:
            self.add_unbiased()

    def _fresh(self, point: Point) -> Any:
        state, stream = self.steps.start(point, self.batch.stream, self.lengths)
        self.batch = self.batch._replace(stream=stream)
        return state

    def _renew(self, stretch: Tensor) -> None:
        """What a state caches depends on the kind of step, and its gradients scale with the lengths."""

        def renewed(point: Point) -> Any:
            gradients = {name: field for name, field in point._asdict().items() if name.endswith("gradient")}
            return self._fresh(point._replace(**{name: x * stretch[: x.shape[-1]] for name, x in gradients.items()}))

        unbiased = self.batch.unbiased and self.batch.unbiased._replace(state=renewed(self.batch.unbiased.state.point))
        state = renewed(self.point)
        self.batch = self.batch._replace(state=state, unbiased=unbiased)
