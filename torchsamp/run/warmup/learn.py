"""The paper's own way to learn F (Algorithm 2)."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchsamp.learning.terrain import Terrain
from torchsamp.run.warmup.phase import Phase, Tools
from torchsamp.run.warmup.refine import TRANSITIONS

MOST_STEPS = 30_000
#: The wells are looked for anew after about this many samples, within these bounds in steps.
SAMPLES, INTERVALS = 20_000, (200, 2000)
#: The samples of the first so many intervals are faded out, and the phase lasts at least that many.
FADED, FEWEST = 2, 5
#: F is sharp when its error at the wells is below this many kT, or below that of one sample from each replica.
SHARP = 0.02


@dataclass
class Learn(Phase):
    """No bias, and the diffusion follows the bins."""

    name = "learn"
    share = 0.7

    checked_at: int = 0
    faded: bool = False
    transitions: float = 0.0  #: of the mean replica, since the early samples were faded

    def begin(self, run: Tools) -> None:
        self._follow(run)
        run.adaptation.place_sets()

    def limit(self, run: Tools) -> int:
        return MOST_STEPS

    def update(self, run: Tools, sums: Tensor) -> bool:
        if "step_size" in run.adaptation.free:
            run.steer(sums)
        self._follow(run)
        self.transitions += run.transitions(sums)
        interval = min(max(SAMPLES / run.ranks.replicas, INTERVALS[0]), INTERVALS[1])
        if not self.faded and self.step >= min(FADED * interval, (self.deadline or MOST_STEPS) / 3):
            run.survey.estimator.fade()
            self.faded, self.transitions = True, 0.0
        if self.step - self.checked_at < interval:
            return False
        self.checked_at = self.step
        run.adaptation.place_sets()
        return self.faded and self.transitions >= TRANSITIONS and self.step >= FEWEST * interval and _sharp(run)

    def end(self, run: Tools, evident: bool) -> None:
        run.findings.cut_short += [self.name] * (not evident)
        run.survey.watch_wells()

    def _follow(self, run: Tools) -> None:
        if "step_size" in run.adaptation.free:
            run.adaptation.parameters["step_size"] = run.pace.step_size
        run.survey.read()
        run.adaptation.use_rule(searching=True)
        run.adaptation.use_parameters()


def _sharp(run: Tools) -> bool:
    profile, beta = run.survey.estimator.profile(), run.problem.beta
    error = beta * np.nan_to_num(profile.free_energy_stderr[Terrain(profile, beta).wells.cells])
    return bool(error.max() < max(SHARP, run.ranks.replicas**-0.5))
