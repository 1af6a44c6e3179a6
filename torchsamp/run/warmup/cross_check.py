"""The search for a slow motion that the CV misses.

Replicas that all start behind one hidden barrier agree with each other, so no statistic of theirs can show it. Here
copies of them are heated and cooled again, and compared with copies that never were. What is found must outlast
a time under the bias. No copy enters any average.
"""

import dataclasses
import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.chain import Chain
from torchsamp.engine.ranks import Ranks
from torchsamp.learning.comparison import Mask, compare
from torchsamp.learning.masses import are_particles
from torchsamp.records.profile import Array
from torchsamp.run.adaptation import scout_tuning
from torchsamp.run.quantities import components, on_circle, periods
from torchsamp.run.sizes import step_cost
from torchsamp.run.warmup.marks import best_descriptor, marks_of
from torchsamp.run.warmup.phase import SPARSE, Phase, Tools

HEATED, CONTROLS = 256, 128
#: This multiple of the temperature opens barriers of 15 kT within the time below, and leaves those of 30 kT shut.
HEAT = 2.5
#: The stages, each with its length in passages, and at least and at most in steps. A look has two halves.
STAGES = {
    "heat": (80, 2000, 50_000),
    "cool": (10, 400, 8000),
    "look": (16, 400, 12_000),
    "wander": (60, 1200, 40_000),
    "slide": (6, 200, 5000),
    "look again": (16, 400, 12_000),
}
#: The hidden motion may be far slower than the CV. So in heating, a passage lasts at least as long as the softest
#: coordinate takes across this many of its standard deviations, as far as that many operations in all allow.
SOFT_SPREADS, MOST_OPERATIONS = 1.5, 1.5e11
#: The hot replicas meet steeper walls, and take a shorter step.
HOT_STEP = 0.8
#: Without a bias the friction is this much stronger, which averages V sooner.
COLD_FRICTION = 4.0
#: A look takes about this many samples.
SAMPLES = 64
#: A given warm-up gives it at most this share of what is left.
MOST_SHARE = 0.7
MAX_TAIL_HEIGHT = 4.0  # kT above the highest well, beyond which a copy counts as out on a long tail
MAX_OVERTIME_OPERATIONS = 4e9  # about a second; a check that costs less is made even if warm-up has no room for it


@dataclass
class CrossCheck(Phase):
    """The run's own replicas rest meanwhile. The looks are unbiased, so that each copy slides to its own well."""

    name = "cross-check"
    share = 1.0
    binned = False

    ends: dict[str, int] = field(default_factory=dict)  #: of the stages
    sums: Tensor | None = None  #: for `compare`
    centre: Tensor | None = None  #: of the features, about which they are summed
    names: list[str] = field(default_factory=list)  #: of the features that the run reports

    def __post_init__(self) -> None:
        self.chains: list[Chain] = []
        self.tables: Tensor | None = None  # βF and F′ of each bin, on the device

    def wanted(self, run: Tools) -> bool:
        if not run.settings.cross_check:
            run.findings.cross_check = "off"
            return False
        ticks = [
            math.ceil(min(max(passages * run.pace.passage, least), most) / run.tick)
            for passages, least, most in STAGES.values()
        ]
        spare = (math.inf if self.deadline is None else MOST_SHARE * self.deadline / run.tick) - sum(ticks)
        ticks[0] += int(max(min(_heating_of_the_softest(run) / run.tick - ticks[0], spare), 0))
        self.ends = {stage: run.tick * end for stage, end in zip(STAGES, itertools.accumulate(ticks), strict=True)}
        return spare >= 0 and run.ranks.size <= CONTROLS

    def skip(self, run: Tools) -> None:
        """Make a cheap check outside the given warm-up, at one go, unless the run is in doubt anyway."""
        if not self.ends or run.ranks.size > CONTROLS or run.chain.stepper.path != "fused":
            return
        cost = (HEATED + CONTROLS) * self.limit(run) * step_cost(run.problem.target, run.settings.sampler, plain=True)
        if cost > MAX_OVERTIME_OPERATIONS or not run.has_searched(run.survey.terrain):
            return
        self.begin(run)
        every = min(self.interval(run), run.tick)
        while self.step < self.limit(run):
            steps = min(period - self.step % period for period in (every, run.tick))
            self.advance(run, steps)
            self.step += steps
            if self.step % every == 0:
                self.look(run)
            if self.step % run.tick == 0:
                self._next_stage(run)
        self.end(run, True)

    def begin(self, run: Tools) -> None:
        """The controls go on under the bias while the others are hot, so that they reach all the wells."""
        first = run.ranks.gather(run.chain.positions, HEATED)
        self.chains = [self._fork(run, first[torch.arange(count) % len(first)], count) for count in (HEATED, CONTROLS)]
        hot, controls = self.chains
        pace, like = run.pace, hot.point.energy
        hot.landscape = hot.landscape._replace(beta=hot.landscape.beta / HEAT)
        slow = dataclasses.replace(pace, passage=max(pace.passage, self.ends["heat"] / STAGES["heat"][0]))
        hot.tuning = scout_tuning(like, HOT_STEP * pace.step_size, slow.damping, slow.leaps, 0)
        controls.tuning = scout_tuning(controls.point.energy, pace.step_size, pace.damping, pace.leaps, 1)

    def interval(self, run: Tools) -> int:
        return max(run.pace.observe_every, SPARSE)

    def limit(self, run: Tools) -> int:
        return self.ends["look again"]

    def advance(self, run: Tools, steps: int) -> None:
        for chain in self.chains:
            chain.advance(steps)

    def look(self, run: Tools) -> None:
        every, length = self.interval(run), self.ends["look"] - self.ends["cool"]
        for number, start in enumerate((self.ends["cool"], self.ends["slide"])):
            if start < self.step <= start + length and self.step // every % max(length // every // SAMPLES, 1) == 0:
                assert self.sums is not None and self.centre is not None
                values = self._features(run) - self.centre
                finite = values.isfinite()
                values = torch.where(finite, values, 0)
                half = int(self.step > start + length / 2)
                self.sums[:, number, half] += torch.stack([finite, values, values.square()], 1)

    def update(self, run: Tools, sums: Tensor) -> bool:
        return self._next_stage(run)

    def _next_stage(self, run: Tools) -> bool:
        """Go on to it if one has ended, and say whether that was the last."""
        ended, pace = next((stage for stage, end in self.ends.items() if end == self.step), None), run.pace
        if ended == "heat":
            positions = torch.cat([chain.ranks.gather(chain.positions) for chain in self.chains])
            self.chains = [self._fork(run, positions, len(positions))]
        chain = self.chains[0]
        if ended in ("heat", "wander"):
            chain.tuning = scout_tuning(
                chain.point.energy, pace.step_size, COLD_FRICTION * pace.damping, pace.leaps / 2, 0
            )
        if ended == "cool":
            values = self._features(run)
            self.centre = chain.ranks.gather(values)[HEATED:].nanmedian(0).values.nan_to_num().to(values.device)
            self.sums = values.new_zeros(len(values), 2, 2, 3, values.shape[1])
        if ended == "look":
            chain.tuning = scout_tuning(chain.point.energy, pace.step_size, pace.damping, pace.leaps, 1)
        return ended == "look again"

    def end(self, run: Tools, evident: bool) -> None:
        assert self.sums is not None
        problem, findings, wells = run.problem, run.findings, run.survey.travels.count
        (copies,) = self.chains
        sums, marks = copies.ranks.gather(self.sums).numpy(), marks_of(run.chain.positions[:1]).shape[1]
        found = compare(sums, HEATED, wells, marks, problem.beta, ~self._on_long_tail(run, sums))
        findings.cross_check, findings.strays = "made", int(found.group.sum())
        findings.shifts = dict(zip(self.names, found.shifts[wells + 1 :].tolist(), strict=False))
        gap = self.ends["slide"] - self.ends["cool"]
        findings.hidden_time = gap / max(-math.log(found.survival), 1e-9) if findings.strays else 0.0
        if findings.strays:
            findings.hidden_coordinate = best_descriptor(
                problem.target.potential.source, copies.ranks.gather(copies.positions), torch.from_numpy(found.group)
            )

    def state_dict(self, run: Tools) -> dict[str, Any]:
        saved = super().state_dict(run) | {"chains": [chain.state_dict() for chain in self.chains]}
        if self.sums is not None and self.centre is not None:
            saved |= {"sums": self.chains[0].ranks.gather(self.sums), "centre": self.centre.cpu()}
        return saved

    def load_state_dict(self, run: Tools, saved: dict[str, Any]) -> None:
        super().load_state_dict(run, saved)
        for state in saved["chains"]:
            positions = run.problem.target.unflatten(state["replicas"]["state.point.position"].to(run.chain.lengths))
            self.chains.append(chain := self._fork(run, positions, len(positions)))
            chain.load_state_dict(state)
        if self.sums is not None and self.centre is not None:
            self.sums, self.centre = self.sums[chain.ranks.own].to(run.ranks.device), self.centre.to(run.ranks.device)

    def _on_long_tail(self, run: Tools, sums: Array) -> Mask:
        """Heat drives copies far out along such a tail. They are slow to come back, yet in no hidden state."""
        assert self.centre is not None
        terrain, column = run.survey.terrain, run.survey.travels.count
        free_energy = sums[..., 1, column] / sums[..., 0, column].clip(1) + float(self.centre[column])
        far = free_energy.max((1, 2)) > terrain.free_energy.flat[terrain.wells.cells].max() + MAX_TAIL_HEIGHT
        return far & terrain.has_long_tail

    def _fork(self, run: Tools, positions: Tensor, salt: int) -> Chain:
        seed = int(np.random.default_rng([run.settings.seed, salt]).integers(2**62))
        return run.chain.fork(positions, Ranks(len(positions), run.chain.lengths.device), seed)

    def _features(self, run: Tools) -> Tensor:
        """For `compare`: the wells, F, V and the rest of what a run reports, and then the marks."""
        (chain,), terrain, travels, device = self.chains, run.survey.terrain, run.survey.travels, run.ranks.device
        if self.tables is None:
            slope = terrain.profile.mean_force.reshape(terrain.grid.size, -1)
            self.tables = torch.tensor(np.column_stack([terrain.free_energy.ravel(), slope]), device=device)
        cv = chain.point.cv.to(device).double().reshape(len(chain.point.cv), -1)
        table = self.tables[terrain.grid.locate(cv)[0]]
        wells = travels.basin[travels.grid.locate(cv)[0], None] == torch.arange(travels.count, device=device)
        problem, circles = run.problem, periods(run.problem)
        values = {"potential": chain.point.energy, **dict(zip(["cv", *problem.further_cvs], cv.T, strict=True))}
        with torch.no_grad():
            values |= {name: function(chain.positions.clone()) for name, function in problem.observables.items()}
        reported = {name: column.to(device).double() for name, column in values.items()}
        for name, ends in circles.items():
            reported.update(zip(components(name, problem), on_circle(reported.pop(name), ends).T, strict=True))
        self.names = list(reported)
        unexpected_force = chain.observe().mean_force.to(device).double().view_as(cv) - table[:, 1:]
        marks = marks_of(chain.positions).to(device).double()
        return torch.column_stack([wells, table[:, 0], *reported.values(), unexpected_force, marks])


def _heating_of_the_softest(run: Tools) -> float:
    """In steps. Where particles drift together, that is no motion."""
    target, (passages, _, most) = run.problem.target, STAGES["heat"]
    positions = run.ranks.gather(run.chain.positions, HEATED).double()
    positions = positions - positions.mean(1, keepdim=True) if are_particles(target.shape) else positions
    spread = positions.std(0, correction=0) / target.unflatten(run.chain.lengths[None]).cpu()
    affordable = MOST_OPERATIONS / ((HEATED + CONTROLS) * step_cost(target, run.settings.sampler, plain=True))
    return min(passages * run.pace.steps_across(SOFT_SPREADS * float(spread.max())), affordable, most)
