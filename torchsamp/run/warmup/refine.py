"""Windows that double in length, until the settings stand still and the replicas have been round what was found."""

import math
from collections.abc import Callable
from typing import Any

import torch

from torchsamp.engine.frames import Frames
from torchsamp.learning.masses import MIN_CHANGE
from torchsamp.learning.memory import relaxations_of_features
from torchsamp.learning.observation import Observation
from torchsamp.learning.rungs import Rungs
from torchsamp.run.adapted import Adapted, Update
from torchsamp.run.pace import FORGETTING, MIN_SPAN, Pace
from torchsamp.run.tempering import FIRST_HEAT
from torchsamp.run.warmup.probes import Probes
from torchsamp.run.warmup.stage import Learning, Stage, noting
from torchsamp.run.window import Draws, Window

FIRST_WINDOW = 4  # crossing times and update intervals, at least. In the first of them the histogram does not count
FULL_RATE_UPDATES = 10  # of the step size, after which it follows the mean acceptance ever more closely
MIN_CROSSED = 6.0  # transitions of the mean replica: three round trips, shared by two configurations, leave e⁻⁶
MIN_CROSSED_IN_ALL = 60  # of all replicas together, or the populations would be a guess
MIN_RELAXATIONS = 8.0  # of the slowest exchange, which no pair of wells may show by itself
LIQUID_SHARE = 0.5  # of those counts, where a step is dear; what is left of the start is far below the errors there
#: Crossing times after which a histogram with few transitions is believed, since the bias may hinder them.
PATIENCE = 20.0
MAX_MASS_CHANGE = 0.7  # in ln(1/√mass), since one window's estimate is noisy
MAX_IMBALANCE = 1.0  # between the rungs, in the logarithm of their occupancies
LADDER_PATIENCE = 5  # times the usual limit, since no crossing time measures the motion that a ladder is to mix
HEAT_GROWTH = 1.4  # of the top rung, after each window in which a motion was too slow
SEARCH_STEPS = 2e6  # of all replicas together in a run with no CV, so that some cross barriers that are not yet known


class Refine(Learning):
    """Meanwhile the unbiased replicas come to the distribution that production wants."""

    name = "refine"
    saved = "length counted_from transitions crossed relaxed masses_relearned"

    length = 0  # of the window
    counted_from = 0  # the window's histogram, or 0 while the replicas spread out
    transitions = 0.0  # of the mean replica, since then
    crossed = 0.0  # the same in all windows
    relaxed = 0.0  # the relaxations of the wells' populations in the earlier windows
    masses_relearned = False  # whether the masses have been learned under the bias

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.probes = Probes(self.problem, self.bias)

    @staticmethod
    def expected_steps(pace: Pace) -> float:
        return MIN_RELAXATIONS * pace.expected_transition

    def begin(self, now: Adapted, window: Window) -> Update:
        self.bias.flatten(window, None)
        pace = now.pace.across(self.bias.span)
        first = max(pace.span_of(FIRST_WINDOW, self.bias.samples_to_fill()), FIRST_WINDOW * pace.update_interval)
        update = self._open(now, first)
        return update | {"unbiasing": 1.0 if now.rungs else 1 - (self.settings.bias or 0.0)}

    def limit(self, now: Adapted) -> float:
        usual = super().limit(now)
        return max(LADDER_PATIENCE * usual, 4 * self._search_steps(now)) if self._watches_motions(now) else usual

    def observe(self, now: Adapted, frames: Frames, measure: Callable[[Frames], Observation]) -> None:
        self.bias.follow(frames)
        if self.counted_from:
            self.bias.count_waits(frames)

    def update(self, now: Adapted, window: Window) -> Update:
        rate = min(FULL_RATE_UPDATES * self.update_every(now.pace) / self.step, 1)
        now, crossed = now._replace(pace=now.pace.steered(window, True, rate)), window.transitions()
        self.bias.grow()
        self.crossed += crossed
        if self.counted_from:
            self.transitions += crossed
            early = self.windows > 0 and self.elapsed >= self.length / 2 and self._made_round_trips()
            return (
                self._close(now, window)
                if early or self._is_spent() or self.elapsed >= self.length
                else self._moving(now)
            )
        if self.elapsed < self.length / FIRST_WINDOW:
            return self._moving(now)
        if not self.windows:  # what exploring found stays only where no replica comes again
            self.bias.fade()
        self.bias.clear_histogram()
        self.counted_from = self.step
        return self._moving(now) | {
            "sets": True,
            "draws": self._relearns_masses or self._watches_motions(now) or not self.bias.guides,
        }

    def end(self, now: Adapted, window: Window, done: bool) -> Update:
        if not done and self.step > self.counted_from > 0:
            now = self._timed(now)
        # A last correction moves weight between the wells, and that flow distorts the mean force while it lasts.
        corrected = self.bias.end_refining(not done, self.transitions >= FORGETTING)
        now = now._replace(pace=now.pace._replace(relaxing=self.step * corrected))
        self.bias.watch_wells()
        if self.problem.chosen.chooses_bias:  # flattened whole, a barrier of any height costs the same to cross
            now = now._replace(share=float(any(tracker.count > 1 for tracker in self.bias.trackers)))
        # Until the first window counts, the moving replicas may still be high on the walls where the search left them.
        unsettled = not (self.windows or self.counted_from)
        wanted = not self.problem.chosen.may_temper and self.settings.bias != 1
        return {"now": now, "from_unbiased": unsettled or wanted, "unbiasing": 0.0, "draws": None}

    def _close(self, now: Adapted, window: Window) -> Update:
        """The one rule for the end: nothing moved by more than its error, and the replicas have been round."""
        self.windows, draws, update = self.windows + 1, window.draws(), Update()
        slowest = self._relaxations_of_bias(now, draws)
        made_round_trips, transitions = self._made_round_trips(slowest), min(self.transitions, slowest / 2)
        rarest = min(transitions, (self._many_relaxations() or math.inf) / 2)  # which sets the histograms' noise
        agrees = self.bias.histogram_agrees(rarest * now.pace.replicas)
        now, hottest, ladder_serves = self._assess_ladder(self._timed(now, slowest), draws)
        patient = self.elapsed >= max(PATIENCE * now.pace.crossing_time, MIN_SPAN)
        settled, relearns = transitions >= FORGETTING, self._relearns_masses and draws.position.size
        is_spent = self._is_spent()
        self.relaxed += min(self.bias.relaxations(), slowest)
        serves = self.windows > 1 and made_round_trips and agrees and ladder_serves
        self.bias.learn(draws, settled or (patient and not agrees))
        if relearns and (settled or patient):
            self.masses_relearned, found = True, window.masses(draws, self.problem.allows_soft_modes, MAX_MASS_CHANGE)
            if found and found.change > MIN_CHANGE:
                self.bias.change_masses(window, torch.from_numpy(found.lengths))
                step = now.pace.step.scaled(found.stride_factor**now.pace.sampler.stride_power)
                now, update["masses"] = now._replace(pace=now.pace._replace(step=step)), found
        if is_spent or (serves and "masses" not in update):
            return update | {"now": now, "done": True}
        if now.rungs and draws.energy.size:
            now = now._replace(rungs=now.rungs.update(draws.energy, hottest, self.problem.chosen.tilt))
        self.bias.flatten(window, draws)
        return update | self._open(now, self.bias.refining_growth * self.length)

    def _open(self, now: Adapted, length: float) -> Update:
        self.bias.watch_wells()
        self.opened_at, self.length, self.counted_from, self.transitions = self.step, math.ceil(length), 0, 0.0
        now = now._replace(pace=now.pace.across(self.bias.span))
        return self._moving(now) | {"tables": self.bias.tables, "sets": True, "draws": None}

    def _moving(self, now: Adapted) -> Update:
        """A ladder is weighted for one bias only, so there a given bias holds from the start."""
        given = now.rungs and not self.problem.chosen.chooses_bias
        return {"now": now, "tuning": now.pace.tuning(now.share if given else 1.0)}

    @property
    def _relearns_masses(self) -> bool:
        whole = self.problem.chosen.chooses_bias or self.settings.bias == 1
        return (
            self.problem.chosen.masses == "learned" and whole and self.bias.softens_wells and not self.masses_relearned
        )

    def _watches_motions(self, now: Adapted) -> bool:
        """Whether a ladder is to mix motions that no CV follows."""
        return bool(now.rungs) and (now.findings.hidden_index is not None or not self.bias.guides)

    def _search_steps(self, now: Adapted) -> float:
        """None are needed where the cross-check has found the motion, or a molecule's bonds allow no other."""
        if self.problem.motions and self.problem.motions.complete:
            return 0
        most = min(SEARCH_STEPS / now.pace.replicas, self.problem.chosen.budget.search / self.problem.step_seconds())
        return most * (now.findings.hidden_index is None)

    def _many_relaxations(self) -> float | None:
        """Those of the wells, if transitions, which are counted between one pair of them, miss most of what is done."""
        relaxations = self.bias.relaxations()
        return relaxations if len(self.bias.axes.names) > 1 and relaxations < math.inf else None

    def _relaxations_of_bias(self, now: Adapted, draws: Draws) -> float:
        """Jumps hurry between the wells of each CV. What they leave slow, as a ring's twisting, shows in the bias."""
        if not (now.jumps and draws.log_bias.size):
            return math.inf
        return float(relaxations_of_features(draws.log_bias.reshape(*draws.position.shape[:2], 1))[0])

    def _timed(self, now: Adapted, slowest: float = math.inf) -> Adapted:
        transition = (self.step - self.counted_from) / max(self.transitions, 1)
        if (relaxations := self._many_relaxations()) is not None:
            transition = 2 * self.elapsed / max(relaxations, 1)
        transition = max(transition, 2 * (self.step - self.counted_from) / max(slowest, 1))
        return now._replace(pace=now.pace._replace(transition=transition))

    def _is_spent(self) -> bool:
        """In a liquid, a better bias does not repay more of a warm-up than would bring any other run to equilibrium."""
        if not (self.problem.offers.is_dense and self.elapsed >= MIN_SPAN and self.transitions >= 0.5):
            return False
        return self.crossed >= MIN_CROSSED and self.relaxed + self.bias.relaxations() >= 2 * MIN_RELAXATIONS

    def _made_round_trips(self, slowest: float = math.inf) -> bool:
        if enough := self.bias.round_trips:
            return min(self.crossed, 2 * self.transitions if self.bias.folds else math.inf) >= enough
        share = LIQUID_SHARE if self.problem.offers.is_dense else 1.0
        crossed = self.crossed >= share * max(MIN_CROSSED, MIN_CROSSED_IN_ALL / self.bias.ranks.replicas)
        crossed = crossed and self.transitions >= share * FORGETTING
        if (relaxations := self._many_relaxations()) is not None:
            crossed = relaxations >= share * 2 * FORGETTING
        relaxations = min(self.bias.relaxations(), slowest)
        return crossed and slowest >= 2 * FORGETTING and self.relaxed + relaxations >= share * MIN_RELAXATIONS

    def _assess_ladder(self, now: Adapted, draws: Draws) -> tuple[Adapted, float, bool]:
        """With the next top rung, and whether the ladder may stay as it is and has mixed what it is there for."""
        rungs, plan, hidden = now.rungs, self.problem.chosen.tempering, now.findings.hidden_index
        if not rungs or not draws.energy.size:
            return now, 1.0, True
        hottest, mixed, target = rungs.hottest, True, self.problem.target
        if self._watches_motions(now):
            features = self.probes.watched(torch.from_numpy(draws.position).view(-1, *target.shape), hidden)
            relaxations = relaxations_of_features(
                features.cpu().double().numpy().reshape(*draws.position.shape[:2], -1)
            )
            seen, now = float(relaxations.min()), noting(now, slowest_index=int(relaxations.argmin()))
            if hidden is not None:  # a window of less than one relaxation cannot time it
                now = noting(now, hidden_time=(self.step - self.counted_from) / seen if seen >= 1 else math.inf)
            if seen < MIN_RELAXATIONS and self.windows > 1:
                hottest = max(min(HEAT_GROWTH * hottest, plan.limit if hidden is None else plan.rescue_limit), hottest)
            mixed = seen >= MIN_RELAXATIONS and self.step >= self._search_steps(now)
            transition = max(now.pace.transition, 2 * self.elapsed / max(seen, 1))
            now = now._replace(pace=now.pace._replace(transition=transition))
        if isinstance(self.settings.tempering, str):
            hottest = min(hottest, rungs.hottest_intact(draws.energy, target.dimension))
        imbalance = rungs.imbalance(draws.energy, self.problem.chosen.tilt)  # a few folds make a protein's noisy
        balanced = imbalance < MAX_IMBALANCE * (1 + self.problem.chosen.melts) and math.isclose(hottest, rungs.hottest)
        return now, hottest, balanced and mixed


class Temper(Refine):
    """Once more, on a ladder, after the cross-check has found a motion that the CVs miss.

    Half the replicas start in each state. Unless they forget that within this stage, the finding stands.
    """

    name = "temper"
    expected_steps = staticmethod(Stage.expected_steps)  # it is seldom needed

    def begin(self, now: Adapted, window: Window) -> Update:
        if now.findings.hidden_index is None:
            return {"done": True}
        if not now.rungs:
            plan, dimension = self.problem.chosen.tempering, window.target.dimension
            energy = self.problem.beta * window.point.energy + self.bias.log_weight_at(window.point.cv)
            ladder = dimension, min(FIRST_HEAT, plan.rescue_limit), plan.rung_count(dimension)
            now = now._replace(rungs=Rungs.first(window.ranks.gather(energy).double().numpy(), *ladder))
        return super().begin(noting(now._replace(pace=now.pace._replace(relaxing=0)), hidden_time=math.inf), window)

    def end(self, now: Adapted, window: Window, done: bool) -> Update:
        update = super().end(now, window, done)
        now = update["now"]
        if not done and now.findings.hides_motion(self.step):
            return update | {"now": noting(now, hidden_time=math.inf)}
        note = (
            f"the CV misses a slow motion, seen best in {now.findings.hidden_coordinate}, so the run tempers. "
            "With that motion as a further CV, it may be faster."
        )
        return update | {"now": noting(now, note, cross_check="tempered", hidden_time=0.0)}
