"""The search for a slow motion that the CV misses.

Replicas that all start behind one hidden barrier agree with each other, so no statistic of theirs can show it. Here
copies of them are heated and cooled again, and compared with copies that never were. Neither enters any average.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.chain import Chain
from torchsamp.engine.ranks import Ranks
from torchsamp.learning.comparison import compare
from torchsamp.run.adaptation import scout_tuning
from torchsamp.run.warmup.phase import Phase, Tools

HEATED, CONTROLS = 256, 128
#: This multiple of the temperature opens barriers of 15 kT within the time below, and leaves those of 30 kT shut.
HEAT = 2.5
#: Heating, cooling, and each of the two halves of the comparison: in passages, and at least and at most in steps.
LENGTHS = ((80, 2000, 50_000), (10, 400, 8000), (15, 600, 12_000), (15, 600, 12_000))
#: The hot replicas meet steeper walls, and take a shorter step.
HOT_STEP = 0.8
#: While they cool and are compared, the friction is this much stronger, which averages V sooner.
COLD_FRICTION = 4.0
#: Each half of the comparison looks at the replicas about this often.
LOOKS = 60
#: A given warm-up gives it at most this share of what is left.
MOST_SHARE = 0.7


@dataclass
class CrossCheck(Phase):
    """The run's own replicas rest meanwhile. The comparison is unbiased, so that each copy slides to its own well."""

    name = "cross-check"
    share = 1.0
    binned = False

    ends: list[int] | None = None  #: of the four stages
    sums: Tensor | None = None  #: (copies, halves, 3, features): the count, the sum and the sum of squares
    centre: Tensor | None = None  #: of the features, about which they are summed

    def __post_init__(self) -> None:
        self.chains: list[Chain] = []
        self.tables: Tensor | None = None  # βF and F′ of each bin, on the device

    def wanted(self, run: Tools) -> bool:
        lengths = [min(max(passages * run.pace.passage, least), most) for passages, least, most in LENGTHS]
        self.ends = np.cumsum([run.tick * round(length / run.tick + 0.49) for length in lengths]).tolist()
        if not run.settings.cross_check:
            run.findings.cross_check = "off"
        room = self.deadline is None or self.ends[-1] <= MOST_SHARE * self.deadline
        return run.settings.cross_check and room and run.ranks.size <= CONTROLS

    def begin(self, run: Tools) -> None:
        """The controls go on under the bias while the others are hot, so that they reach all the wells."""
        first = run.ranks.gather(run.chain.positions, HEATED)
        self.chains = [self._fork(run, first[torch.arange(count) % len(first)], count) for count in (HEATED, CONTROLS)]
        hot, controls = self.chains
        pace, like = run.pace, hot.point.energy
        hot.landscape = hot.landscape._replace(beta=hot.landscape.beta / HEAT)
        hot.tuning = scout_tuning(like, HOT_STEP * pace.step_size, pace.damping, pace.leaps, 0)
        controls.tuning = scout_tuning(controls.point.energy, pace.step_size, pace.damping, pace.leaps, 1)

    def limit(self, run: Tools) -> int:
        return self._end(3)

    def advance(self, run: Tools, steps: int) -> None:
        for chain in self.chains:
            chain.advance(steps)

    def look(self, run: Tools) -> None:
        every = run.pace.observe_every
        if (
            self.step > self._end(1)
            and self.step // every % max((self._end(2) - self._end(1)) // every // LOOKS, 1) == 0
        ):
            assert self.sums is not None and self.centre is not None
            values = self._features(run) - self.centre
            finite = values.isfinite()
            values = torch.where(finite, values, 0)
            self.sums[:, int(self.step > self._end(2))] += torch.stack([finite, values, values.square()], 1)

    def update(self, run: Tools, sums: Tensor) -> bool:
        if self.step == self._end(0):
            positions = torch.cat([chain.ranks.gather(chain.positions) for chain in self.chains])
            self.chains = [cold := self._fork(run, positions, len(positions))]
            pace = run.pace
            cold.tuning = scout_tuning(
                cold.point.energy, pace.step_size, COLD_FRICTION * pace.damping, pace.leaps / 2, 0
            )
        if self.step == self._end(1):
            values = self._features(run)
            self.centre = (
                self.chains[0].ranks.gather(values)[HEATED:].nanmedian(0).values.nan_to_num().to(values.device)
            )
            self.sums = values.new_zeros(len(values), 2, 3, values.shape[1])
        return self.step >= self._end(3)

    def end(self, run: Tools, evident: bool) -> None:
        assert self.sums is not None
        problem, sums = run.problem, self.chains[0].ranks.gather(self.sums).numpy()
        reported = ["potential", "cv", *problem.further_cvs, *problem.observables]
        wells = run.survey.travels.count
        found = compare(sums[:HEATED], sums[HEATED:], wells, problem.beta)
        run.findings.cross_check, run.findings.strays = "disagreed" if found.replicas else "agreed", found.replicas
        run.findings.shifts = (
            dict(zip(reported, found.shifts[wells + 1 :].tolist(), strict=False)) if found.replicas else {}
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

    def _end(self, stage: int) -> int:
        assert self.ends
        return self.ends[stage]

    def _fork(self, run: Tools, positions: Tensor, salt: int) -> Chain:
        seed = int(np.random.default_rng([run.settings.seed, salt]).integers(2**62))
        return run.chain.fork(positions, Ranks(len(positions), run.chain.lengths.device), seed)

    def _features(self, run: Tools) -> Tensor:
        """For `compare`: the wells, F, V and the rest of what a run reports. Like particles are alike in these."""
        (chain,), terrain, travels, device = self.chains, run.survey.terrain, run.survey.travels, run.ranks.device
        if self.tables is None:
            slope = terrain.profile.mean_force.reshape(terrain.grid.size, -1)
            self.tables = torch.tensor(np.column_stack([terrain.free_energy.ravel(), slope]), device=device)
        cv = chain.point.cv.to(device).double().reshape(len(chain.point.cv), -1)
        table = self.tables[terrain.grid.locate(cv)[0]]
        wells = travels.basin[travels.grid.locate(cv)[0], None] == torch.arange(travels.count, device=device)
        with torch.no_grad():
            own = [function(chain.positions.clone()) for function in run.problem.observables.values()]
        values = [column.to(device).double()[:, None] for column in (chain.point.energy, *own)]
        periods = terrain.grid.periods
        turns = [
            f(z * 2 * np.pi / period)
            for z, period in zip(cv.T, periods, strict=True)
            if period
            for f in (torch.cos, torch.sin)
        ]
        unexpected_force = chain.observe().mean_force.to(cv).view_as(cv) - table[:, 1:]
        return torch.cat(
            [wells, table[:, :1], values[0], cv, *values[1:], unexpected_force, *(z[:, None] for z in turns)], 1
        )
