"""The times that a run measures, in steps. Every length of warm-up, the friction and the leaps follow from them."""

import math
from dataclasses import dataclass, field
from typing import Any

from torchsamp.learning.step_size import StepSize

CROSSINGS_PER_RENEWAL = 2.0  # crossing times in which the friction renews the momentum
MAX_DAMPING = 0.05  # the share of the momentum that one step may renew
#: A trajectory of RMHMC is this share of a crossing time.
CROSSINGS_PER_TRAJECTORY = 0.25
SAMPLES_PER_CROSSING = 6  # of each replica that are binned; more would be much alike
INTERVALS = (1, 2, 5, 10, 20, 50, 100)  # in steps, between two samples; each divides a block of production
CROSSINGS_PER_TRANSITION = 10  # between the dimer's 4 and a peptide's 25
MAX_FILLING_INTERVALS = 50  # a small batch would otherwise wait very long for a large grid to fill


@dataclass
class Pace:
    sampler: str
    beta: float
    replicas: int
    min_observation_interval: float = 1.0  #: the steps between two observations, for them to cost little beside those
    update_interval: int = 200  #: the steps between two updates, at which alone warm-up waits for the device
    step: StepSize = field(default_factory=StepSize)
    crossing_time: float = 0.0  #: the steps that the CV takes, at its thermal speed, across all that the bias flattens
    transition: float = 0.0  #: the steps between two transitions under that bias
    relaxing: int = 0  #: the steps that replicas still get to follow its last change, before warm-up bins them again

    @property
    def stride_power(self) -> int:
        """The step size goes as this power of the stride, since MALA diffuses where the others fly."""
        return 2 if self.sampler == "mala" else 1

    @property
    def stride(self) -> float:
        """A step's thermal length, in coordinates of unit mass."""
        return math.sqrt((2 * self.step.value if self.sampler == "mala" else self.step.value**2) / self.beta)

    @property
    def damping(self) -> float:
        return min(MAX_DAMPING, 1 / max(CROSSINGS_PER_RENEWAL * self.crossing_time, 1))

    @property
    def leaps(self) -> float:
        return max(2.0, CROSSINGS_PER_TRAJECTORY * self.crossing_time)

    @property
    def observe_every(self) -> int:
        """Successive samples of a replica are much alike, so a large batch or a slow CV is binned only now and then."""
        wanted = max(
            self.min_observation_interval, min(self.replicas // 16, 20), self.crossing_time / SAMPLES_PER_CROSSING
        )
        return max(interval for interval in INTERVALS if interval <= wanted)

    @property
    def expected_transition(self) -> float:
        """As measured, or before that a guess, for the time that a run shows as left."""
        return self.transition or CROSSINGS_PER_TRANSITION * self.crossing_time

    def steps_across(self, span: float) -> float:
        """An arc length."""
        return min((span / self.stride) ** self.stride_power, 1e4)

    def measure(self, span: float) -> None:
        self.crossing_time = self.steps_across(span)

    def span_of(self, crossing_times: float, samples: int) -> float:
        """The steps of so many crossing times, and no fewer than it takes this batch to bin that many samples."""
        filling = samples * self.observe_every / self.replicas
        return max(
            crossing_times * self.crossing_time,
            self.update_interval,
            min(filling, MAX_FILLING_INTERVALS * self.update_interval),
        )

    def state_dict(self) -> dict[str, Any]:
        times = {name: getattr(self, name) for name in ("crossing_time", "transition", "relaxing")}
        return times | {"step_size": self.step.value, "ceiling": self.step.ceiling}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.step = StepSize(saved["step_size"], saved["ceiling"])
        self.crossing_time, self.transition, self.relaxing = (
            saved.get(x, 0) for x in ("crossing_time", "transition", "relaxing")
        )
