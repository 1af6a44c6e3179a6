"""Many CVs, each with a histogram and a shaved bias of its own."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.frames import Frames
from torchsamp.intake.prepared import Prepared
from torchsamp.learning.histogram import MIN_COUNT, MIN_INFORMATIVE_SHARE, Reconciled
from torchsamp.learning.marginals import Histograms
from torchsamp.learning.observation import Observation
from torchsamp.learning.shaving import Shaving
from torchsamp.learning.surface import FreeEnergySurface
from torchsamp.learning.wells import MAX_HEIGHT, THERMAL
from torchsamp.method.landscape import SeparateBiases
from torchsamp.method.target import SeparateTarget, Target
from torchsamp.records.profile import Array, Profile
from torchsamp.run.biases.base import AGREEMENT, MARGIN, MIN_COMPARED_SHARE, Bias, Reading, Search
from torchsamp.run.sizes import check_grid
from torchsamp.run.window import PROBED_REPLICAS, Draws, Window

BINS = 72  # along each CV, which is 5° of a torsion
SAMPLES_PER_BIN = 40  # in a window, so that F rises by some kT where the bins stay empty
RATE = 0.75  # of a window's correction; below 1, since it is noisy
MAX_WIDTH = 2.0  # of a bin, in standard deviations of its CV in the first well; wider ones would blur the wells
COARSE_PASSES = 6  # of smoothing, after which a histogram is compared over about a tenth of its range


class SeparateBias(Bias):
    """Attributes:
    shaving: the free energies that the biases follow.
    removed: (CVs, bins), what the tables take off them, in kT.
    seen: (CVs, bins), the samples of all earlier histograms.
    max_width: of each CV's bins.
    speed: the mean |∇ξ| of each CV, in coordinates of unit mass.
    """

    target: ClassVar[type[Target]] = SeparateTarget
    window_growth = 1.1  # so that the histograms come to rest
    agreement = 2 * AGREEMENT  # each correction moves the others' histograms, so that they settle no closer
    shaving: Shaving

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        check_grid(bins := self.settings.bins or BINS, 1)
        ranges, self.depth = np.array([ends or (0.0, 1.0) for ends in self.axes.ranges]), self.settings.explore_depth
        self.histograms = Histograms(ranges, self.axes.periodic, bins, self.ranks.device, self.ranks.sum)
        self.seen = np.zeros((len(ranges), bins))
        self.max_width, self.speed = np.full(len(ranges), np.inf), np.ones(len(ranges))
        self._use(Shaving(0 * self.seen))
        self.remove(0 * self.seen)
        self.watch_wells()
        self.clear_waits()

    @staticmethod
    def suits(cv: Prepared | None) -> bool:
        return cv is not None

    @staticmethod
    def cost(cv: Prepared) -> float:
        return 2 * cv.cost + 100 * cv.outputs

    @staticmethod
    def first_heat(stated: float | None, usual: float) -> float | None:
        """A ladder pays if its top is known: the barriers between the wells of many CVs are many and low."""
        return stated

    @staticmethod
    def made_up_tables(like: Tensor, beta: float, z: tuple[Array, ...], heights: Callable[[Array], Array]) -> Any:
        barrier = heights(np.indices(np.shape(z)).sum(0)) / (beta * len(z))
        return SeparateBiases.of(like, beta=beta, z=np.array(z), barrier=barrier, periodic=[False] * len(z))

    def place(self, window: Window, stride: float) -> None:
        target = window.target
        position = self.ranks.gather(window.point.position, target.cv.affordable(2, PROBED_REPLICAS)).to(self.like)
        gradients = (target.one_cv(position[:, : target.cv_dimension], axis)[1] for axis in range(target.cvs))
        self.speed = torch.stack([gradient.norm(dim=1).nanmean() for gradient in gradients]).cpu().double().numpy()
        self._regrid(self._first_ranges(window, self.extremes.new_tensor(stride * self.speed)))

    def observe(self, frames: Frames, measure: Callable[[Frames], Observation]) -> None:
        cv = frames.point.cv.reshape(len(frames.label), -1)
        self.histograms.add(cv, frames.log_weight, len(frames.steps))
        self._note_extremes(cv)

    def clear_histogram(self) -> None:
        self.seen = self.seen + self._counts()
        self.histograms.sums.zero_()

    def samples_to_fill(self, searching: bool = False) -> int:
        return SAMPLES_PER_BIN * self.histograms.bins

    def search(self) -> bool:
        self.remove(self.shaving.removed(self.depth, np.indices(self.seen.shape)[1]), self.depth)
        return False

    def close_search(self, last_chance: bool) -> Search:
        """It ends when no part of a CV is still being filled, even among the barriers, and no range still grows."""
        filled = self.histogram_error(MIN_INFORMATIVE_SHARE) < AGREEMENT + 1
        self._learn()
        self.steady_windows = self.steady_windows + 1 if not self._widen() and filled else 0
        self.search()
        return Search(self.steady_windows > 1)

    def end_search(self) -> tuple[str, ...]:
        """Spend the bins on the wells and on the tails that have weight."""
        short = (self.shaving.free_energy[:, [0, -1]].min(1) < self.depth) & (self.histograms.width >= self.max_width)
        listed, ranges = ", ".join(self.axes.names[axis] for axis in self.growing if short[axis]), []
        for fes, z, width in zip(self.surfaces, self.histograms.z, self.histograms.width, strict=True):
            height, (first, last) = fes.free_energy, np.sort(fes.wells.cells)[[0, -1]]
            low, high = z[height < height[first] + MAX_HEIGHT][0], z[height < height[last] + MAX_HEIGHT][-1]
            ranges.append([min(low, z[first]) - 1.5 * width, max(high, z[last]) + 1.5 * width])
        self._regrid(np.array(ranges))
        self.growing = []
        note = f"F along {listed} has a long tail, so warm-up looked for further wells only as far as its bins reach."
        return (note,) if listed else ()

    def learn(self, draws: Draws, in_equilibrium: bool) -> None:
        self._learn()

    def flatten(self, window: Window, draws: Draws | None) -> None:
        """Between the wells of each CV, at the level that the weights allow."""
        bins, shaving = np.arange(self.histograms.bins), self.shaving
        if draws and len(draws.log_bias) and self.share == 1:
            shaving = shaving.calibrated(self.removed, draws.log_bias)
        source = [
            0 * bins + t.wells.cells[0] if len(t.places) == 1 else t.without_walls(bins.copy()) for t in self.surfaces
        ]
        for axis, (cells, fes) in enumerate(zip(source, self.surfaces, strict=True)):
            # On a circle, F is followed only up to the highest pass, or where jumps cross those, to the highest well.
            top = fes.height[fes.wells.cells].max() if axis in self.axes.jumped else fes.wells.passes[0]
            if fes.grid.periodic[0] and (wall := fes.height > top + THERMAL).any():
                cells[wall] = np.where(wall, -1, fes.height).argmax()
        self.shaving = shaving.levelled(self.depth, np.array(source))
        self.remove(self.shaving.removed(self.depth, np.array(source)))

    def histogram_error(self, min_share: float = MIN_COMPARED_SHARE) -> float:
        felt, periodic = self.share * self.removed, self.histograms.periodic
        surplus, size = self.shaving.surplus(self._counts(), felt, periodic, COARSE_PASSES)
        return float(np.abs(surplus[size >= min_share * size.max(1, keepdims=True)]).max())

    def readings(self) -> list[Reading]:
        counts, weights = self.histograms.totals()
        readings = []
        for axis, found in enumerate(self.histograms.profiles(self.beta, self.settings.min_count or MIN_COUNT)):
            profile = self.axes.labelled(dataclasses.replace(found, count=found.count + np.ceil(self.seen[axis])), axis)
            log_weight = np.log(weights[axis, :-1].clip(1e-300) / counts[axis, :-1].clip(1))
            outside = float(weights[axis, -1] / (weights[axis].sum() or 1))
            readings.append(Reading(profile, Reconciled(profile, 0.0), counts[axis, :-1], log_weight, outside))
        return readings

    def report(self) -> list[Profile]:
        """The free energies that the biases follow, since the weights tell little while those change."""
        profiles = (
            dataclasses.replace(fes.profile, free_energy=np.where(seen > 0, curve / self.beta, np.nan), count=seen)
            for fes, curve, seen in zip(self.surfaces, self.shaving.free_energy, np.ceil(self.seen), strict=True)
        )
        return [self.axes.labelled(profile, axis) for axis, profile in enumerate(profiles)]

    def evidence(self, readings: list[Reading]) -> dict[str, Any]:
        return {
            "marginals": [each.profile for each in readings],
            "outside_range": max(each.outside for each in readings),
        }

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

    def _counts(self) -> Array:
        return self.histograms.totals()[0][:, :-1]

    def _learn(self) -> None:
        """Correct the free energies by the histograms."""
        rate = RATE / self.shaving.strictness  # CVs that move together all make the same correction
        self._use(self.shaving.update(self._counts(), self.share * self.removed, self.histograms.periodic, rate))
        self.clear_histogram()

    def remove(self, removed: Array, depth: float | None = None) -> None:
        """The span is that of all below `depth`, or else below its barriers, along the CV for which it is longest."""
        self.removed, bins = removed, self.histograms
        barrier = removed / self.beta
        self.tables = SeparateBiases.of(self.like, beta=self.beta, z=bins.z, barrier=barrier, periodic=bins.periodic)
        tops = np.array([max(depth or float(fes.barriers.max()), THERMAL) for fes in self.surfaces])
        self.span = float(np.nanmax((self.shaving.free_energy <= tops[:, None]).sum(1) * bins.width / self.speed))

    def _widen(self) -> bool:
        """Let the bins follow the replicas beyond each end at which F is still within the search. Whether any did."""
        negative_low, high = self.ranks.max(self.extremes).double().numpy()
        old, free_energy = self.histograms.ranges, self.shaving.free_energy
        if np.isinf(self.max_width).all():  # the first bins span the first well
            self.max_width = MAX_WIDTH * (high + negative_low) / 6
        margin = MARGIN * (high + negative_low)
        beyond = np.column_stack([-negative_low < old[:, 0], high > old[:, 1]])
        wanted = beyond & (free_energy[:, [0, -1]] < self.depth) & (self.histograms.width < self.max_width)[:, None]
        wanted &= np.isin(np.arange(len(old)), self.growing)[:, None]
        if wanted.any():
            self._regrid(np.where(wanted, np.column_stack([-negative_low - margin, high + margin]), old))
        return bool(wanted.any())

    def _use(self, shaving: Shaving) -> None:
        self.shaving = shaving
        curves = zip(self.histograms.z, shaving.free_energy, self.histograms.periods, strict=True)
        self.surfaces = [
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
