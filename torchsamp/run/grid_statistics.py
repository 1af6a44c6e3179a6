"""The bins of a run whose one to three CVs share a grid: where they lie, and the surface that they show."""

import dataclasses
from typing import Any

import numpy as np
import torch

from torchsamp.engine.chain import Chain
from torchsamp.engine.frames import Frames
from torchsamp.learning.estimator import Estimator
from torchsamp.learning.focus import narrower_range
from torchsamp.learning.grid import resampled
from torchsamp.learning.histogram import Reconciled, coarse_reach, reconcile, surplus
from torchsamp.learning.surface import FreeEnergySurface
from torchsamp.method.landscape import Landscape, Tuning
from torchsamp.records.profile import Array, Profile
from torchsamp.run.bin_statistics import MIN_COLD_SHARE, MIN_COMPARED_SHARE, BinStatistics, Reading
from torchsamp.run.problem import Problem


class GridStatistics(BinStatistics):
    """Its free-energy surface has the σ² of the run's masses."""

    def __init__(self, problem: Problem, chain: Chain) -> None:
        super().__init__(problem, chain)
        self.smooth = problem.target.cv.smooth
        self.estimator = Estimator(
            [ends or (0.0, 1.0) for ends in problem.ranges],
            beta=problem.beta,
            bins=problem.bins,
            min_count=problem.min_count,
            periodic=problem.periodic,
            device=self.ranks.device,
        )
        self.estimator.reduce = self.ranks.sum
        self.read()
        self.watch_wells()
        self.clear_waits()

    @property
    def samples_to_fill(self) -> int:
        return self.estimator.grid.size * self.estimator.min_count

    def place_grid(self, stride: float) -> None:
        speeds = self.chain.point.cv_gradient.norm(dim=-1).view(len(self.chain.point.cv), -1).mean(0)
        ranges = self._first_ranges(stride * speeds)
        for axis in self.free_axes:
            low, high = ranges[axis]
            self.estimator.grid = self.estimator.grid.with_axis(axis, low, (high - low) / self.estimator.bins)
        self.read()

    def observe(self, frames: Frames) -> None:
        observation = self.chain.observe(frames)
        self.estimator.add(observation, len(frames.steps))
        self._note_extremes(frames.point.cv, observation.used > MIN_COLD_SHARE if self.chain.ladder else None)

    def fade(self) -> None:
        self.estimator.fade()

    def clear_histogram(self) -> None:
        self.estimator.clear_histogram()

    def landscape(self, removed: Any) -> Landscape:
        grid, barrier = self.fes.grid, removed / self.beta
        return Landscape.of(self.chain.lengths, beta=self.beta, z=self.fes.z, periodic=grid.periodic, barrier=barrier)

    def grow_grid(self) -> None:
        if self.growing:
            negative_low, high = self.ranks.max(self.extremes).tolist()
            for axis in self.growing:
                if np.isfinite(high[axis]):
                    self.estimator.cover(-negative_low[axis], high[axis], axis)

    def focus(self, well: float, least_gain: float) -> bool:
        """If the bins have grown too wide for the wells, start again from empty ones, on a narrow range that stays.

        The arguments are those of `narrower_range`.
        """
        found = {axis: narrower_range(self.fes, axis, well, least_gain) for axis in self.free_axes}
        ranges = {axis: ends for axis, ends in found.items() if ends}
        for axis, (low, high) in ranges.items():
            self.estimator.grid = self.estimator.grid.with_axis(axis, low, (high - low) / self.estimator.bins)
            self.estimator.sums.zero_()
        self.growing = [axis for axis in self.growing if axis not in ranges]
        return bool(ranges)

    def read(self, in_equilibrium: bool = False, min_count: int | None = None) -> None:
        self.grow_grid()
        self.all_fes = [self.latest(in_equilibrium, min_count)]

    def latest(self, in_equilibrium: bool, min_count: int | None = None) -> FreeEnergySurface:
        """What the bins show now. The histogram has a say only if the replicas were `in_equilibrium`."""
        profile = self.estimator.profile(errors=False, inertial=True, min_count=min_count)
        return FreeEnergySurface(self.reconciled(profile).profile if in_equilibrium else profile, self.beta)

    def report(self) -> list[Profile]:
        profile = self.labelled(self.estimator.profile())
        if not self.smooth:  # it needs the CV's Laplacian
            profile = dataclasses.replace(profile, drift=None)  # type: ignore[arg-type]
        return [profile]

    def readings(self) -> list[Reading]:
        (profile,), estimator = self.report(), self.estimator
        return [
            Reading(profile, self.reconciled(profile), estimator.visits(), self.log_weight(), estimator.share_outside())
        ]

    def histogram_error(self) -> float:
        fes, grid, visits = self.fes, self.estimator.grid, self.estimator.visits()
        known = resampled(1.0 * fes.known, fes.profile, grid.axes) > 0.5
        if visits[known].sum() <= 0.5 * visits.sum():
            return np.inf
        energy = np.where(known, resampled(fes.free_energy, fes.profile, grid.axes) + self.log_weight(), np.nan)
        ratio, count = surplus(grid, visits, energy, coarse_reach(grid))
        return float(np.abs(ratio[count > MIN_COMPARED_SHARE * count.max()]).max(initial=0))

    def reconciled(self, profile: Profile) -> Reconciled:
        return reconcile(self.estimator, profile, self.log_weight(), always=not self.smooth)

    def change_masses(self, lengths: torch.Tensor) -> None:
        """The sums depend on the masses. They start again, but for a rough trace where no replica comes back."""
        sums = []
        for masses in (self.chain.lengths, lengths):
            self.chain.set_lengths(masses)
            seen = self.chain.observe()
            sums.append(self.ranks.sum(torch.column_stack([seen.norm, seen.speed2]).sum(0)))
        norm, *speed2 = (sums[1] / sums[0]).nan_to_num(1).tolist()
        self.estimator.fade()
        self.estimator.rescale(norm, speed2)
        profile = self.fes.profile
        self.all_fes = [
            FreeEnergySurface(dataclasses.replace(profile, sigma2=profile.sigma2 * np.squeeze(speed2)), self.beta)
        ]

    def log_weight(self) -> Array:
        """β times the bias that the replicas feel, at the bins' centres."""
        return self.tabulated(Landscape.log_weight, self.chain.tuning)

    def tabulated(self, function: Any, tuning: Tuning) -> Array:
        """`function(landscape, cv, tuning)` at the bins' centres, for the first replica's tuning."""
        grid = self.estimator.grid
        z = torch.tensor(grid.centres).squeeze(1).to(self.chain.lengths)
        values = function(self.chain.landscape, z, Tuning(*(part[:1] for part in tuning)))  # type: ignore[index]
        return values.cpu().double().numpy().reshape(grid.shape)

    def state_dict(self) -> dict[str, Any]:
        own = {"estimator": self.estimator.state_dict(), "fes": self.fes.profile.state_dict()}
        return super().state_dict() | own

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.estimator.load_state_dict(saved["estimator"])
        if self.ranks.rank:  # the saved sums are those of all ranks, and count once
            self.estimator.sums.zero_()
        self.all_fes = [FreeEnergySurface(Profile.from_state_dict(saved["fes"]), self.beta)]
        super().load_state_dict(saved)
