"""The adapter of many biases, one to each CV.

The weights of the biases multiply, so flattening every CV would leave no effective samples. Each free energy is
therefore only shaved down to a level, the lowest at which the weights stay useful. What is shaved is the marginal under
all the other biases, which one histogram to each CV gives, as in the accelerated weight histogram method (Lindahl,
Lidmar and Hess, 2014).
"""

from typing import Any, NamedTuple

import numpy as np

from torchsamp.learning.wells import THERMAL
from torchsamp.records.profile import Array

KEPT_SHARE = 0.2  # of the samples that the weights leave effective; trials on peptides did best near it
LEVELS = np.linspace(1, 16, 151)  # kT; shaving below the first would gain no crossings
PRIOR_COUNT = 0.5  # in each bin, which bounds how far F rises where no sample was
MAX_STRICTNESS = 8.0


class Shaving(NamedTuple):
    free_energy: Array  #: (CVs, bins), in kT: of each CV under the others' biases, least at 0
    level: float = THERMAL  #: as it is in the search for wells, which needs no weights
    strictness: float = 1.0  #: how many times more weight, in its logarithm, was lost than independent CVs would lose

    def removed(self, depth: float, source: Any, level: float | None = None) -> Array:
        """What the biases take off F.

        Args:
            depth: the most that each may take off.
            source: (CVs, bins), the bin whose F each bin follows, by which a wall is left standing.
        """
        height = np.take_along_axis(self.free_energy, source, 1)
        return (height - (self.level if level is None else level)).clip(0, depth)

    def surplus(self, counts: Array, removed: Array, periodic: Any, passes: int = 1) -> tuple[Array, Array]:
        """ln(found/expected) about each bin, smoothed by so many `passes`, and the larger of the two counts."""
        expected = _shares(self.free_energy - removed) * counts.sum(1, keepdims=True)
        for _ in range(passes):
            counts, expected = smoothed(counts, periodic), smoothed(expected, periodic)
        return np.log((counts + PRIOR_COUNT) / (expected + PRIOR_COUNT)), np.maximum(counts, expected)

    def update(self, counts: Array, removed: Array, periodic: Any, rate: float) -> "Shaving":
        """Take in the histograms of a window in which the biases had `removed` that much."""
        free_energy = self.free_energy - rate * self.surplus(counts, removed, periodic)[0]
        return self._replace(free_energy=free_energy - free_energy.min(1, keepdims=True))

    def levelled(self, depth: float, source: Any) -> "Shaving":
        for level in LEVELS.tolist():
            if self.strictness * self.log_kept(self.removed(depth, source, level)) >= np.log(KEPT_SHARE):
                break
        return self._replace(level=level)

    def calibrated(self, removed: Array, log_weight: Array) -> "Shaving":
        """Compare with samples' true weights. CVs that move together, as in folding, lose more than foreseen."""
        weight = np.exp(log_weight - log_weight.max())
        found = np.log(weight.mean() ** 2 / np.mean(weight**2)) / min(self.log_kept(removed), -0.5)
        return self._replace(strictness=float(np.clip((self.strictness + found) / 2, 1, MAX_STRICTNESS)))

    def log_kept(self, removed: Array) -> float:
        """The logarithm of the effective share of the samples, if the CVs are independent."""
        share = _shares(self.free_energy)
        return float(-np.log((share * np.exp(removed)).sum(1) * (share * np.exp(-removed)).sum(1)).sum())


def _shares(energy: Array) -> Array:
    weight = np.exp(energy.min(1, keepdims=True) - energy)
    return weight / weight.sum(1, keepdims=True)


def smoothed(table: Array, periodic: Any) -> Array:
    ends = np.where(np.array(periodic)[:, None], table[:, [-1, 0]], table[:, [0, -1]])
    padded = np.column_stack([ends[:, 0], table, ends[:, 1]])
    return (padded[:, :-2] + 2 * table + padded[:, 2:]) / 4
