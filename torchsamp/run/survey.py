"""A run's bins: where they lie, and the terrain that they show."""

import dataclasses
from typing import Any

import numpy as np
import torch

from torchsamp.engine.chain import Chain
from torchsamp.engine.ranks import Ranks
from torchsamp.learning.estimator import Estimator
from torchsamp.learning.focus import narrower_range
from torchsamp.learning.histogram import Reconciled, reconcile
from torchsamp.learning.observation import Observation
from torchsamp.learning.terrain import Terrain
from torchsamp.learning.waits import Stalls, Waits
from torchsamp.learning.wells import Travels
from torchsamp.method.landscape import Landscape, Tuning
from torchsamp.records.profile import Array, Profile
from torchsamp.run.problem import Problem

#: The first grid is this much wider than the replicas' spread.
MARGIN = 1.25


class Survey:
    """Attributes:
    terrain: as last read, with σ² that of the run's masses.
    free_axes: the CVs whose range the run is to find. `growing` are those whose bins still follow the replicas.
    travels: between the wells of the terrain at the time of `watch_wells`.
        waits: of the replicas, since `clear_waits`.
    """

    def __init__(self, problem: Problem, chain: Chain, ranks: Ranks) -> None:
        self.chain, self.ranks, self.beta, self.units = chain, ranks, problem.beta, problem.units
        self.smooth = problem.target.cv.smooth
        self.free_axes = [axis for axis, ends in enumerate(problem.ranges) if not ends]
        self.growing = self.free_axes
        self.estimator = Estimator(
            [ends or (0.0, 1.0) for ends in problem.ranges],
            beta=problem.beta,
            bins=problem.bins,
            min_count=problem.min_count,
            periodic=problem.periodic,
            device=ranks.device,
        )
        self.estimator.reduce = ranks.sum
        #: The negative of each CV's least value so far, and its greatest.
        self.extremes = chain.point.cv.new_full((2, len(problem.ranges)), -torch.inf)
        self.read()
        self.travels = self._new_travels()
        self.clear_waits()

    def place_grid(self, stride: float) -> None:
        """Without a range from the user, start from that of the replicas now, who move by `stride` in a step."""
        cv, gradient = self.chain.point.cv.reshape(len(self.chain.point.cv), -1), self.chain.point.cv_gradient
        move = stride * gradient.norm(dim=-1).view_as(cv).mean(0)
        negative_low, high, move = self.ranks.max(torch.stack([-cv.amin(0), cv.amax(0), move])).double()
        for axis in self.free_axes:
            span = max(MARGIN * (high + negative_low)[axis], move[axis], 1e-4 * abs(high[axis]))
            lower = ((high - negative_low)[axis] - span) / 2
            self.estimator.grid = self.estimator.grid.with_axis(axis, lower, span / self.estimator.bins)
        self.read()

    def observe(self) -> Observation:
        observation = self.chain.observe()
        self.estimator.add(observation)
        if self.growing:
            low, high = self.chain.point.cv.reshape(len(observation.used), -1).aminmax(dim=0)
            self.extremes = torch.maximum(self.extremes, torch.stack([-low, high]))
        return observation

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
        found = {axis: narrower_range(self.terrain, axis, well, least_gain) for axis in self.free_axes}
        ranges = {axis: ends for axis, ends in found.items() if ends}
        for axis, (low, high) in ranges.items():
            self.estimator.grid = self.estimator.grid.with_axis(axis, low, (high - low) / self.estimator.bins)
            self.estimator.sums.zero_()
        self.growing = [axis for axis in self.growing if axis not in ranges]
        return bool(ranges)

    def read(self, in_equilibrium: bool = False, min_count: int | None = None) -> None:
        self.grow_grid()
        self.terrain = self.latest(in_equilibrium, min_count)

    def latest(self, in_equilibrium: bool, min_count: int | None = None) -> Terrain:
        """What the bins show now. The histogram has a say only if the replicas were `in_equilibrium`."""
        profile = self.estimator.profile(errors=False, inertial=True, min_count=min_count)
        return Terrain(self.reconciled(profile).profile if in_equilibrium else profile, self.beta)

    def report(self) -> Profile:
        """The profile that the user sees, with F by the mean force."""
        profile = self.estimator.profile()
        profile = dataclasses.replace(profile, unit=self.units["energy"], z_unit=self.units["cv"])
        if not self.smooth:  # it needs the CV's Laplacian
            profile = dataclasses.replace(profile, drift=None)  # type: ignore[arg-type]
        return profile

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
        profile = self.terrain.profile
        self.terrain = Terrain(dataclasses.replace(profile, sigma2=profile.sigma2 * np.squeeze(speed2)), self.beta)

    def log_weight(self) -> Array:
        """β times the bias that the replicas feel, at the bins' centres."""
        return self.tabulated(Landscape.log_weight, self.chain.tuning)

    def tabulated(self, function: Any, tuning: Tuning) -> Array:
        """`function(landscape, cv, tuning)` at the bins' centres, for the first replica's tuning."""
        grid = self.estimator.grid
        z = torch.tensor(grid.centres).squeeze(1).to(self.chain.lengths)
        values = function(self.chain.landscape, z, Tuning(*(part[:1] for part in tuning)))  # type: ignore[index]
        return values.cpu().double().numpy().reshape(grid.shape)

    def watch_wells(self) -> None:
        self.travels = self._new_travels()

    def follow(self) -> torch.Tensor:
        """The well in whose basin each replica is."""
        return self.travels.follow(
            self.chain.point.cv.to(self.ranks.device), self.chain.moving_label.to(self.ranks.device)
        )

    def clear_waits(self) -> None:
        self.waits = Waits(self.estimator.grid.size, self.ranks.device)

    def count_waits(self, weight: torch.Tensor) -> None:
        wait, weight, cv = (
            part.to(self.ranks.device).double() for part in (self.chain.batch.tally.wait, weight, self.chain.point.cv)
        )
        self.waits.add(wait, weight, self.travels.grid.locate(cv)[0])

    def stalls(self, min_wait: float) -> Stalls:
        return self.waits.stalls(min_wait, self.travels.grid.centres, self.ranks)

    def state_dict(self) -> dict[str, Any]:
        return {
            "estimator": self.estimator.state_dict(),
            "extremes": self.ranks.max(self.extremes),
            "growing": self.growing,
            "terrain": self.terrain.profile.state_dict(),
            "travels": self.travels.state_dict(self.ranks),
            "waits": self.waits.state_dict(self.ranks),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.extremes = saved["extremes"].to(self.extremes.device)
        self.growing = saved.get("growing", self.growing)
        self.estimator.load_state_dict(saved["estimator"])
        if self.ranks.rank:  # the saved sums are those of all ranks, and count once
            self.estimator.sums.zero_()
        self.terrain = Terrain(Profile.from_state_dict(saved["terrain"]), self.beta)
        self.watch_wells()
        if "travels" in saved:
            self.travels = Travels.from_state_dict(saved["travels"], self.ranks, self.ranks.device)
        if "waits" in saved:
            self.waits.load_state_dict(saved["waits"], self.ranks)

    def _new_travels(self) -> Travels:
        terrain, replicas = self.terrain, len(self.chain.point.cv)
        return Travels(
            terrain.grid, terrain.places, terrain.wells.basin, terrain.wells.core, replicas, self.ranks.device
        )
