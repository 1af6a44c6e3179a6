"""Production: each replica's running sums, whose size does not grow with the steps, and what is kept of its frames."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsamp.engine.frames import Frames
from torchsamp.engine.tally import COLUMNS, by_name, from_names
from torchsamp.learning.wells import Hops
from torchsamp.method.target import Function, Point
from torchsamp.records.samples import Samples, followed
from torchsamp.run.adaptation import Adaptation
from torchsamp.run.frame_store import FrameStore, WellStore
from torchsamp.run.pace import INTERVALS
from torchsamp.run.quantities import on_circle, periods
from torchsamp.run.sizes import OVERHEAD, STEPS, default_steps, first_steps_for_precision
from torchsamp.run.store import SampleStore

BLOCK = INTERVALS[-1]  # the kernel's sums, in the positions' dtype, move to float64 after this many steps
MAX_BLOCKS = 20  # whose frames the host takes in at a time; fewer do if its work costs little beside them


class Production:
    """Attributes:
    length: in steps. With a precision, it is extended until that is reached.
    needed: the steps that this will take in all, as far as the errors last foretold that, or else infinity.
    totals: (replicas, COLUMNS), the tally's sums.
    own: (replicas, names, 3), the sums of weight, weight × value and weight × value² of what is only binned, about
        `own_centre`: the wells' indicators, the CVs after the first, the user's observables, the `monitor`, and the
        cosine and the sine of each quantity that is periodic.
    early, own_early: with a second axis of 2, what those sums were after the last two powers of two of blocks.
    start: the reference CV's value of each replica when production began.
    monitor: the slowest motion that a ladder is to mix, if no CV follows it.
    """

    own_early: Tensor

    def __init__(self, adaptation: Adaptation) -> None:
        self.adaptation, self.bias, problem, chain = adaptation, adaptation.bias, adaptation.problem, adaptation.chain
        self.problem, self.settings, self.chain, self.ranks = problem, problem.settings, chain, chain.ranks
        self.periods = periods(problem)
        self.step, self.seconds, self.length = 0, 0.0, problem.settings.steps or STEPS
        self.totals, self.early, self.start = self._zeros(COLUMNS), self._zeros(2, COLUMNS), self._zeros()
        self.needed = math.inf
        self.monitor: Function | None = None
        self._clear_own()
        self.store, self.frames = SampleStore(problem), FrameStore(chain, list(problem.observables))
        self.wells = WellStore(chain, len(self.bias.surfaces))  #: filled where a molecule has several surfaces
        self.ends = Hops(2, len(self.start), self.ranks.device)  #: between the coldest rung and the hottest
        self.rung_visits = self.start.new_zeros(0)
        blocks = problem.chosen.budget.host / (OVERHEAD * BLOCK * problem.step_seconds())
        self._at_once = BLOCK * min(math.ceil(blocks), MAX_BLOCKS)

    @property
    def names(self) -> list[str]:
        """Of `own`, each with its kind, which keeps it apart from any name that a user gives."""
        wells = [
            f"well {number}" + f" of {key}" * (key != "cv")
            for key, tracker in zip(self.problem.axes.keys, self.bias.trackers, strict=False)
            for number in range(1, tracker.count + 1)
        ]
        observables = [f"observable {name}" for name in (*self.problem.axes.keys[1:], *self.problem.observables)]
        circles = (f"{part} {name}" for name in self.periods for part in ("cos", "sin"))
        return [*wells, *observables, *["monitor"] * bool(self.monitor), *circles]

    def planned_length(self, transition_time: float) -> int:
        """At the start."""
        if self.settings.precision:
            return self._within_limit(first_steps_for_precision(self.bias.first_transitions, transition_time))
        cost = self.problem.step_cost(self.chain.plain)
        return self.settings.steps or self._within_limit(
            default_steps(self.problem.chosen.budget, cost, self.ranks.replicas, transition_time)
        )

    def begin(self, transition_time: float) -> None:
        chain, self.length = self.chain, self.planned_length(transition_time)
        chain.forget_moves()
        self.bias.clear_histogram()
        self.bias.watch_wells()
        self.bias.clear_waits()
        moving, unbiased = (self._wide(chain.watch.fold(chain.reference_value(x))) for x in (chain.point, chain.sample))
        self.start = (moving + unbiased) / 2
        self._clear_own()
        total = self.ranks.sum(self._own_values(chain.point, self.bias.basins(chain.point.cv)).sum(0))
        self.own_centre = total.nan_to_num(0, 0, 0).to(self.own) / self.ranks.replicas
        self.own_centre[: self.bias.wells] = 0

    def extend_to(self, steps: float, needed: float) -> None:
        self.length, self.needed = max(self._within_limit(steps), self.step), needed

    @property
    def foreseen(self) -> float:
        """Its length in the end, or infinity while that is not known."""
        if not self.settings.precision:
            return self.length
        return self.needed if self.needed == math.inf else max(self._within_limit(self.needed), self.length)

    def _within_limit(self, steps: float) -> int:
        return min(1000 * math.ceil(steps / 1000), self.settings.steps or self.store.max_default_steps)

    def until_due(self) -> int:
        doubled = BLOCK << (self.step // BLOCK).bit_length()
        intervals = filter(None, (self._at_once, self.settings.keep_every))
        return min(self.length - self.step, doubled - self.step, *(every - self.step % every for every in intervals))

    def advance(self, steps: int) -> None:
        while steps:
            self.chain.advance(part := min(steps, BLOCK - self.step % BLOCK))
            self.step, steps = self.step + part, steps - part
            if self.step % BLOCK == 0:
                self.totals += self.chain.take_sums()

    def observe(self, frames: Frames, warmup: int) -> None:
        values = self._own_values(frames.point, basins := self.bias.follow(frames))
        if self.problem.motions and len(basins) > 1:
            self.wells.add(frames, basins)
        for frame in frames.split(self._own_terms(values, frames.log_weight)):
            self.own += frame  # one by one, so that no sum depends on how the frames were grouped
        self.bias.count_waits(frames, self.adaptation.now.at_shortest_step(frames.tuning.step_size))
        first = self.bias.wells + len(self.problem.axes.keys[1:])
        observed = values[:, first : first + len(self.problem.observables)].to(frames.log_weight)
        self.frames.add(frames, observed, [step - warmup for step in frames.steps])
        if (rungs := self.chain.ladder.rungs) > 1:
            on = frames.rung.to(self.ranks.device)[:, None] == torch.arange(rungs, device=self.ranks.device)
            self.rung_visits = on.sum(0) + (self.rung_visits if len(self.rung_visits) else 0)
            end = torch.where(on[:, 0], 0, torch.where(on[:, -1], 1, -1))
            self.ends.add(frames.split(end), frames.split(frames.label).to(end))

    @property
    def doublings(self) -> int | None:
        """Of its first block, if its length is that exactly."""
        blocks, rest = divmod(self.step, BLOCK)
        return None if rest or blocks.bit_count() != 1 else blocks.bit_length() - 1

    def advanced(self) -> None:
        if self.doublings is not None:
            self.early = torch.stack([self.early[:, 1], self.totals], 1)
            self.own_early = torch.stack([self.own_early[:, 1], self.own], 1)
            self.bias.mark()
        if self.settings.keep_every and self.step % self.settings.keep_every == 0:
            self.store.append(self._kept_frame())

    def gathered(self) -> dict[str, Any]:
        """The sums of all replicas up to the current step, as NumPy arrays. The run is left as it was."""
        chain, own = self.chain, self.own
        if not (binned := self.ranks.sum(own[..., 0].sum(0)).to(own) != 0).all():
            now = self._own_terms(self._own_values(chain.point, self.bias.basins(chain.point.cv)), chain.log_weight())
            own = torch.where(binned[:, None], own, now)
        sums = {
            "totals": self.totals + self._wide(chain.batch.tally.sums),
            "early": self.early[:, 0],
            "own": own,
            "own_early": self.own_early[:, 0],
            "start": self.start,
            "longest_wait": chain.batch.tally.longest_wait,
        }
        return {name: self.ranks.gather(tensor).numpy() for name, tensor in sums.items()}

    def state_dict(self) -> dict[str, Any]:
        totals, early, own, own_early, start = map(
            self.ranks.gather, (self.totals, self.early, self.own, self.own_early, self.start)
        )
        binned = {
            name: {"sums": own[:, i].clone(), "early": own_early[:, :, i].clone()}
            for i, name in enumerate(self.names if self.step else ())
        }
        sums = {"totals": by_name(totals), "early": by_name(early), "start": start, "binned": binned}
        ladder = {"ends": self.ends.state_dict(self.ranks), "rung_visits": self.ranks.sum(self.rung_visits)}
        centres = dict(zip(self.names, self.own_centre.tolist(), strict=False))
        progress = {"step": self.step, "seconds": self.seconds, "length": self.length, "needed": self.needed}
        stores = {"frames": self.frames.state_dict(), "wells": self.wells.state_dict()}
        return {**progress, "centres": centres, **sums, **ladder, **stores}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        def mine(rows: Tensor) -> Tensor:
            return rows[self.ranks.own].to(self.ranks.device)

        self.step, self.seconds, self.length = saved["step"], saved["seconds"], self.settings.steps or saved["length"]
        if self.settings.precision:
            self.length, self.needed = min(saved["length"], self.length), saved.get("needed", math.inf)
        self.totals, self.early, self.start = map(
            mine, (from_names(saved["totals"]), from_names(saved["early"]), saved["start"])
        )
        self._clear_own()
        for i, name in enumerate(self.names):
            self.own_centre[i] = saved["centres"].get(name, 0.0)
            if name in saved["binned"]:
                self.own[:, i], self.own_early[:, :, i] = (
                    mine(saved["binned"][name][part]) for part in ("sums", "early")
                )
        if "ends" in saved:
            self.ends.load_state_dict(saved["ends"], self.ranks)
            self.rung_visits = saved["rung_visits"].to(self.ranks.device) * (self.ranks.rank == 0)
        self.frames.load_state_dict(saved.get("frames", {}))
        self.wells.load_state_dict(saved.get("wells", {}))

    def _kept_frame(self) -> Samples:
        chain, point = self.chain, self.chain.sample
        log_weight = torch.zeros_like(point.energy) if chain.swapping else chain.log_weight()
        fields = [chain.target.unflatten(point.position), point.cv, chain.target.reported(*point[:2]), log_weight]
        gathered = [self.ranks.gather(field, self.settings.keep_replicas)[None] for field in fields]
        label = self.ranks.gather(chain.batch.unbiased.label, self.settings.keep_replicas) if chain.swapping else None
        return followed(Samples(torch.tensor([self.step]), *gathered), label if label is None else label[None].byte())

    def _clear_own(self) -> None:
        count = len(self.names)
        self.own, self.own_early = self._zeros(count, 3), self._zeros(2, count, 3)
        self.own_centre = self.own.new_zeros(count)

    def _own_values(self, point: Point, basins: list[Tensor]) -> Tensor:
        cv, target = self._wide(point.cv).reshape(len(point.cv), -1), self.chain.target
        values: dict[str | None, Tensor] = dict(zip(self.problem.axes.keys, cv.unbind(1), strict=True))
        if self.problem.observables or self.monitor:
            positions = target.unflatten(point.position)
            values |= {name: self._wide(x) for name, x in self.problem.observed(positions, len(self.start)).items()}
            values |= {None: self._wide(self.monitor(positions))} if self.monitor else {}
        circles = (on_circle(values[name], ends) for name, ends in self.periods.items())
        return torch.column_stack([self.bias.indicators(basins), *list(values.values())[1:], *circles])

    def _own_terms(self, values: Tensor, log_weight: Tensor) -> Tensor:
        values, weight = values - self.own_centre, self._wide(log_weight).exp()[:, None]
        return torch.stack([weight.expand_as(values), weight * values, weight * values**2], 2)

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(len(self.chain.point.cv), *shape, dtype=torch.float64, device=self.ranks.device)

    def _wide(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.ranks.device).double()
