"""No CV, and so no bias. The bins lie along V, which counts as one well whose flanks are the transition sets."""

from typing import Any

import numpy as np

from torchsamp.errors import InputError
from torchsamp.intake.prepared import Prepared
from torchsamp.learning.shaving import Shaving
from torchsamp.method.target import BareTarget
from torchsamp.records.profile import Array
from torchsamp.records.settings import Settings
from torchsamp.run.biases.base import Reading
from torchsamp.run.biases.separate import SeparateBias
from torchsamp.run.window import Draws, Window

ENERGY_SPREADS = -4.0, 8.0  # the bins reach so many standard deviations from the mean of V


class NoBias(SeparateBias):
    target, guides, searches = BareTarget, False, False

    @staticmethod
    def suits(cv: Prepared | None) -> bool:
        return cv is None

    @staticmethod
    def cost(cv: Prepared) -> float:
        return 100

    @staticmethod
    def first_heat(stated: float | None, usual: float) -> float | None:
        return stated or usual

    @classmethod
    def check(cls, settings: Settings) -> None:
        if settings.precision:
            raise InputError("precision (--precision) is that of a CV's wells, and there is no CV. Give one, or steps.")
        super().check(settings)

    def place(self, window: Window, stride: float) -> None:
        energy = self.ranks.gather(window.point.cv).double().numpy()
        self._fit(energy, np.zeros(len(energy)))

    def learn(self, draws: Draws, in_equilibrium: bool) -> None:
        if draws.energy.size:
            self._fit((draws.energy - draws.own_energy) / self.beta, draws.log_weight)

    def flatten(self, window: Window, draws: Draws | None) -> None:
        self.remove(0 * self.seen)
        self.span = window.softest_span()

    def histogram_error(self, min_share: float = 0.0) -> float:
        return 0.0

    def evidence(self, readings: list[Reading]) -> dict[str, Any]:
        return {}

    def _fit(self, energy: Array, log_weight: Array) -> None:
        weight = np.exp(log_weight - log_weight.max())
        mean = np.average(energy, weights=weight)
        spread = max(np.sqrt(np.average((energy - mean) ** 2, weights=weight)), 1e-4 * abs(mean), 0.1 / self.beta)
        self._regrid(mean + spread * np.array([ENERGY_SPREADS]))
        # Each flank has its own width, since V of a few coordinates is skewed, and never goes far below its median.
        low, middle, high = np.quantile(energy, [0.16, 0.5, 0.84], weights=weight, method="inverted_cdf")
        offset = self.histograms.z - middle
        flank = np.where(offset < 0, middle - low, high - middle).clip(self.histograms.width[0])
        self._use(Shaving((offset / flank) ** 2 / 2))
