"""The adapter of the ladder of temperatures: it spaces the rungs, and weights them so that all are equally occupied."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.method.ladder import Ladder
from torchsamp.records.profile import Array

MIN_RUNGS, MAX_RUNGS = 4, 32
RUNG_DISTANCE = 0.9  # between neighbours, in standard deviations of the energy, so that they overlap widely
PROBED_TEMPERATURES = 25  # at which the heat capacity is estimated, to space the rungs
#: A system whose heat capacity exceeds the cold one and its number of coordinates by this factor is coming apart.
MAX_CAPACITY_GROWTH = 4.0


def rung_count(hottest: float, dimension: int) -> int:
    """For a harmonic system. It is fixed for a run, since another number needs another kernel."""
    return min(max(1 + math.ceil(math.log(hottest) * math.sqrt(dimension / 2) / RUNG_DISTANCE), MIN_RUNGS), MAX_RUNGS)


class Rungs(NamedTuple):
    """The fields of a `Ladder`, on the host. Each method takes samples of βU that were drawn on this ladder."""

    beta_ratio: Array
    log_weight: Array
    origin: float

    @classmethod
    def first(cls, energy: Array, dimension: int, hottest: float, count: int) -> "Rungs":
        """From samples at the true temperature, for a constant heat capacity. Equal starts tell nothing of that."""
        capacity, ratio = max(float(np.var(energy)), dimension / 4), np.geomspace(1, 1 / hottest, count)
        return cls(ratio, capacity * (np.log(ratio) + 1 - ratio), float(np.mean(energy)))

    @property
    def hottest(self) -> float:
        return float(1 / self.beta_ratio[-1])

    def update(self, energy: Array, hottest: float, tilt: float = 0.0) -> "Rungs":
        """Rungs up to `hottest`, at equal thermodynamic lengths, with their free energies as weights (as in MBAR).

        The `tilt` is the logarithm of how much fuller the top rung is to be than the first.
        """
        probed = np.geomspace(1, 1 / hottest, PROBED_TEMPERATURES)
        _, mean, capacity = self._thermodynamics(energy, probed)
        # A rung that was hardly visited seems to have no heat capacity.
        speed = np.sqrt(np.maximum(capacity, max(capacity[0] / 2, 1e-9)))
        length = np.r_[0, np.cumsum(speed[1:] + speed[:-1])]
        ratio = np.exp(np.interp(np.linspace(0, length[-1], len(self.beta_ratio)), length, np.log(probed)))
        weight = self._thermodynamics(energy, ratio)[0] - ratio * mean[0]
        return Rungs(ratio, weight - weight[0] + np.linspace(0, tilt, len(ratio)), self.origin + float(mean[0]))

    def imbalance(self, energy: Array, tilt: float = 0.0) -> float:
        """The logarithm of the ratio between the fullest and the emptiest rung, each over what it is to hold."""
        wanted = self._thermodynamics(energy, self.beta_ratio)[0] + np.linspace(0, tilt, len(self.beta_ratio))
        return float(np.ptp(wanted - self.log_weight))

    def hottest_intact(self, energy: Array, dimension: int) -> float:
        """The highest temperature before the system evaporates or a tail loses its bound, or else infinity."""
        capacity = self._thermodynamics(energy, self.beta_ratio)[2]
        broken = np.flatnonzero(capacity > MAX_CAPACITY_GROWTH * max(capacity[0], dimension))
        return float(1 / self.beta_ratio[max(broken[0] - 1, 1)]) if len(broken) else math.inf

    def ladder(self, like: Tensor) -> Ladder:
        return Ladder(*map(like.new_tensor, self))

    def _thermodynamics(self, energy: Array, ratio: Array) -> tuple[Array, Array, Array]:
        """The free energy, the mean energy and the heat capacity. Beyond the top rung the last is held constant."""
        cold = self.ladder(values := torch.from_numpy(energy)).log_cold_share(values).numpy()
        energy, known = energy - self.origin, ratio.clip(self.beta_ratio[-1])
        log_weight = cold - self.log_weight[0] + np.outer(1 - known, energy)
        peak = log_weight.max(1)
        weight = np.exp(log_weight - peak[:, None])
        total = weight.sum(1)
        mean = weight @ energy / total
        capacity = known**2 * (weight @ energy**2 / total - mean**2).clip(0)
        beyond = (mean - capacity / known) * (ratio - known) + capacity * np.log(ratio / known)
        return beyond - peak - np.log(total), mean + capacity * (1 / ratio - 1 / known), capacity
