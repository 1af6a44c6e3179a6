"""The times that a run measures, in steps. Every length of warm-up, the friction and the leaps follow from them."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsamp.learning.step_size import StepSize
from torchsamp.method.landscape import DRIFT
from torchsamp.run.window import Window
from torchsamp.samplers.base import Sampler

CROSSINGS_PER_RENEWAL = 2.0  # crossing times in which the friction renews the momentum
MAX_DAMPING = 0.05  # the share of the momentum that one step may renew
MELTING_DAMPING = 0.005  # at least, on a protein's ladder: only the friction brings the heat that climbs its many rungs
#: A trajectory of RMHMC is this share of a crossing time.
CROSSINGS_PER_TRAJECTORY = 0.25
SAMPLES_PER_CROSSING = 6, 24  # of each replica that are binned; the second with jumps, or in a liquid
INTERVALS = (1, 2, 5, 10, 20, 50, 100)  # in steps, between two samples; each divides a block of production
#: The steps between two updates, at which alone warm-up waits for the device, and the fewest for a short warm-up.
UPDATE_INTERVALS = 200, 20
MAX_UPDATES = 50  # that a window waits for its bins to fill, and that a short warm-up should still have
CROSSINGS_PER_TRANSITION = 10  # between the dimer's 4 and a peptide's 25
#: A liquid flows only over hundreds of steps with no reversal. Water diffuses 1.5 times as far in a step as at 0.85.
LIQUID_ACCEPTANCE = 0.96
MIN_SPAN = 2000  # steps; nothing slow is concluded from fewer, however short the crossing time
FORGETTING = 2.0  # transitions of the mean replica, after which the populations have followed a change


def interval_within(steps: float) -> int:
    return max(interval for interval in INTERVALS if interval <= max(steps, 1))


def update_interval_of(warmup: int | None) -> int:
    usual, least = UPDATE_INTERVALS
    return usual if warmup is None else min(max(warmup // MAX_UPDATES // least, 1) * least, usual)


def drift_of(damping: Any) -> Any:
    """The persistent uniform goes round in about the time that the friction takes to renew the momentum.

    Faster, its rejections would turn the replica back sooner than the friction does.
    """
    return np.minimum(damping, DRIFT)


class Pace(NamedTuple):
    sampler: type[Sampler]
    beta: float
    replicas: int
    min_observation_interval: float = 1.0  #: the steps between two observations, for them to cost little beside those
    update_interval: int = UPDATE_INTERVALS[0]
    samples_per_crossing: int = SAMPLES_PER_CROSSING[0]
    is_liquid: bool = False
    least_damping: float = 0.0
    step: StepSize = StepSize()
    crossing_time: float = 0.0  #: the steps that the CV takes, at its thermal speed, across all that the bias flattens
    transition: float = 0.0  #: the steps between two transitions under that bias
    relaxing: int = 0  #: the steps that replicas still get to follow its last change, before warm-up bins them again

    @property
    def stride(self) -> float:
        """A step's thermal length, in coordinates of unit mass."""
        power = self.sampler.stride_power
        return (power * self.step.value) ** (1 / power) / math.sqrt(self.beta)

    @property
    def acceptance(self) -> float:
        """That the step size is steered to."""
        is_inertial = self.is_liquid and self.sampler.stride_power == 1
        return LIQUID_ACCEPTANCE if is_inertial else self.sampler.acceptance

    @property
    def damping(self) -> float:
        return min(MAX_DAMPING, max(1 / max(CROSSINGS_PER_RENEWAL * self.crossing_time, 1), self.least_damping))

    @property
    def leaps(self) -> float:
        return max(2.0, CROSSINGS_PER_TRAJECTORY * self.crossing_time)

    @property
    def observe_every(self) -> int:
        """Successive samples of a replica are much alike, so a large batch or a slow CV is binned only now and then."""
        wishes = (
            self.min_observation_interval,
            min(self.replicas // 16, 20),
            self.crossing_time / self.samples_per_crossing,
        )
        return interval_within(max(wishes))

    @property
    def expected_transition(self) -> float:
        """As measured, or before that a guess, for the time that a run shows as left."""
        return self.transition or CROSSINGS_PER_TRANSITION * self.crossing_time

    def tuning(self, bias: float = 1.0, **others: Any) -> dict[str, Any]:
        """The arguments of `Tuning.of` for D = I at this pace, or with another step size, damping or leaps."""
        values = {"step_size": self.step.value, "damping": self.damping, "leaps": self.leaps} | others
        damping = values.pop("damping")
        return values | {
            "friction": damping / values["step_size"],
            "drift": drift_of(damping),
            "bias": bias,
            "cap": 1.0,
        }

    def steered(self, window: Window, weighted: bool = False, rate: float = 1.0) -> "Pace":
        return self._replace(step=self.step.update(*window.proposals(weighted), self.acceptance, rate))

    def steps_across(self, span: float) -> float:
        """An arc length."""
        return min((span / self.stride) ** self.sampler.stride_power, 1e4)

    def across(self, span: float) -> "Pace":
        return self._replace(crossing_time=self.steps_across(span))

    def span_of(self, crossing_times: float, samples: int) -> float:
        """The steps of so many crossing times, and no fewer than it takes this batch to bin that many samples."""
        filling = min(samples * self.observe_every / self.replicas, MAX_UPDATES * self.update_interval)
        return max(crossing_times * self.crossing_time, self.update_interval, filling)

    def state_dict(self) -> dict[str, Any]:
        times = {name: getattr(self, name) for name in ("crossing_time", "transition", "relaxing")}
        return times | {"step_size": self.step.value, "ceiling": self.step.ceiling}

    def loaded(self, saved: dict[str, Any]) -> "Pace":
        times = {name: saved.get(name, 0) for name in ("crossing_time", "transition", "relaxing")}
        return self._replace(step=StepSize(saved["step_size"], saved["ceiling"]), **times)
