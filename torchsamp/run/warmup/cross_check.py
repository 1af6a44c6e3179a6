"""The search for a slow motion that the CV misses.

Replicas that all start behind one hidden barrier agree with each other, so no statistic of theirs can show it. Here
copies of them are heated and cooled again, and compared with copies that never were. What is found must outlast
a time under the bias. No copy enters any average.
"""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.batch import select
from torchsamp.engine.chain import Chain
from torchsamp.engine.ranks import Ranks
from torchsamp.learning.comparison import MIN_OUTLIERS, Difference, Layout, Mask, compare
from torchsamp.records.profile import Array
from torchsamp.run.adaptation import plain_tuning
from torchsamp.run.combinations import MissingCombination
from torchsamp.run.quantities import components, on_circle, periods
from torchsamp.run.sizes import STEPS
from torchsamp.run.tempering import CHECK_HEAT
from torchsamp.run.warmup.probes import PER_PAIR, Probes, probes_of, softest_span
from torchsamp.run.warmup.stage import SPARSE, Stage

HEATED = 256  # copies; of these, a handful cross a barrier of 15 kT
CONTROLS = 128  # copies that are never heated
#: The parts, each with its length in crossing times, and at least and at most in steps. A measurement has two halves.
STAGES = {
    "heat": (80, 2000, 50_000),
    "cool": (10, 400, 8000),
    "measurement": (16, 400, 12_000),
    "second measurement": (16, 400, 12_000),  # if nothing lasts even until then, the check ends here
    "wander": (60, 1200, 40_000),
    "slide": (6, 200, 5000),
    "last measurement": (16, 400, 12_000),
}
#: The hidden motion may be far slower than the CV. So in heating, a crossing time lasts at least as long as that of the
#: softest coordinate, as far as this many operations in all allow.
MAX_OPERATIONS = 1.5e11
CONTROLS_SHARE = 0.25  # of the heating
WANDER_TRANSITIONS = 2  # of the slowest among many CVs, at least
#: Without a bias the friction is this much stronger, which averages V sooner.
COLD_FRICTION = 4.0
#: A measurement takes about this many samples.
SAMPLES = 64
#: A given warm-up gives it at most this share of what is left.
MAX_SHARE = 0.7
MAX_TAIL_HEIGHT = 4.0  # kT above the highest well, beyond which a copy counts as out on a long tail
MAX_OVERTIME_OPERATIONS = 4e9  # about a second; a check that costs less is made even if warm-up has no room for it


class CrossCheck(Stage):
    """The run's own replicas rest meanwhile. The copies are measured with no bias, each in its own well."""

    name = "cross-check"
    share = 1.0
    binned = observes = False

    STATE = "ends names may_temper"

    may_temper = False

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.ends: dict[str, int] = {}  # of the parts
        self.sums: Tensor | None = None  # for `compare`
        self.centre: Tensor | None = None  # of the features, about which they are summed
        self.names: list[str] = []  # of the features that the run reports
        self.chains: list[Chain] = []
        self.probes = Probes(self.problem, self.chain, self.bin_stats)
        self.tables: list[Tensor] = []  # of each surface, βF and F′ in each bin, on the device

    def wanted(self) -> bool:
        if not self.settings.cross_check:
            self.findings.cross_check = "off"
            return False
        if (rungs := self.adaptation.rungs) and rungs.hottest >= CHECK_HEAT and not self.probes.pairs:
            self.findings.cross_check = "tempered"  # the run's own replicas have been as hot
            return False
        intervals = [
            math.ceil(min(max(crossing_times * self.pace.crossing_time, least), most) / self.pace.update_interval)
            for crossing_times, least, most in STAGES.values()
        ]
        if not self.problem.target.on_grid:  # the wells of many CVs mix slowly, and would outlast the second
            intervals[2:5] = (
                intervals[2],
                0,
                max(intervals[4], math.ceil(WANDER_TRANSITIONS * self.pace.transition / self.pace.update_interval)),
            )
        intervals[3] *= self.deadline is None  # a given warm-up gains nothing by an early end
        spare = (math.inf if self.deadline is None else MAX_SHARE * self.deadline / self.pace.update_interval) - sum(
            intervals
        )
        intervals[0] += int(
            max(min(self._heating_of_the_softest() / self.pace.update_interval - intervals[0], spare), 0)
        )
        self.ends = {
            stage: self.pace.update_interval * end
            for stage, end in zip(STAGES, itertools.accumulate(intervals), strict=True)
        }
        self.may_temper = bool(self.problem.tempering.rescue_limit) and spare >= sum(intervals) / 2
        return spare >= 0 and self.ranks.size <= CONTROLS // 2

    def skip(self) -> None:
        """Make a cheap check outside the given warm-up, at one go, unless the run is in doubt anyway."""
        if not self.ends or self.ranks.size > CONTROLS // 2 or self.chain.stepper.path != "fused":
            return
        cost = (HEATED + CONTROLS) * self.limit() * self.problem.step_cost()
        if cost > MAX_OVERTIME_OPERATIONS or not self.findings.has_searched(self.bin_stats.all_fes, self.settings):
            return
        self.begin()
        every = min(self.observe_every(), self.pace.update_interval)
        ended = False
        while not ended:
            steps = min(period - self.step % period for period in (every, self.pace.update_interval))
            self.advance(steps)
            self.step += steps
            if self.step % every == 0:
                self.at_observation()
            ended = self.step % self.pace.update_interval == 0 and self._next_stage()
        self.end(True)

    def begin(self) -> None:
        first = self.ranks.gather(self.chain.positions, HEATED)
        counts = (self._heated, self._heated * CONTROLS // HEATED)
        self.chains = [self._fork(first[torch.arange(count) % len(first)], count) for count in counts]
        hot, controls = self.chains
        pace, like = self.pace, hot.point.energy
        hot.set_heat(CHECK_HEAT)
        slow = dataclasses.replace(pace, crossing_time=max(pace.crossing_time, self.ends["heat"] / STAGES["heat"][0]))
        hot.tuning = plain_tuning(like, pace.step.value, slow.damping, slow.leaps, 0)
        controls.tuning = plain_tuning(controls.point.energy, pace.step.value, pace.damping, pace.leaps, 1)

    def observe_every(self) -> int:
        return max(self.pace.observe_every, SPARSE)

    def limit(self) -> int:
        return self.ends["last measurement"]

    def advance(self, steps: int) -> None:
        for chain in self.chains[: 1 if self.step < self._controls_start else None]:
            chain.advance(steps)

    def at_observation(self) -> None:
        every, length = self.observe_every(), self.ends["measurement"] - self.ends["cool"]
        for number, start in ((0, self.ends["cool"]), (1, self.ends["measurement"]), (1, self.ends["slide"])):
            inside = (
                start < self.step <= start + length
                and not self.ends["second measurement"] < self.step <= self.ends["slide"]
            )
            if inside and self.step // every % max(length // every // SAMPLES, 1) == 0:
                assert self.sums is not None and self.centre is not None
                values = self._features() - self.centre
                finite = values.isfinite()
                values = torch.where(finite, values, 0)
                half = int(self.step > start + length / 2)
                self.sums[:, number, half] += torch.stack([finite, values, values.square()], 1)

    def update(self, sums: Tensor) -> bool:
        return self._next_stage()

    def _next_stage(self) -> bool:
        """Go on to it if one has ended, and say whether that was the last."""
        pace, ends = self.pace, reversed(self.ends.items())
        ended = next((stage for stage, end in ends if end == self.step), None)
        if ended == "heat":
            positions = torch.cat([chain.ranks.gather(chain.positions) for chain in self.chains])
            self.chains = [self._fork(positions, len(positions))]
        chain = self.chains[0]
        if ended in ("heat", "wander"):
            chain.set_heat(1)
            chain.tuning = plain_tuning(
                chain.point.energy, pace.step.value, COLD_FRICTION * pace.damping, pace.leaps / 2, 0
            )
        if ended == "cool":
            values = self._features()
            self.centre = chain.ranks.gather(values)[self._heated :].nanmedian(0).values.nan_to_num().to(values.device)
            self.sums = values.new_zeros(len(values), 2, 2, 3, values.shape[1])
        if ended == "second measurement":
            assert self.sums is not None
            if self.step > self.ends["measurement"] and not self._compared().group.any():
                return True
            self.sums[:, 1] = 0
            chain.ladder = self.chain.ladder
            chain.tuning = plain_tuning(chain.point.energy, pace.step.value, pace.damping, pace.leaps, 1)
        return ended == "last measurement"

    def end(self, evident: bool) -> None:
        findings, found, (copies,) = self.findings, self._compared(), self.chains
        findings.cross_check, findings.outliers = "made", int(found.group.sum())
        findings.shifts = dict(zip(self.names, found.shifts[self._wells + 1 :].tolist(), strict=False))
        if collapsed := int(self._collapsed().sum()):
            findings.notes.append(
                f"{collapsed} of the heated copies got stuck for good, above the temperatures that this potential is "
                "meant for, and were left out. Force fields have such pits, as where a hydrogen falls onto an oxygen."
            )
        turned = self._other_isomers().sum(0)
        if self.problem.isomers and turned.max(initial=0) >= MIN_OUTLIERS:
            findings.notes.append(
                f"{self.problem.isomers.stereo.names[turned.argmax()]} turned in {turned.max()} of the heated copies, "
                "which were left out. The results are those of the isomer that the run began with."
            )
        if not findings.outliers:
            return
        findings.hidden_time = (self.ends["slide"] - self.ends["cool"]) / max(-math.log(found.survival), 1e-9)
        positions, group = copies.ranks.gather(copies.positions), torch.from_numpy(found.group)
        index, findings.hidden_coordinate, combination = self.probes.best(positions, group)
        findings.hidden_between_cvs = combination is not None
        planned = 0 if self.settings.precision else self.settings.steps or STEPS
        if not findings.hides_motion(self.step + planned):
            return
        if combination and self.problem.may_add(combination):  # a bias crosses far sooner than any safe heat
            raise MissingCombination(combination, self.ranks.gather(self.chain.positions))
        if self.may_temper:
            # With half the replicas in each state, it shows whether the ladder mixes them.
            number = torch.arange(self.ranks.replicas)[self.ranks.own]
            rest = ~group & torch.from_numpy(self._sound())
            apart, others = (positions[rows][number // 2 % int(rows.sum())] for rows in (group, rest))
            self.chain.restart(self.chain.target.flatten(select(number % 2 == 1, apart, others).to(self.chain.lengths)))
            findings.hidden_index = index

    @property
    def _heated(self) -> int:
        """Half as many do where the run's own replicas have been on a ladder."""
        return HEATED // 2 if self.adaptation.rungs else HEATED

    @property
    def _controls_start(self) -> int:
        """They move for the end of the heating only: they have been round the wells, and only need to part ways."""
        return round((1 - CONTROLS_SHARE) * self.ends["heat"] / self.pace.update_interval) * self.pace.update_interval

    @property
    def _wells(self) -> int:
        return sum(tracker.count for tracker in self.bin_stats.trackers)

    def _compared(self) -> Difference:
        assert self.sums is not None
        sums, probes = self.chains[0].ranks.gather(self.sums).numpy(), probes_of(self.chain.positions[:1]).shape[1]
        layout = Layout(self._wells, PER_PAIR * len(self.probes.pairs), probes)
        usable = self._sound() & ~self._on_long_tail(sums)
        return compare(sums, self._heated, layout, self.problem.beta, usable, jointly=self.problem.target.on_grid)

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict() | {"chains": [chain.state_dict() for chain in self.chains]}
        if self.sums is not None and self.centre is not None:
            saved |= {"sums": self.chains[0].ranks.gather(self.sums), "centre": self.centre.cpu()}
        return saved

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        for state in saved["chains"]:
            positions = self.problem.target.unflatten(state["replicas"]["state.point.position"].to(self.chain.lengths))
            self.chains.append(chain := self._fork(positions, len(positions)))
            chain.load_state_dict(state)
        if "sums" in saved:
            self.sums = saved["sums"][chain.ranks.own].to(self.ranks.device)
            self.centre = saved["centre"].to(self.ranks.device)

    def _on_long_tail(self, sums: Array) -> Mask:
        """Heat drives copies far out along such a tail. They are slow to come back, yet in no hidden state."""
        assert self.centre is not None
        fes, column = self.bin_stats.fes, self._wells
        free_energy = sums[..., 1, column] / sums[..., 0, column].clip(1) + float(self.centre[column])
        far = free_energy.max((1, 2)) > fes.free_energy.flat[fes.wells.cells].max() + MAX_TAIL_HEIGHT
        return far & (self.problem.target.on_grid and fes.has_long_tail)

    def _sound(self) -> Mask:
        return ~(self._collapsed() | self._other_isomers().any(1))

    def _collapsed(self) -> Mask:
        """The copies that never moved in a whole measurement, after more heat than the potential says that it bears."""
        chain, min_beta = self.chains[0], getattr(self.problem.target.potential.source, "min_beta", None)
        frozen = chain.ranks.gather(chain.batch.tally.wait).numpy() >= self.ends["measurement"] - self.ends["cool"]
        return frozen & bool(min_beta and self.problem.beta / CHECK_HEAT < float(min_beta))

    def _other_isomers(self) -> Mask:
        """Which bonds and stereocentres heat has turned in each copy. That is another molecule, not a hidden state."""
        positions, isomers = self.chains[0].ranks.gather(self.chains[0].positions), self.problem.isomers
        return isomers.foreign(positions) if isomers else np.zeros((len(positions), 0), bool)

    def _fork(self, positions: Tensor, salt: int) -> Chain:
        seed = int(np.random.default_rng([self.settings.seed, salt]).integers(2**62))
        return self.chain.fork(positions, Ranks(len(positions), self.chain.lengths.device), seed)

    def _features(self) -> Tensor:
        """For `compare`: the wells, F, V and the rest of what a run reports, the CVs' combinations and the probes."""
        (chain,), bin_stats, device = self.chains, self.bin_stats, self.ranks.device
        if not self.tables:
            columns = (
                (t.free_energy.ravel(), t.profile.mean_force.reshape(t.grid.size, -1)) for t in bin_stats.all_fes
            )
            self.tables = [torch.tensor(np.column_stack(each), device=device) for each in columns]
        cv = chain.point.cv.to(device).double().reshape(len(chain.point.cv), -1)
        surfaces = zip(self.tables, bin_stats.all_fes, bin_stats.on_surfaces(cv), strict=True)
        table = torch.stack([table[fes.grid.locate(part)[0]] for table, fes, part in surfaces]).mean(0)
        basins = zip(bin_stats.basins(cv), bin_stats.trackers, strict=True)
        wells = [basin[:, None] == torch.arange(tracker.count, device=device) for basin, tracker in basins]
        problem, circles = self.problem, periods(self.problem)
        values = {"potential": chain.point.energy, **dict(zip(["cv", *problem.further_cvs], cv.T, strict=True))}
        with torch.no_grad():
            values |= {name: function(chain.positions.clone()) for name, function in problem.observables.items()}
        reported = {name: column.to(device).double() for name, column in values.items()}
        for name, ends in circles.items():
            reported.update(zip(components(name, problem), on_circle(reported.pop(name), ends).T, strict=True))
        self.names = list(reported)
        others = [*reported.values()]
        if problem.target.on_grid:  # the force along the CVs, beyond what F accounts for
            others.append(chain.observe().mean_force.to(device).double().view_as(cv) - table[:, 1:])
        others += [self.probes.combinations(cv), probes_of(chain.positions).to(device).double()]
        return torch.column_stack([*wells, table[:, 0], *others])

    def _heating_of_the_softest(self) -> float:
        """In steps."""
        (crossing_times, _, most), cost = STAGES["heat"], (HEATED + CONTROLS) * self.problem.step_cost()
        return min(crossing_times * self.pace.steps_across(softest_span(self.chain)), MAX_OPERATIONS / cost, most)
