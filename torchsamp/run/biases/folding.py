"""The CVs of a protein, beside its jumps and its ladder.

Such a CV relaxes over thousands of crossing times, so there is no search for wells, and no mean force: its histogram
over all rungs is flattened. A fold has far less energy and entropy than the unfolded chain, so one bias for all rungs
would keep it on the cold ones, where nothing unfolds. The bias therefore also takes off the mean energy along each CV,
which makes every rung as likely in the fold as outside it (Invernizzi, Piaggi and Parrinello, 2020).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.frames import Frames
from torchsamp.learning.observation import Observation
from torchsamp.learning.rungs import MAX_RUNGS
from torchsamp.learning.shaving import Shaving, smoothed
from torchsamp.learning.surface import FreeEnergySurface
from torchsamp.learning.wells import THERMAL
from torchsamp.method.landscape import SeparateBiases, TemperedBiases, locate
from torchsamp.records.profile import Array, Profile
from torchsamp.run.biases.base import MARGIN, MIN_COMPARED_SHARE
from torchsamp.run.biases.separate import RATE, SeparateBias
from torchsamp.run.window import Draws, Window

FLATTENED = 0.9  # of F between the states. What is left keeps several CVs from asking for more than all replicas
#: Of F beyond them, and in kT the most that this takes off. Where the energy falls, it leads on to an unseen state.
TAILS, TAIL_DEPTH = 0.7, 6.0
MAX_STATE = 7.0  # kT above the lowest; a higher well is not worth the way there
MAX_CORRECTION = 2.0  # in the logarithm of a histogram; replicas take several windows to follow a larger one
PASSES = 12  # of smoothing, since a histogram of a few slow replicas is rough
PRIOR_COUNT = 5.0  # of samples with the energy that a bin was known to have
MIN_BARRIER = 1.0  # kT; the histogram of a few transitions has lower ones by chance
MAX_OUTSIDE = 1e-2  # of the samples; with more beyond the bins, the replicas are still coming to new places


class FoldingBias(SeparateBias):
    """Each CV has two wells, which are parted where F is highest between them.

    Attributes:
        shaving: the free energies at `pivot`, which is the β of a usual rung over the true one.
        energy: (CVs, bins), what each CV adds to the mean βV, at the true β.
        _residuals: (rungs, CVs, bins, 2), the count of the samples and the sum of what `energy` leaves of their βV.
    """

    round_trips, first_transitions, refining_growth = 2.0, 3.0, 1.4
    folds, searches = True, False
    pivot = 1.0
    energy: Any = 0.0

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.energy, self._residuals = 0 * self.seen, self.histograms.sums.new_zeros(MAX_RUNGS, *self.seen.shape, 2)

    @staticmethod
    def made_up_tables(like: Tensor, beta: float, z: tuple[Array, ...], heights: Callable[[Array], Array]) -> Any:
        tables = SeparateBias.made_up_tables(like, beta, z, heights)
        return TemperedBiases(tables.beta, tables, tables._replace(barrier=-beta / 2 * tables.barrier.flip(1)))

    def observe(self, frames: Frames, measure: Callable[[Frames], Observation]) -> None:
        super().observe(frames, measure)
        sums, (count, bins) = self._residuals, self.seen.shape
        grid = sums.new_tensor(np.array([self.histograms.ranges[:, 0], self.histograms.width]))
        cell = locate(frames.point.cv.to(sums).view(-1, count), grid[0], grid[1], 0, bins)[0].long()
        cell = cell + bins * torch.arange(count, device=sums.device)
        residual = self.beta * frames.point.energy.to(sums) - sums.new_tensor(self.energy).flatten()[cell].sum(1)
        terms = torch.stack([torch.ones_like(residual), residual], 1).repeat_interleave(count, 0)
        sums.view(-1, 2).index_add_(0, (frames.rung.to(cell)[:, None] * count * bins + cell).flatten(), terms)

    def clear_histogram(self) -> None:
        super().clear_histogram()
        self._residuals.zero_()

    def learn(self, draws: Draws, in_equilibrium: bool) -> None:
        rate, circles = RATE / np.sqrt(len(self.seen)), self.histograms.periodic
        counts, sums = np.moveaxis(self.ranks.sum(self._residuals).numpy(), -1, 0)
        sums = (sums - counts * sums.sum(2, keepdims=True) / counts.sum(2, keepdims=True).clip(1)).sum(0)
        counts = counts.sum(0)
        surplus = self.shaving.surplus(self._counts(), self.share * self.removed, circles, PASSES)[0]
        for _ in range(PASSES):
            counts, sums = smoothed(counts, circles), smoothed(sums, circles)
        change = _filled(sums / (counts + PRIOR_COUNT), counts > PRIOR_COUNT)
        curves = self.shaving.free_energy - rate * surplus.clip(-MAX_CORRECTION, MAX_CORRECTION)
        self.energy, self.shaving = self.energy + rate * change, Shaving(curves)
        self.clear_histogram()
        negative_low, high = self.ranks.max(self.extremes).double().numpy()
        self._regrid(np.column_stack([-negative_low, high]) + MARGIN / 2 * np.outer(high + negative_low, [-1, 1]))

    def flatten(self, window: Window, draws: Draws | None) -> None:
        if not draws:
            self.pivot = float(window.beta_ratio[3 * len(window.beta_ratio) // 4])
        removed = []
        for hot, cold, energy in zip(self.shaving.free_energy, self._cold(), self.energy, strict=True):
            cells = [*_states(cold), hot.argmin()]
            between = hot[np.arange(len(hot)).clip(min(cells), max(cells))]
            beyond = np.minimum(TAILS * (hot - between), (energy[hot.argmin()] - energy) / 2)
            removed.append(FLATTENED * between + beyond.clip(0, TAIL_DEPTH))
        self.remove(np.array(removed), float(np.max(removed)))

    def remove(self, removed: Array, depth: float | None = None) -> None:
        super().remove(removed, depth)
        cold = removed + (1 - self.pivot) * self.energy
        entropy = cold - cold.min(1, keepdims=True) - self.energy
        grid: dict[str, Any] = {"beta": self.beta, "z": self.histograms.z, "periodic": self.histograms.periodic}
        parts = (SeparateBiases.of(self.like, barrier=x, **grid) for x in (self.energy / self.beta + 0 * cold, entropy))
        self.tables = TemperedBiases(self.tables.beta, *parts)

    def histogram_error(self, min_share: float = MIN_COMPARED_SHARE) -> float:
        counts = self.histograms.totals()[0]
        is_spreading = bool(self.growing) and counts[:, -1].sum() > MAX_OUTSIDE * counts.sum()
        return np.inf if is_spreading else super().histogram_error(min_share)

    def end_refining(self, cut_short: bool, in_equilibrium: bool) -> bool:
        self.growing = []
        return False

    def report(self) -> list[Profile]:
        return [
            dataclasses.replace(profile, free_energy=np.where(profile.count > 0, cold / self.beta, np.nan))
            for profile, cold in zip(super().report(), self._cold(), strict=True)
        ]

    def state_dict(self) -> dict[str, Any]:
        own = {"pivot": self.pivot, "energy": torch.tensor(self.energy), "residuals": self.ranks.sum(self._residuals)}
        return super().state_dict() | own

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.pivot, self.energy = saved["pivot"], saved["energy"].numpy()
        self._residuals.copy_(saved["residuals"] * (self.ranks.rank == 0))  # they count once
        super().load_state_dict(saved)

    def _cold(self) -> Array:
        """βF at the true temperature."""
        curves = self.shaving.free_energy + (1 - self.pivot) * self.energy
        return curves - curves.min(1, keepdims=True)

    def _regrid(self, ranges: Array) -> None:
        free = np.isin(np.arange(len(ranges)), self.free_axes)[:, None]
        low, high = np.where(free, ranges, self.histograms.ranges).T[..., None]
        after = low + (high - low) * (np.arange(self.histograms.bins) + 0.5) / self.histograms.bins
        self.energy = np.array([np.interp(*row) for row in zip(after, self.histograms.z, self.energy, strict=True)])
        super()._regrid(ranges)

    def _use(self, shaving: Shaving) -> None:
        self.shaving, self.surfaces = shaving, []
        for z, hot, cold in zip(self.histograms.z, shaving.free_energy, self._cold(), strict=True):
            knots = [-1, *_two_states(hot, cold), len(z)]
            height = 2 * THERMAL * np.interp(np.arange(len(z)), knots, [0.1, 0, 1, 0, 0.1])
            self.surfaces.append(FreeEnergySurface(Profile(z, height / self.beta), self.beta))


def _filled(tables: Array, known: Any) -> Array:
    cells = np.arange(tables.shape[1])
    rows = zip(tables, known, strict=True)
    return np.array([np.interp(cells, cells[at], row[at]) if at.any() else row for row, at in rows])


def _depths(curve: Array) -> Array:
    """How far each bin lies above the higher of the lowest wells on its two sides."""
    wells = np.maximum(np.minimum.accumulate(curve), np.minimum.accumulate(curve[::-1])[::-1])
    return np.where(wells < MAX_STATE, curve - wells, 0)


def _states(cold: Array) -> list[Any]:
    """The outermost wells that a barrier sets apart, or the only one."""
    tops = np.flatnonzero(_depths(cold) > MIN_BARRIER)
    return [cold[: tops[0]].argmin(), tops[-1] + cold[tops[-1] :].argmin()] if len(tops) else [cold.argmin()]


def _two_states(hot: Array, cold: Array) -> tuple[int, int, int]:
    """The bins of two wells and of the highest barrier, which parts them. Without one, of the flanks and the middle."""
    if (depths := _depths(cold)).max() > MIN_BARRIER:
        top = int(depths.argmax())
        return int(cold[:top].argmin()), top, top + int(cold[top:].argmin())
    share = np.exp(-hot) / np.exp(-hot).sum() + np.exp(-cold) / np.exp(-cold).sum()
    low, middle, high = np.searchsorted(share.cumsum() / 2, [0.1, 0.5, 0.9]).clip([0, 1, 2], len(hot) - np.r_[3, 2, 1])
    return min(low, middle - 1), middle, max(high, middle + 1)
