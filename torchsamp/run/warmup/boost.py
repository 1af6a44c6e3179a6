"""The search for a boost that is worth its cost."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchsamp.learning.tuner import mixing_rate
from torchsamp.records.profile import Array
from torchsamp.run.adaptation import PLAIN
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


class Boost(Tune):
    """Tune again with a free, and keep the result if it gives more effective samples for each counted operation."""

    name = "boost"
    share = 1.0

    STATE = "plain duel"

    plain: dict[str, float]  #: the best parameters where a is 1
    duel: list[list[float]] | None = None  #: for each window: the transitions, then `_scores` without and with a boost

    def wanted(self) -> bool:
        adaptation = self.adaptation
        open_to_it = adaptation.is_plain(adaptation.parameters) and PLAIN.keys() & set(adaptation.free)
        room = self.deadline is None or self.deadline >= 2 * FEWEST_WINDOWS * self.pace.tick or self._standing() > 1
        worth = self._cost_ratio() < MOST_GAIN * math.exp(self._standing())
        # A duel that sees too few transitions keeps a boost only before a barrier that stands.
        telling = self._standing() > 1 or super().wanted()
        suited = adaptation.parameters["cap"] > 1 and self.problem.target.cv.smooth and not self.chain.modes
        return bool(open_to_it and suited and room and worth and telling)

    def skip(self) -> None:
        pass

    def begin(self) -> None:
        adaptation, self.plain = self.adaptation, dict(self.adaptation.parameters)
        start = {"alpha": MALA_ALPHA * (1 - adaptation.bias)} if self._standing() > 1 else {"balance": BALANCE}
        adaptation.parameters |= {name: value for name, value in start.items() if name in adaptation.free}
        self._begin_search(adaptation.free)

    def limit(self) -> int:
        return super().limit() + DUEL_WINDOWS * self.window

    def update(self, sums: Tensor) -> bool:
        if self.duel is None:
            left = (self.limit() if self.deadline is None else self.deadline) - self.step
            if super().update(sums) or (self.window and left <= DUEL_WINDOWS * self.window):
                self.duel = []
                self._try(self._contest())
            return False
        self.own["totals"] += sums
        if (steps := self.step - self.cleared_at) >= self.window:
            scores, boosted = np.array(self._scores(steps, self._contest())), self._boosted()
            halves = (scores[:, half].sum(1) / max(half.sum(), 1) for half in (~boosted, boosted))
            self.duel.append(
                [self.mean_transitions(self.own["totals"]) * self.ranks.replicas, *np.concatenate([*halves]).tolist()]
            )
            self._try(self._contest())
        return len(self.duel) >= DUEL_WINDOWS

    def end(self, evident: bool) -> None:
        transitions, *scores = np.sum(self.duel or [[0.0] * 7], 0)
        wins = self._standing() > 1
        if transitions >= FEWEST_TRANSITIONS:
            # Both halves share one equilibrium, which is better known from both.
            upper, weight = (scores[1] + scores[4]) / 2, (scores[2] + scores[5]) / 2
            boosted, plain = (mixing_rate(score, upper, weight) for score in (scores[3], scores[0]))
            # Where the duel cannot tell them apart, the choice stays what it would have been without one.
            doubt = math.exp(NOISE / math.sqrt(transitions) * (-1 if wins else 1))
            wins = boosted > doubt * self._cost_ratio() * plain
        if not wins:
            self.adaptation.parameters = self.plain
        self.adaptation.use_parameters()

    def _boosted(self) -> Any:
        return (np.arange(min(MOST_GROUPS, self.ranks.replicas)) + len(self.duel or ())) % 2 == 1

    def _contest(self) -> dict[str, Array]:
        boosted = self._boosted()
        return {
            name: np.where(boosted, self.adaptation.parameters[name], self.plain[name]) for name in self.adaptation.free
        }

    def _standing(self) -> float:
        """The barrier that is left for MALA's boost to overcome, in kT."""
        barrier = float(self.adaptation.rule_terrain.barriers.max())
        return (1 - self.adaptation.bias) * barrier * (self.settings.sampler == "mala")

    def _cost_ratio(self) -> float:
        return self.problem.step_cost(plain=False) / self.problem.step_cost()
