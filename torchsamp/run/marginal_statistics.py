"""The bins of a run whose CVs share no grid: a histogram along each of many, or along V if there is none."""

import dataclasses
from typing import Any

import numpy as np
import torch

from torchsamp.engine.chain import Chain
from torchsamp.engine.frames import Frames
from torchsamp.learning.focus import BOTTOM
from torchsamp.learning.histogram import Reconciled
from torchsamp.learning.marginals import Histograms
from torchsamp.learning.shaving import Shaving
from torchsamp.learning.surface import FreeEnergySurface
from torchsamp.method.landscape import SeparateBiases
from torchsamp.records.profile import Array, Profile
from torchsamp.run.bin_statistics import MIN_COMPARED_SHARE, BinStatistics, Reading
from torchsamp.run.problem import Problem

SAMPLES_PER_BIN = 40  # in a window, so that F rises by some kT where the bins stay empty
GROWTH = 0.1  # of the range, by which it reaches beyond the furthest replica
MAX_WIDTH = 2.0  # of a bin, in standard deviations of its CV in the first well; wider ones would blur the wells
TAIL_HEIGHT = 10.0  # kT above the outermost well, up to which the final bins reach
COARSE_PASSES = 6  # of smoothing, after which a histogram is compared over about a tenth of its range
ENERGY_SPREADS = 4.0, 8.0  # the bins of V reach so many standard deviations below and above its mean
SPEED_REPLICAS = 32


class MarginalStatistics(BinStatistics):
    """Attributes:
    shaving: the free energies that the biases follow.
    removed: (CVs, bins), what the biases take off them now, in kT.
    seen: (CVs, bins), the samples of all earlier histograms.
    max_width: of each CV's bins.
    speed: the mean |∇ξ| of each CV, in coordinates of unit mass.
    """

    shaving: Shaving

    def __init__(self, problem: Problem, chain: Chain) -> None:
        super().__init__(problem, chain)
        self.min_count, self.depth = problem.min_count, problem.settings.explore_depth
        ranges = np.array([ends or (0.0, 1.0) for ends in problem.ranges])
        self.histograms = Histograms(ranges, problem.periodic, problem.bins, self.ranks.device, self.ranks.sum)
        self.removed, self.seen = np.zeros((2, len(ranges), problem.bins))
        self.max_width, self.speed = np.full(len(ranges), np.inf), np.ones(len(ranges))
        self._use(Shaving(0 * self.seen))
        self.watch_wells()
        self.clear_waits()

    @property
    def samples_to_fill(self) -> int:
        return SAMPLES_PER_BIN * self.histograms.bins

    def place_grid(self, stride: float) -> None:
        if not self.chain.target.has_cv:
            energy = self.ranks.gather(self.chain.point.energy).double().numpy()
            return self.fit_energy(energy, np.zeros(len(energy)))
        self.speed = self._speeds()
        self._regrid(self._first_ranges(self.extremes.new_tensor(stride * self.speed)))
        return None

    def fit_energy(self, energy: Array, log_weight: Array) -> None:
        """With no CV, the bins span these samples of V. It counts as one well, whose flanks are the transition sets."""
        weight = np.exp(log_weight - log_weight.max())
        mean = np.average(energy, weights=weight)
        spread = max(np.sqrt(np.average((energy - mean) ** 2, weights=weight)), 1e-4 * abs(mean), 0.1 / self.beta)
        self._regrid(mean + spread * np.array([ENERGY_SPREADS]) * [-1, 1])
        self._use(Shaving(((self.histograms.z - mean) / spread) ** 2 / 2))

    def _speeds(self) -> Array:
        target = self.chain.target.with_lengths(self.chain.lengths)
        position = self.ranks.gather(self.chain.point.position, SPEED_REPLICAS).to(self.chain.lengths)
        gradients = (target.one_cv(position[:, : target.cv_dimension], axis)[1] for axis in range(target.cvs))
        norms = [gradient.norm(dim=1).nanmean() for gradient in gradients]
        return torch.stack(norms).cpu().double().numpy()

    def observe(self, frames: Frames) -> None:
        cv = frames.point.cv.reshape(len(frames.label), -1)
        self.histograms.add(cv, frames.log_weight, len(frames.steps))
        self._note_extremes(cv)

    def clear_histogram(self) -> None:
        self.seen = self.seen + self.histograms.totals()[0][:, :-1]
        self.histograms.sums.zero_()

    def landscape(self, removed: Any) -> SeparateBiases:
        self.removed, bins = np.zeros_like(self.removed) + removed, self.histograms
        barrier = self.removed / self.beta
        return SeparateBiases.of(self.chain.lengths, beta=self.beta, z=bins.z, barrier=barrier, periodic=bins.periodic)

    def learn(self, rate: float) -> None:
        """Correct the free energies by the histograms."""
        counts = self.histograms.totals()[0][:, :-1]
        self._use(self.shaving.update(counts, self._felt, self.histograms.periodic, rate))
        self.clear_histogram()

    def searching_bias(self) -> Array:
        return self.shaving.removed(self.depth, np.indices(self.removed.shape)[1])

    def shaved_bias(self, log_weight: Array | None = None) -> Array:
        """Between the wells of each CV, at the level that the weights allow, given some from under the last biases."""
        bins, shaving = np.arange(self.histograms.bins), self.shaving
        shaving = shaving if log_weight is None or not len(log_weight) else shaving.calibrated(self.removed, log_weight)
        source = np.array(
            [0 * bins + t.wells.cells[0] if len(t.places) == 1 else t.without_walls(bins) for t in self.all_fes]
        )
        self.shaving = shaving.levelled(self.depth, source)
        return self.shaving.removed(self.depth, source)

    def histogram_error(self, min_share: float = MIN_COMPARED_SHARE) -> float:
        if not self.chain.target.has_cv:
            return 0.0
        counts = self.histograms.totals()[0][:, :-1]
        surplus, size = self.shaving.surplus(counts, self._felt, self.histograms.periodic, COARSE_PASSES)
        return float(np.abs(surplus[size >= min_share * size.max(1, keepdims=True)]).max())

    def widen(self) -> bool:
        """Let the bins follow the replicas beyond each end at which F is still within the search. Whether any did."""
        negative_low, high = self.ranks.max(self.extremes).double().numpy()
        old, free_energy = self.histograms.ranges, self.shaving.free_energy
        if np.isinf(self.max_width).all():  # the first bins span the first well
            self.max_width = MAX_WIDTH * (high + negative_low) / 6
        margin = GROWTH * (high + negative_low)
        beyond = np.column_stack([-negative_low < old[:, 0], high > old[:, 1]])
        wanted = beyond & (free_energy[:, [0, -1]] < self.depth) & (self.histograms.width < self.max_width)[:, None]
        wanted &= np.isin(np.arange(len(old)), self.growing)[:, None]
        if wanted.any():
            self._regrid(np.where(wanted, np.column_stack([-negative_low - margin, high + margin]), old))
        return bool(wanted.any())

    def narrow(self) -> None:
        """After the search, spend the bins on the wells and on the tails that have weight."""
        ranges = []
        for fes, z, width in zip(self.all_fes, self.histograms.z, self.histograms.width, strict=True):
            height, (first, last) = fes.free_energy, np.sort(fes.wells.cells)[[0, -1]]
            low, high = z[height < height[first] + TAIL_HEIGHT][0], z[height < height[last] + TAIL_HEIGHT][-1]
            ranges.append([min(low, z[first]) - 1.5 * width, max(high, z[last]) + 1.5 * width])
        self._regrid(np.array(ranges))
        self.growing = []

    def unfinished_tails(self, names: list[str]) -> list[str]:
        """A note on the CVs whose bins could not follow F up to the depth of the search."""
        short = (self.shaving.free_energy[:, [0, -1]].min(1) < self.depth) & (self.histograms.width >= self.max_width)
        listed = ", ".join(names[axis] for axis in self.growing if short[axis])
        note = f"F along {listed} has a long tail, so warm-up looked for further wells only as far as its bins reach."
        return [note] if listed else []

    def longest_span(self, depth: float | None = None) -> float:
        """The arc length of all below `depth`, or else below its barriers, along the CV for which that is longest."""
        tops = [max(depth or float(fes.barriers.max()), BOTTOM) for fes in self.all_fes]
        bins = (self.shaving.free_energy <= np.array(tops)[:, None]).sum(1)
        return float(np.nanmax(bins * self.histograms.width / self.speed))

    def readings(self) -> list[Reading]:
        counts, weights = self.histograms.totals()
        readings = []
        for axis, profile in enumerate(self.histograms.profiles(self.beta, self.min_count)):
            profile = self.labelled(dataclasses.replace(profile, count=profile.count + np.ceil(self.seen[axis])), axis)
            log_weight = np.log(weights[axis, :-1].clip(1e-300) / counts[axis, :-1].clip(1))
            outside = float(weights[axis, -1] / (weights[axis].sum() or 1))
            readings.append(Reading(profile, Reconciled(profile, 0.0), counts[axis, :-1], log_weight, outside))
        return readings

    def report(self) -> list[Profile]:
        """The free energies that the biases follow, since the weights tell little while those change."""
        return [
            self.labelled(
                dataclasses.replace(
                    fes.profile,
                    free_energy=np.where(seen > 0, fes.profile.free_energy, np.nan),
                    count=np.ceil(seen),
                ),
                axis,
            )
            for axis, (fes, seen) in enumerate(zip(self.all_fes, self.seen, strict=True))
        ]

    def state_dict(self) -> dict[str, Any]:
        tables = {"ranges": self.histograms.ranges, "free_energy": self.shaving.free_energy}
        tables |= {"removed": self.removed, "seen": self.seen, "max_width": self.max_width, "speed": self.speed}
        return super().state_dict() | {
            **{name: torch.tensor(table) for name, table in tables.items()},
            "sums": self.ranks.sum(self.histograms.sums),
            "level": self.shaving.level,
            "strictness": self.shaving.strictness,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.histograms.place(saved["ranges"].numpy())
        self.histograms.sums += saved["sums"].to(self.ranks.device) * (self.ranks.rank == 0)  # they count once
        vars(self).update({name: saved[name].numpy() for name in ("removed", "seen", "max_width", "speed")})
        self._use(Shaving(saved["free_energy"].numpy(), saved["level"], saved["strictness"]))
        super().load_state_dict(saved)

    @property
    def _felt(self) -> Array:
        return float(self.chain.tuning.bias[0]) * self.removed

    def _use(self, shaving: Shaving) -> None:
        self.shaving = shaving
        curves = zip(self.histograms.z, shaving.free_energy, self.histograms.periods, strict=True)
        self.all_fes = [
            FreeEnergySurface(Profile(z, curve / self.beta, period=period), self.beta) for z, curve, period in curves
        ]

    def _regrid(self, ranges: Array) -> None:
        """Only the free axes move. F stays level beyond what it had."""
        before, free = self.histograms.z, np.isin(np.arange(len(ranges)), self.free_axes)
        self.histograms.place(np.where(free[:, None], ranges, self.histograms.ranges))
        after = self.histograms.z
        self.seen = np.array([np.interp(*row, 0, 0) for row in zip(after, before, self.seen, strict=True)])
        moved = np.array([np.interp(*row) for row in zip(after, before, self.shaving.free_energy, strict=True)])
        self._use(self.shaving._replace(free_energy=moved - moved.min(1, keepdims=True)))
