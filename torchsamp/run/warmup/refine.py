"""Windows that double in length, until the settings stand still and the replicas have been round what was found."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.frames import Frames
from torchsamp.learning.focus import BOTTOM
from torchsamp.learning.memory import relaxations_of_features
from torchsamp.run.grid_statistics import GridStatistics
from torchsamp.run.marginal_statistics import MarginalStatistics
from torchsamp.run.tempering import FIRST_HEAT
from torchsamp.run.warmup.draws import Window, masses_from
from torchsamp.run.warmup.probes import Probes, softest_span
from torchsamp.run.warmup.stage import Windowed

FIRST_CROSSING_TIMES, FIRST_INTERVALS = 4, 4  # the first window lasts so many of each, at least
FULL_RATE_UPDATES = 10  # of the step size, after which it follows the mean acceptance ever more closely
SETTLING_SHARE = 0.25  # of a window, in which the replicas follow a new bias before the histogram counts
MIN_TRANSITIONS_PER_REPLICA = 6.0  # three round trips, shared by two configurations, leave e⁻⁶ of their start
MIN_TRANSITIONS = 60  # of all replicas together, or the populations would be a guess
MIN_WINDOW_TRANSITIONS = 2.0  # of the mean replica, for a window's histogram to be near equilibrium
MIN_RELAXATIONS = 8.0  # of the slowest exchange, which no pair of wells may show by itself
MIN_SWAPS = 80  # that the unbiased replicas must have been offered
#: Crossing times after which a histogram with few transitions is believed, since the bias may hinder them.
PATIENCE = 20.0
MIN_PATIENT_STEPS = 2000  # so that a very short crossing time does not end that wait at once
MIN_MASS_CHANGE = 0.2  # in ln(1/√mass); masses that are learned anew under the bias are kept if one changes by more
MAX_MASS_CHANGE = 0.7  # in the same units, since one window's estimate is noisy
MARGINAL_RATE = 2 / 3  # of a window's correction, which holds half of all samples so far
MAX_IMBALANCE = 1.0  # between the rungs, in the logarithm of their occupancies
LADDER_PATIENCE = 5  # times the usual limit, since no crossing time measures the motion that a ladder is to mix
HEAT_GROWTH = 1.4  # of the top rung, after each window in which a motion was too slow
SEARCH_STEPS = 2e6  # of all replicas together in a run with no CV, so that some cross barriers that are not yet known
MAX_SEARCH_OPERATIONS = 1.5e11  # which cuts that search short for a costly model


class Refine(Windowed):
    """Meanwhile the unbiased replicas come to the distribution that production wants: see `engine/step.py`.

    A subclass has the bias, which depends on the kind of bins.
    """

    name, share = "refine", 0.65
    STATE = "counted_from transitions crossed relaxed swaps"

    counted_from = 0  # the window's histogram, or 0 while the replicas spread out
    transitions = 0.0  # of the mean replica, since then
    crossed = 0.0  # the same in all windows
    relaxed = 0.0  # the relaxations of the wells' populations in the earlier windows
    swaps = 0

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.probes = Probes(self.problem, self.chain, self.bin_stats)

    def begin(self) -> None:
        self.use_bias(None)
        self.chain.set_unbiasing(1.0 if self.adaptation.rungs else 1 - (self.settings.bias or 0.0))
        if self.chain.swapping:
            self.chain.add_unbiased()
        first = max(
            self.pace.span_of(FIRST_CROSSING_TIMES, self.bin_stats.samples_to_fill),
            FIRST_INTERVALS * self.pace.update_interval,
        )
        self._open(first)

    def limit(self) -> int:
        return (
            round(max(LADDER_PATIENCE * super().limit(), 4 * self._search_steps))
            if self._watches_motions
            else super().limit()
        )

    def at_observation(self) -> None:
        self.chain.swap()
        self.swaps += self.pace.observe_every if self.chain.keeps_unbiased else 1

    def observe(self, frames: Frames) -> None:
        self.bin_stats.follow(frames)
        if self.counted_from:
            self.bin_stats.count_waits(frames)
            self.draws.add(frames)

    def adapt(self, sums: Tensor) -> bool:
        self.adaptation.steer(sums, weighted=True, rate=min(FULL_RATE_UPDATES * self.update_every() / self.step, 1))
        self.use_exploration_tuning()
        self.bin_stats.grow_grid()
        crossed = self.mean_transitions(sums)
        self.crossed += crossed
        if not self.counted_from:
            if self.elapsed >= SETTLING_SHARE * self.length:
                self.begin_counting()
            return False
        self.transitions += crossed
        return self.elapsed >= self.length or (
            self.windows > 0 and self.elapsed >= self.length / 2 and self._made_round_trips()
        )

    def close(self, window: Window) -> bool:
        """The one rule for the end: nothing moved by more than its error, and the replicas have been round."""
        made_round_trips = self._made_round_trips()
        self._measure_transition()
        agrees = self.bin_stats.histogram_agrees(self.transitions * self.ranks.replicas)
        hottest, balanced, mixed = self._assess_ladder(window)
        has_room = self.deadline is None or self.deadline - self.step > self.length / 2
        moved = self.learn(window, agrees, has_room)
        if self.windows > 1 and made_round_trips and mixed and agrees and balanced and not moved:
            return True
        if has_room:
            self.relaxed += self.bin_stats.relaxations()
            self.balance_ladder(window, hottest)
            self.use_bias(window)
            self._open(2 * self.length)
        else:  # the rest of a given warm-up lengthens this window
            self.length = 2 * self.length
        return False

    def end(self, evident: bool) -> None:
        self.findings.cut_short += [self.name] * (not evident)
        if not evident and self.step > self.counted_from > 0:
            self._measure_transition()
        self.bin_stats.watch_wells()
        self.adaptation.choose_bias()
        if self.chain.swapping and not self.chain.keeps_unbiased and self.step:
            self.chain.continue_from_unbiased()
        self.chain.set_unbiasing(0.0)

    def use_exploration_tuning(self) -> None:
        """A ladder is weighted for one bias only, so there a given bias holds from the start."""
        given = self.adaptation.rungs and not self.problem.chooses_bias
        self.adaptation.use_exploration_tuning(self.adaptation.bias if given else 1.0)

    def begin_counting(self) -> None:
        self.bin_stats.clear_histogram()
        self.adaptation.place_sets()
        self.counted_from = self.step

    def use_bias(self, window: Window | None) -> None:
        """Give the chain the bias that is best now, and measure the crossing time under it."""
        raise NotImplementedError

    def learn(self, window: Window, agrees: bool, has_room: bool) -> bool:
        """Take in a window's bins, and say whether another setting than the bias had to move."""
        raise NotImplementedError

    def wants_positions(self) -> bool:
        return self._watches_motions

    @property
    def _watches_motions(self) -> bool:
        """Whether a ladder is to mix motions that no CV follows."""
        unguided = self.findings.hidden_index is not None or not self.problem.target.has_cv
        return bool(self.adaptation.rungs) and unguided

    @property
    def _has_many_wells(self) -> bool:
        """Whether transitions, which are counted between one pair of wells, miss most of what the replicas do."""
        return self.problem.target.cvs > 1 or not self.problem.target.on_grid

    @property
    def _search_steps(self) -> float:
        """None are needed where the cross-check has found the motion."""
        total = min(SEARCH_STEPS, MAX_SEARCH_OPERATIONS / self.problem.step_cost())
        return total / self.ranks.replicas * (self.findings.hidden_index is None)

    def _open(self, length: float) -> None:
        self.use_exploration_tuning()
        self.adaptation.place_sets()
        self.bin_stats.watch_wells()
        self.counted_from, self.transitions = 0, 0.0
        left = math.inf if self.deadline is None else self.deadline - self.step
        self.open(min(length, left), self.wants_positions())

    def _measure_transition(self) -> None:
        self.pace.transition = (self.step - self.counted_from) / max(self.transitions, 1)
        if self._has_many_wells and (relaxations := self.bin_stats.relaxations()) < math.inf:
            self.pace.transition = 2 * self.elapsed / max(relaxations, 1)

    def _made_round_trips(self) -> bool:
        relaxations = self.bin_stats.relaxations()
        crossed = self.crossed >= max(MIN_TRANSITIONS_PER_REPLICA, MIN_TRANSITIONS / self.ranks.replicas)
        crossed = crossed and self.transitions >= MIN_WINDOW_TRANSITIONS
        if self._has_many_wells and relaxations < math.inf:
            crossed = relaxations >= MIN_RELAXATIONS / 2
        swapped = self.swaps >= MIN_SWAPS * self.chain.swapping
        return crossed and swapped and self.relaxed + relaxations >= MIN_RELAXATIONS

    def _assess_ladder(self, window: Window) -> tuple[float | None, bool, bool]:
        """The next top rung, whether the ladder may stay as it is, and whether it has mixed what it is there for."""
        rungs, plan, findings = self.adaptation.rungs, self.problem.tempering, self.findings
        if not rungs or not window.energy.size:
            return None, True, True
        hottest, mixed = rungs.hottest, True
        if self._watches_motions:
            positions = torch.from_numpy(window.position).view(-1, *self.problem.target.shape)
            features = self.probes.watched(positions, findings.hidden_index).cpu().double().numpy()
            relaxations = relaxations_of_features(features.reshape(*window.position.shape[:2], -1))
            findings.slowest_index = int(relaxations.argmin())
            mixed = relaxations.min() >= MIN_RELAXATIONS
            if findings.hidden_index is not None:  # a window of less than one relaxation cannot time it
                seen = float(relaxations.min())
                findings.hidden_time = (self.step - self.counted_from) / seen if seen >= 1 else math.inf
            if not mixed and self.windows > 1:
                limit = plan.limit if findings.hidden_index is None else plan.rescue_limit
                hottest = max(min(HEAT_GROWTH * hottest, limit), hottest)
            mixed = mixed and self.step >= self._search_steps
            self.pace.transition = max(self.pace.transition, 2 * self.elapsed / max(relaxations.min(), 1))
        if isinstance(self.settings.tempering, str):
            hottest = min(hottest, rungs.hottest_intact(window.energy, self.problem.target.dimension))
        return hottest, rungs.imbalance(window.energy) < MAX_IMBALANCE and math.isclose(hottest, rungs.hottest), mixed


class RefineGrid(Refine):
    """The bias is F between the wells: by the mean force, and by the histogram where that knows better."""

    STATE = "by_histogram masses_relearned"

    bin_stats: GridStatistics
    by_histogram = False  # whether the histogram has a say, which it keeps once it has had one
    masses_relearned = False  # whether the masses have been learned under the bias

    def begin(self) -> None:
        self.bin_stats.read()
        super().begin()

    def begin_counting(self) -> None:
        if not self.windows:  # what exploring found stays only where no replica comes again
            self.bin_stats.estimator.fade()
        super().begin_counting()

    def wants_positions(self) -> bool:
        return self._relearns_masses or super().wants_positions()

    def use_bias(self, window: Window | None) -> None:
        fes = self.bin_stats.fes
        self.chain.landscape = self.bin_stats.landscape(fes.barriers)
        self.pace.measure(fes.span(max(float(fes.barriers.max()), BOTTOM)))

    def learn(self, window: Window, agrees: bool, has_room: bool) -> bool:
        patient = self.elapsed >= max(PATIENCE * self.pace.crossing_time, MIN_PATIENT_STEPS)
        settled = self.transitions >= MIN_WINDOW_TRANSITIONS
        self.by_histogram = self.by_histogram or settled or (patient and not agrees)
        if not has_room:
            return False
        self.bin_stats.read(self.by_histogram)
        if not (self._relearns_masses and window.position.size and (settled or patient)):
            return False
        self.masses_relearned = True
        found = masses_from(window, self.chain, self.adaptation.allows_soft_modes, MAX_MASS_CHANGE)
        if found is None or found.change <= MIN_MASS_CHANGE:
            return False
        self.bin_stats.change_masses(torch.from_numpy(found.lengths))
        self.adaptation.use_soft_modes(found.modes)
        self.pace.step = self.pace.step.scaled(found.stride_factor**self.pace.stride_power)
        return True

    def end(self, evident: bool) -> None:
        if not evident or self.deadline is not None:
            self.bin_stats.read(self.by_histogram or self.transitions >= MIN_WINDOW_TRANSITIONS)
        # The last correction moves weight between the wells, and that flow distorts the mean force while it lasts.
        self.pace.relaxing = self.step
        super().end(evident)

    @property
    def _relearns_masses(self) -> bool:
        flattened = len(self.bin_stats.fes.places) > 1 and (self.problem.chooses_bias or self.settings.bias == 1)
        return self.problem.masses == "learned" and flattened and not self.masses_relearned


class RefineMarginals(Refine):
    """Each CV has its shaved bias. With no CV there is none, and the bins follow V."""

    bin_stats: MarginalStatistics

    def use_bias(self, window: Window | None) -> None:
        if self.problem.target.has_cv:
            whole = window is not None and float(self.chain.tuning.bias[0]) == 1
            self.chain.landscape = self.bin_stats.landscape(
                self.bin_stats.shaved_bias(window.log_weight if window and whole else None)
            )
            self.pace.measure(self.bin_stats.longest_span())
        else:
            self.chain.landscape = self.bin_stats.landscape(0.0)
            self.pace.measure(softest_span(self.chain))

    def learn(self, window: Window, agrees: bool, has_room: bool) -> bool:
        if self.problem.target.has_cv:
            self.bin_stats.learn(MARGINAL_RATE)
        elif window.energy.size:
            rungs = self.adaptation.rungs
            log_weight = rungs.log_cold_share(window.energy) if rungs else np.zeros(len(window.energy))
            self.bin_stats.fit_energy(window.energy / self.problem.beta, log_weight)
        return False


class Temper(Refine):
    """Once more, on a ladder, after the cross-check has found a motion that the CVs miss.

    Half the replicas start in each state. Unless they forget that within this stage, the finding stands.
    """

    name, share = "temper", 1.0

    def wanted(self) -> bool:
        return self.findings.hidden_index is not None

    def begin(self) -> None:
        if not self.adaptation.rungs:
            self.adaptation.start_ladder(min(FIRST_HEAT, self.problem.tempering.rescue_limit))
        self.pace.relaxing, self.findings.hidden_time = 0, math.inf
        super().begin()

    def end(self, evident: bool) -> None:
        super().end(evident)
        findings = self.findings
        if not evident and findings.hides_motion(self.step):
            findings.hidden_time = math.inf
        else:
            findings.cross_check, findings.hidden_time = "tempered", 0.0
            findings.notes.append(
                f"the CV misses a slow motion, seen best in {findings.hidden_coordinate}, so the run tempers. "
                "With that motion as a further CV, it may be faster."
            )


class TemperGrid(Temper, RefineGrid):
    pass


class TemperMarginals(Temper, RefineMarginals):
    pass
