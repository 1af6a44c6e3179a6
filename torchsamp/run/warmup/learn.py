"""The paper's own way to learn F (Algorithm 2)."""

import numpy as np
from torch import Tensor

from torchsamp.learning.surface import FreeEnergySurface
from torchsamp.run.grid_statistics import GridStatistics
from torchsamp.run.warmup.refine import MIN_TRANSITIONS_PER_REPLICA
from torchsamp.run.warmup.stage import Stage

MAX_STEPS = 30_000
SAMPLES = 20_000  # after about this many, the wells are found anew
INTERVALS = (200, 2000)  # steps between two such times, at least and at most
FADED_INTERVALS = 2  # intervals whose samples are faded out, since they still remember the start
MIN_INTERVALS = 5  # intervals that the stage lasts at least
#: F is sharp when its error at the wells is below this many kT, or below that of one sample from each replica.
MAX_WELL_ERROR = 0.02


class Learn(Stage):
    """No bias, and the diffusion follows the bins."""

    name = "learn"
    share = 0.7

    STATE = "checked_at faded transitions"

    bin_stats: GridStatistics
    checked_at: int = 0
    faded: bool = False
    transitions: float = 0.0  #: of the mean replica, since the early samples were faded

    def begin(self) -> None:
        self._follow()
        self.adaptation.place_sets()

    def limit(self) -> int:
        return MAX_STEPS

    def update(self, sums: Tensor) -> bool:
        if "step_size" in self.adaptation.free:
            self.adaptation.steer(sums)
        self._follow()
        self.transitions += self.mean_transitions(sums)
        interval = min(max(SAMPLES / self.ranks.replicas, INTERVALS[0]), INTERVALS[1])
        if not self.faded and self.step >= min(FADED_INTERVALS * interval, (self.deadline or MAX_STEPS) / 3):
            self.bin_stats.estimator.fade()
            self.faded, self.transitions = True, 0.0
        if self.step - self.checked_at < interval:
            return False
        self.checked_at = self.step
        self.adaptation.place_sets()
        crossed = self.transitions >= MIN_TRANSITIONS_PER_REPLICA
        return self.faded and crossed and self.step >= MIN_INTERVALS * interval and self._sharp()

    def end(self, evident: bool) -> None:
        self.findings.cut_short += [self.name] * (not evident)
        self.bin_stats.watch_wells()

    def _follow(self) -> None:
        if "step_size" in self.adaptation.free:
            self.adaptation.parameters["step_size"] = self.pace.step.value
        self.bin_stats.read()
        self.adaptation.use_rule(searching=True)
        self.adaptation.use_parameters()

    def _sharp(self) -> bool:
        profile, beta = self.bin_stats.estimator.profile(), self.problem.beta
        error = beta * np.nan_to_num(profile.free_energy_stderr[FreeEnergySurface(profile, beta).wells.cells])
        return bool(error.max() < max(MAX_WELL_ERROR, self.ranks.replicas**-0.5))
