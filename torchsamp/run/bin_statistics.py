"""What all kinds of bins have in common: the wells that they show, and the replicas' ways between those.

A *surface* is a free energy with its wells. One to three CVs have one surface together, and more have one each.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.chain import Chain
from torchsamp.engine.frames import Frames
from torchsamp.learning.histogram import Reconciled
from torchsamp.learning.memory import relaxations_of_wells
from torchsamp.learning.surface import FreeEnergySurface
from torchsamp.learning.waits import Stalls, Waits
from torchsamp.learning.wells import WellTracker
from torchsamp.records.profile import Array, Profile
from torchsamp.run.problem import Problem

FIRST_MARGIN = 1.25  # the first bins reach this many times as far as the replicas do
MIN_COLD_SHARE = 1e-3  # a sample that is less likely at the true temperature does not widen the bins
#: A histogram agrees with the bias if it is nowhere off by more than this, in its logarithm and beyond its noise,
AGREEMENT = 0.5
#: among the places that hold at least this share of the fullest.
MIN_COMPARED_SHARE = 0.1


class Reading(NamedTuple):
    """What the bins know of one surface."""

    profile: Profile  #: with F by the mean force, where there is one
    reconciled: Reconciled  #: with the histogram
    visits: Array  #: since the histogram was last cleared
    log_weight: Array  #: that takes the bias out of each bin
    outside: float  #: the share of the weight beyond the bins


class BinStatistics(ABC):
    """Attributes:
    all_fes: of each surface, as last read.
    free_axes: the CVs whose range the run is to find. `growing` are those whose bins still follow the replicas.
    trackers: of each surface, between its wells at the time of `watch_wells`.
    waits: of the replicas, since `clear_waits`.
    """

    all_fes: list[FreeEnergySurface]

    def __init__(self, problem: Problem, chain: Chain) -> None:
        self.chain, self.ranks, self.beta, self.labelled = chain, chain.ranks, problem.beta, problem.labelled
        self.free_axes = [axis for axis, ends in enumerate(problem.ranges) if not ends]
        self.growing = self.free_axes
        #: The negative of each CV's least value so far, and its greatest.
        self.extremes = chain.point.cv.new_full((2, len(problem.ranges)), -torch.inf)

    @property
    def fes(self) -> FreeEnergySurface:
        """The first, which has the upper state."""
        return self.all_fes[0]

    @property
    @abstractmethod
    def samples_to_fill(self) -> int: ...

    @abstractmethod
    def place_grid(self, stride: float) -> None:
        """Without a range from the user, start from that of the replicas now, who move by `stride` in a step."""

    @abstractmethod
    def observe(self, frames: Frames) -> None: ...

    @abstractmethod
    def clear_histogram(self) -> None: ...

    @abstractmethod
    def landscape(self, removed: Any) -> Any:
        """The tables of a bias that takes so many kT off F in each bin."""

    @abstractmethod
    def readings(self) -> list[Reading]: ...

    @abstractmethod
    def report(self) -> list[Profile]:
        """What the user sees of each surface before production."""

    @abstractmethod
    def histogram_error(self) -> float:
        """By how much the logarithm of the histogram differs from what F and the bias foretell, at most."""

    def grow_grid(self) -> None:
        """Let the bins follow the replicas, if that can be done at any time."""
        return

    def fade(self) -> None:
        """Let new samples soon replace what the bins have of the mean force."""
        return

    def histogram_agrees(self, transitions: float) -> bool:
        """`transitions` are those of all replicas since it was cleared, which set its noise."""
        return self.histogram_error() < AGREEMENT + min(4 / np.sqrt(1 + transitions), 1)

    def on_surfaces(self, cv: Tensor) -> list[Tensor]:
        """Each surface's CVs, in float64."""
        return list(cv.to(self.ranks.device).double().reshape(len(cv), len(self.all_fes), -1).unbind(1))

    def watch_wells(self) -> None:
        replicas, device = len(self.chain.point.cv), self.ranks.device
        self.trackers = [
            WellTracker(fes.grid, fes.places, fes.wells.basin, fes.wells.core, replicas, device) for fes in self.all_fes
        ]

    def follow(self, frames: Frames) -> list[Tensor]:
        """On each surface, the well in whose basin each sample is."""
        label, cvs = frames.split(frames.label).to(self.ranks.device).long(), self.on_surfaces(frames.point.cv)
        return [tracker.follow(cv, label) for tracker, cv in zip(self.trackers, cvs, strict=True)]

    def basins(self, cv: Tensor) -> list[Tensor]:
        """The same without counting any hop."""
        return [tracker.basin_of(part) for tracker, part in zip(self.trackers, self.on_surfaces(cv), strict=True)]

    def relaxations(self) -> float:
        """Of the slowest exchange between wells, since `watch_wells`."""
        return min(relaxations_of_wells(each.hops.matrix(self.ranks), self.ranks.replicas) for each in self.trackers)

    def clear_waits(self) -> None:
        self.waits = Waits(self.fes.grid.size, self.ranks.device)

    def count_waits(self, frames: Frames, counted: Tensor | float = 1.0) -> None:
        wait, weight = (x.to(self.ranks.device).double() for x in (frames.wait, frames.log_weight.exp() * counted))
        self.waits.add(wait, weight, self.trackers[0].grid.locate(self.on_surfaces(frames.point.cv)[0])[0])

    def stalls(self, min_wait: float) -> Stalls:
        return self.waits.stalls(min_wait, self.trackers[0].grid.centres, self.ranks)

    def state_dict(self) -> dict[str, Any]:
        return {
            "extremes": self.ranks.max(self.extremes),
            "growing": self.growing,
            "trackers": [tracker.state_dict(self.ranks) for tracker in self.trackers],
            "waits": self.waits.state_dict(self.ranks),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Call it once the `all_fes` are loaded."""
        self.extremes = saved["extremes"].to(self.extremes.device)
        self.growing = saved.get("growing", self.growing)
        self.watch_wells()
        if "trackers" in saved:
            self.trackers = [
                WellTracker.from_state_dict(each, self.ranks, self.ranks.device) for each in saved["trackers"]
            ]
        if "waits" in saved:
            self.waits.load_state_dict(saved["waits"], self.ranks)

    def _first_ranges(self, move: Tensor) -> Array:
        """(CVs, 2), about the replicas as they are, and at least as wide as each CV's `move` in a step."""
        cv = self.chain.point.cv.reshape(len(self.chain.point.cv), -1)
        negative_low, high, move_ = self.ranks.max(torch.stack([-cv.amin(0), cv.amax(0), move])).double().numpy()
        span = np.maximum.reduce([FIRST_MARGIN * (high + negative_low), move_, 1e-4 * np.abs(high)])
        return (high - negative_low)[:, None] / 2 + np.outer(span, [-0.5, 0.5])

    def _note_extremes(self, cv: Tensor, counted: Tensor | None = None) -> None:
        if self.growing:
            both = torch.stack([-cv, cv]).view(2, len(cv), -1)
            both = both if counted is None else torch.where(counted[:, None], both, -torch.inf)
            self.extremes = torch.maximum(self.extremes, both.amax(1))
