"""The times that a run measures, in steps. Every length of warm-up, the friction and the leaps follow from them."""

import math
from dataclasses import dataclass

import numpy as np

#: The acceptance that the step size is steered to. The tuner starts from there.
ACCEPTANCE = {"mala": 0.5, "rmhmc": 0.7, "rmghmc": 0.88}
#: The step size answers in full to this many proposals, and less to fewer.
STEADY_PROPOSALS = 200
#: The friction renews the momentum in this many passages, and at most this much of it in a step.
PASSAGES_PER_RENEWAL, MOST_DAMPING = 2.0, 0.05
#: A trajectory of RMHMC is this share of a passage.
PASSAGE_PER_TRAJECTORY = 0.25
#: A passage is binned about this often, at one of these intervals, which all divide a block of production.
SAMPLES_PER_PASSAGE, INTERVALS = 6, (1, 2, 5, 10, 20, 50, 100)


@dataclass
class Pace:
    sampler: str
    beta: float
    replicas: int
    fewest_between: float = 1.0  #: the steps between two observations, for them to cost little beside those
    step_size: float = 0.0  #: as steered by the acceptance
    ceiling: float = 0.0  #: for that step size, which a flat potential would raise for ever
    passage: float = 0.0  #: the steps that the CV takes, at its thermal speed, across all that the bias flattens
    transition: float = 0.0  #: the steps between two transitions under that bias
    relaxing: int = 0  #: the steps that replicas still get to follow its last change, before warm-up bins them again

    @property
    def stride(self) -> float:
        """A step's thermal length, in coordinates of unit mass."""
        return math.sqrt((2 * self.step_size if self.sampler == "mala" else self.step_size**2) / self.beta)

    @property
    def damping(self) -> float:
        return min(MOST_DAMPING, 1 / max(PASSAGES_PER_RENEWAL * self.passage, 1))

    @property
    def leaps(self) -> float:
        return max(2.0, PASSAGE_PER_TRAJECTORY * self.passage)

    @property
    def observe_every(self) -> int:
        """Successive samples of a replica are much alike, so a large batch or a slow CV is binned only now and then."""
        wanted = max(self.fewest_between, min(self.replicas // 16, 20), self.passage / SAMPLES_PER_PASSAGE)
        return max(interval for interval in INTERVALS if interval <= wanted)

    def steps_across(self, span: float) -> float:
        """An arc length. MALA diffuses where the others fly."""
        return min((span / self.stride) ** (2 if self.sampler == "mala" else 1), 1e4)

    def measure(self, span: float) -> None:
        self.passage = self.steps_across(span)

    def steer(self, outcomes: np.ndarray) -> None:
        """Take in the counts of each outcome, the accepted first."""
        accepted, proposals = float(outcomes[0]), float(outcomes.sum())
        surplus = (accepted - ACCEPTANCE[self.sampler] * proposals) / (proposals + STEADY_PROPOSALS)
        self.step_size = min(max(self.step_size * math.exp(surplus), 1e-20), self.ceiling)
