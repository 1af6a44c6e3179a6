"""Shorter steps for the places where the tuned one is never accepted, such as the neck of a funnel."""

from dataclasses import dataclass

from torch import Tensor

from torchsamp.learning.waits import shortest_stall
from torchsamp.run.adaptation import STEP_CYCLES
from torchsamp.run.pace import ACCEPTANCE
from torchsamp.run.warmup.phase import SPARSE, Phase, Tools

MAX_STALLED = 1.5e-4  # of the probability; well below what the verdict allows, since this estimate is noisy
REPLICA_STEPS = 500_000  # in a window, which then holds a few stalls at that share
MIN_WINDOW, MAX_WINDOW = 2000, 20_000  # steps


@dataclass
class Shorten(Phase):
    """Move as production will, and add ever shorter steps to the cycle until none of the shortest stalls."""

    name = "shorten"
    share = 1.0

    began_at: int = 0  #: the window

    def wanted(self, run: Tools) -> bool:
        """RMHMC is left out: its step cannot change within a trajectory."""
        adaptable = "step_size" in run.adaptation.free and run.settings.sampler != "rmhmc"
        return adaptable and self.deadline != 0 and self._stalls(run)

    def begin(self, run: Tools) -> None:
        run.survey.clear_waits()

    def interval(self, run: Tools) -> int:
        return max(run.pace.observe_every, SPARSE)

    def limit(self, run: Tools) -> int:
        return 2 * len(STEP_CYCLES) * MAX_WINDOW

    def look(self, run: Tools) -> None:
        run.survey.count_waits(run.chain.log_weight().exp() * run.adaptation.at_shortest_step())

    def update(self, run: Tools, sums: Tensor) -> bool:
        run.survey.grow_grid()
        adaptation = run.adaptation
        # After a change, replicas first have to find their way further in.
        window = min(max(REPLICA_STEPS / run.ranks.replicas, MIN_WINDOW), MAX_WINDOW) * (1 + bool(adaptation.cycle))
        if self.step - self.began_at < min(window, (self.deadline or window * 4) / 3):
            return False
        if adaptation.cycle == len(STEP_CYCLES) - 1 or not self._stalls(run):
            return True
        adaptation.cycle += self.step != self.deadline
        self.began_at = self.step
        run.survey.estimator.fade()  # replicas that were trapped have spoiled the mean force there
        run.survey.clear_waits()
        return False

    def _stalls(self, run: Tools) -> bool:
        min_wait = shortest_stall(run.adaptation.resolved(), ACCEPTANCE[run.settings.sampler], MIN_WINDOW)
        return run.survey.stalls(min_wait).share > MAX_STALLED
