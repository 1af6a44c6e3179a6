"""The search for a diffusion factor that is worth its cost."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchsamp.learning.tuner import mixing_rate
from torchsamp.records.profile import Array
from torchsamp.run.adaptation import PLAIN
from torchsamp.run.warmup.tune import MAX_GROUPS, MIN_WINDOWS, Tune

#: No diffusion factor has been seen to save more than this ratio of steps, beyond what MALA gains on a barrier that
#: the bias leaves standing. A diffusion factor that costs more is not tried.
MAX_GAIN = 2.0
#: Where the search starts. MALA gains more the higher a barrier is, while the other samplers can lose there.
BALANCE, MALA_ALPHA = 2.0, 0.9
#: The windows in which half the replicas use the best diffusion factor, and half none.
COMPARISON_WINDOWS = 4
#: With fewer transitions than this, they decide nothing.
MIN_TRANSITIONS = 50
#: About two standard errors of the logarithm of the two rates' ratio, times the root of the transitions.
NOISE = 6.0


class TuneDiffusion(Tune):
    """Tune again with a free, and keep the result if it gives more effective samples for each counted operation."""

    name = "diffusion"
    share = 1.0

    STATE = "plain comparison"

    plain: dict[str, float]  #: the best parameters where a is 1
    #: For each window: the transitions, then `_scores` without and with a diffusion factor.
    comparison: list[list[float]] | None = None

    def wanted(self) -> bool:
        adaptation = self.adaptation
        open_to_it = adaptation.is_plain(adaptation.parameters) and PLAIN.keys() & set(adaptation.free)
        room = (
            self.deadline is None
            or self.deadline >= 2 * MIN_WINDOWS * self.pace.update_interval
            or self._standing() > 1
        )
        worth = self._cost_ratio() < MAX_GAIN * math.exp(self._standing())
        # A comparison that sees too few transitions keeps a diffusion factor only before a barrier that stands.
        informative = self._standing() > 1 or super().wanted()
        suited = adaptation.parameters["cap"] > 1 and self.problem.target.cv.smooth and not self.chain.modes
        return bool(open_to_it and suited and room and worth and informative)

    def skip(self) -> None:
        pass

    def begin(self) -> None:
        adaptation, self.plain = self.adaptation, dict(self.adaptation.parameters)
        start = {"alpha": MALA_ALPHA * (1 - adaptation.bias)} if self._standing() > 1 else {"balance": BALANCE}
        adaptation.parameters |= {name: value for name, value in start.items() if name in adaptation.free}
        self._begin_search(adaptation.free)

    def limit(self) -> int:
        return super().limit() + COMPARISON_WINDOWS * self.window

    def update(self, sums: Tensor) -> bool:
        if self.comparison is None:
            left = (self.limit() if self.deadline is None else self.deadline) - self.step
            if super().update(sums) or (self.window and left <= COMPARISON_WINDOWS * self.window):
                self.comparison = []
                self._try(self._trials_of_both())
            return False
        self.own["totals"] += sums
        if (steps := self.step - self.cleared_at) >= self.window:
            scores, with_factor = np.array(self._scores(steps, self._trials_of_both())), self._with_factor()
            halves = (scores[:, half].sum(1) / max(half.sum(), 1) for half in (~with_factor, with_factor))
            self.comparison.append(
                [self.mean_transitions(self.own["totals"]) * self.ranks.replicas, *np.concatenate([*halves]).tolist()]
            )
            self._try(self._trials_of_both())
        return len(self.comparison) >= COMPARISON_WINDOWS

    def end(self, evident: bool) -> None:
        transitions, *scores = np.sum(self.comparison or [[0.0] * 7], 0)
        wins = self._standing() > 1
        if transitions >= MIN_TRANSITIONS:
            # Both halves share one equilibrium, which is better known from both.
            upper, weight = (scores[1] + scores[4]) / 2, (scores[2] + scores[5]) / 2
            with_factor, plain = (mixing_rate(score, upper, weight) for score in (scores[3], scores[0]))
            # Where the comparison cannot tell them apart, the choice stays what it would have been without one.
            doubt = math.exp(NOISE / math.sqrt(transitions) * (-1 if wins else 1))
            wins = with_factor > doubt * self._cost_ratio() * plain
        if not wins:
            self.adaptation.parameters = self.plain
        self.adaptation.use_parameters()

    def _with_factor(self) -> Any:
        return (np.arange(min(MAX_GROUPS, self.ranks.replicas)) + len(self.comparison or ())) % 2 == 1

    def _trials_of_both(self) -> dict[str, Array]:
        with_factor = self._with_factor()
        return {
            name: np.where(with_factor, self.adaptation.parameters[name], self.plain[name])
            for name in self.adaptation.free
        }

    def _standing(self) -> float:
        """The barrier that is left for MALA's diffusion factor to overcome, in kT."""
        barrier = float(self.adaptation.diffusion_fes.barriers.max())
        return (1 - self.adaptation.bias) * barrier * (self.settings.sampler == "mala")

    def _cost_ratio(self) -> float:
        return self.problem.step_cost(plain=False) / self.problem.step_cost()
