"""The last windows, in which replicas move as production will."""

from torch import Tensor

from torchsamp.engine.frames import Frames
from torchsamp.learning.step_size import ACCEPTANCE
from torchsamp.learning.waits import shortest_stall
from torchsamp.run.adaptation import STEP_CYCLES
from torchsamp.run.warmup.stage import SPARSE, Stage

MAX_STALLED = 1.5e-4  # of the probability; well below what the verdict allows, since this estimate is noisy
REPLICA_STEPS = 500_000  # in a window, which then holds a few stalls at that share
MIN_WINDOW, MAX_WINDOW = 2000, 20_000  # steps
SETTLING_TRANSITIONS = 2  # that the populations get to follow the last correction of the bias


class Last(Stage):
    """Let the last changes settle, and use up a given warm-up.

    Where the tuned step is never accepted, as in the neck of a funnel, ever shorter steps are added to a cycle, until
    none of the shortest stalls.
    """

    name, share = "rest", 1.0
    STATE = "opened_at shortening settling"

    opened_at = 0
    shortening = False
    settling = 0.0  # steps

    def begin(self) -> None:
        """RMHMC gets no cycle: its step cannot change within a trajectory."""
        adaptable = "step_size" in self.adaptation.free and self.settings.sampler != "rmhmc"
        self.shortening = adaptable and self.deadline != 0 and self._stalls()
        self.settling = min(self.pace.relaxing, SETTLING_TRANSITIONS * self.pace.transition)
        self.bin_stats.clear_waits()
        self.chain.set_unbiasing(self.adaptation.unbiasing)

    def observe_every(self) -> int:
        return max(self.pace.observe_every, SPARSE)

    def limit(self) -> int:
        return round(2 * len(STEP_CYCLES) * MAX_WINDOW + self.settling)

    def observe(self, frames: Frames) -> None:
        if self.shortening:
            self.bin_stats.count_waits(frames, self.adaptation.at_shortest_step(frames.tuning))

    def update(self, sums: Tensor) -> bool:
        self.bin_stats.grow_grid()
        adaptation = self.adaptation
        # After a change, replicas first have to find their way further in.
        window = min(max(REPLICA_STEPS / self.ranks.replicas, MIN_WINDOW), MAX_WINDOW) * (1 + bool(adaptation.cycle))
        if self.shortening and self.step - self.opened_at >= min(window, (self.deadline or window * 4) / 3):
            self.shortening = adaptation.cycle < len(STEP_CYCLES) - 1 and self._stalls()
            if self.shortening:
                adaptation.cycle += self.step != self.deadline
                self.opened_at = self.step
                self.bin_stats.fade()  # replicas that were trapped have spoiled the mean force there
                self.bin_stats.clear_waits()
        return self.deadline is None and not self.shortening and self.step >= self.settling

    def _stalls(self) -> bool:
        min_wait = shortest_stall(self.adaptation.resolved(), ACCEPTANCE[self.settings.sampler], MIN_WINDOW)
        return self.bin_stats.stalls(min_wait).share > MAX_STALLED
