"""The search for a boost that is worth its cost."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchsamp.learning.tuner import mixing_rate
from torchsamp.records.profile import Array
from torchsamp.run.adaptation import PLAIN
from torchsamp.run.sizes import step_cost
from torchsamp.run.warmup.phase import Tools
from torchsamp.run.warmup.tune import FEWEST_WINDOWS, MOST_GROUPS, Tune

#: No boost has been seen to save more than this factor of steps, beyond what MALA gains on a barrier that the bias
#: leaves standing. A boost that costs more is not tried.
MOST_GAIN = 2.0
#: Where the search starts. MALA gains more the higher a barrier is, while the other samplers can lose there.
BALANCE, MALA_ALPHA = 2.0, 0.9
#: The windows in which half the replicas use the best boost, and half none.
DUEL_WINDOWS = 4
#: With fewer transitions than this, they decide nothing.
FEWEST_TRANSITIONS = 50
#: About two standard errors of the logarithm of the two rates' ratio, times the root of the transitions.
NOISE = 6.0


@dataclass
class Boost(Tune):
    """Tune again with a free, and keep the result if it gives more effective samples for each counted operation."""

    name = "boost"
    share = 1.0

    plain: dict[str, float] = field(default_factory=dict)  #: the best parameters where a is 1
    duel: list[list[float]] | None = (
        None  #: for each window: the transitions, then `_scores` without and with the boost
    )

    def wanted(self, run: Tools) -> bool:
        adaptation = run.adaptation
        open_to_it = adaptation.is_plain(adaptation.parameters) and PLAIN.keys() & set(adaptation.free)
        room = self.deadline is None or self.deadline >= 2 * FEWEST_WINDOWS * run.tick or _standing(run) > 1
        worth = _cost_ratio(run) < MOST_GAIN * math.exp(_standing(run))
        return bool(open_to_it and adaptation.parameters["cap"] > 1 and run.problem.target.cv.smooth and room and worth)

    def begin(self, run: Tools) -> None:
        adaptation, self.plain = run.adaptation, dict(run.adaptation.parameters)
        start = {"alpha": MALA_ALPHA * (1 - adaptation.bias)} if _standing(run) > 1 else {"balance": BALANCE}
        adaptation.parameters |= {name: value for name, value in start.items() if name in adaptation.free}
        self._begin_search(run, adaptation.free)

    def limit(self, run: Tools) -> int:
        return super().limit(run) + DUEL_WINDOWS * self.window

    def update(self, run: Tools, sums: Tensor) -> bool:
        if self.duel is None:
            left = (self.limit(run) if self.deadline is None else self.deadline) - self.step
            if super().update(run, sums) or (self.window and left <= DUEL_WINDOWS * self.window):
                self.duel = []
                self._try(run, self._contest(run))
            return False
        self.own["totals"] += sums
        if (steps := self.step - self.cleared_at) >= self.window:
            scores, boosted = np.array(self._scores(run, steps, self._contest(run))), self._boosted(run)
            halves = (scores[:, half].sum(1) / max(half.sum(), 1) for half in (~boosted, boosted))
            self.duel.append(
                [run.transitions(self.own["totals"]) * run.ranks.replicas, *np.concatenate([*halves]).tolist()]
            )
            self._try(run, self._contest(run))
        return len(self.duel) >= DUEL_WINDOWS

    def end(self, run: Tools, evident: bool) -> None:
        transitions, *scores = np.sum(self.duel or [[0.0] * 7], 0)
        wins = _standing(run) > 1
        if transitions >= FEWEST_TRANSITIONS:
            # Both halves share one equilibrium, which is better known from both.
            upper, weight = (scores[1] + scores[4]) / 2, (scores[2] + scores[5]) / 2
            boosted, plain = (mixing_rate(score, upper, weight) for score in (scores[3], scores[0]))
            # Where the duel cannot tell them apart, the choice stays what it would have been without one.
            doubt = math.exp(NOISE / math.sqrt(transitions) * (-1 if wins else 1))
            wins = boosted > doubt * _cost_ratio(run) * plain
        if not wins:
            run.adaptation.parameters = self.plain
        run.adaptation.use_parameters()

    def _boosted(self, run: Tools) -> Any:
        return (np.arange(min(MOST_GROUPS, run.ranks.replicas)) + len(self.duel or ())) % 2 == 1

    def _contest(self, run: Tools) -> dict[str, Array]:
        boosted = self._boosted(run)
        return {
            name: np.where(boosted, run.adaptation.parameters[name], self.plain[name]) for name in run.adaptation.free
        }


def _standing(run: Tools) -> float:
    """The barrier that is left for MALA's boost to overcome, in kT."""
    barrier = float(run.adaptation.rule_terrain.barriers.max())
    return (1 - run.adaptation.bias) * barrier * (run.settings.sampler == "mala")


def _cost_ratio(run: Tools) -> float:
    boosted, plain = (step_cost(run.problem.target, run.settings.sampler, plain) for plain in (False, True))
    return boosted / plain
