"""What a run asks of its bias, and what all kinds share: the wells, and the replicas' ways between those.

A *surface* is a free energy with its wells. One to three CVs have one surface together, and more have one each.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsamp.engine.frames import Frames
from torchsamp.engine.ranks import Ranks
from torchsamp.errors import InputError
from torchsamp.intake.prepared import Prepared
from torchsamp.learning.histogram import Reconciled
from torchsamp.learning.memory import relaxations_of_wells
from torchsamp.learning.observation import Observation
from torchsamp.learning.surface import FreeEnergySurface
from torchsamp.learning.waits import Stalls, Waits
from torchsamp.learning.wells import WellTracker
from torchsamp.method.landscape import Tuning
from torchsamp.method.target import Target
from torchsamp.records.profile import MAX_GRID_CVS, Array, Profile
from torchsamp.records.settings import Settings
from torchsamp.report.statistics import Estimate
from torchsamp.run.axes import Axes
from torchsamp.run.presets import PLAIN, asks_for_diffusion_factor
from torchsamp.run.window import Draws, Window

MARGIN = 0.1  # of the replicas' range, by which new bins reach beyond them at either end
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


class Search(NamedTuple):
    """How the search for wells stands after a window."""

    ended: bool = False
    again: bool = False  #: whether it begins anew on other bins, with the replicas where they began
    unconfined: bool = False
    notes: tuple[str, ...] = ()


class Bias(ABC):
    """It owns its bins, its tables and its rule of learning. It is shown the replicas, and never touches them.

    Attributes:
        surfaces: as last read.
        tables, span: what a step is to use, and the arc length of all that this flattens.
        share: of the tables, which the replicas feel at present.
        free_axes: the CVs whose range the run is to find. `growing` are those whose bins still follow the replicas.
        trackers: of each surface, between its wells at the time of `watch_wells`.
        waits: of the replicas, since `clear_waits`.
    """

    target: ClassVar[type[Target]]  #: which evaluates the CVs as its force needs them
    observation: ClassVar[Callable[..., Observation] | None] = None  #: what a kernel is to measure for the bins
    fixed: ClassVar[dict[str, float]] = PLAIN | {"cap": 1.0}  #: the sampler's parameters that it leaves no choice of
    scores_tuning: ClassVar[bool] = False  #: whether the transitions between two of its wells can judge parameters
    guides: ClassVar[bool] = True  #: whether it follows any motion; otherwise a ladder must be seen to mix them all
    searches: ClassVar[bool] = True  #: whether warm-up first looks for its wells
    window_growth: ClassVar[float] = 1.0  #: of each window of the search over the last
    refining_growth: ClassVar[float] = 2.0  #: the same while it is refined
    #: The transitions of the mean replica that end its warm-up, if they are too dear to wait for an equilibrium.
    round_trips: ClassVar[float | None] = None
    first_transitions: ClassVar[float] = 8.0  #: of each, before the errors of a run with a precision are first read
    folds: ClassVar[bool] = False  #: whether its wells are the states of a protein
    agreement: ClassVar[float] = AGREEMENT

    surfaces: list[FreeEnergySurface]
    tables: Any
    span = share = 0.0

    def __init__(self, axes: Axes, settings: Settings, beta: float, like: Tensor, ranks: Ranks) -> None:
        self.axes, self.settings, self.beta, self.like, self.ranks = axes, settings, beta, like, ranks
        self.growing = self.free_axes = [axis for axis, ends in enumerate(axes.ranges) if not ends]
        self.steady_windows = 0  # of the search, in a row
        #: The negative of each CV's least value so far, and its greatest.
        self.extremes = like.new_full((2, len(axes.ranges)), -torch.inf)

    # Before there is one.

    @staticmethod
    @abstractmethod
    def suits(cv: Prepared | None) -> bool: ...

    @staticmethod
    @abstractmethod
    def cost(cv: Prepared) -> float:
        """The counted operations that it adds to a step, with those of the CVs."""

    @staticmethod
    def first_heat(stated: float | None, usual: float) -> float | None:
        """The top of the ladder that pays beside it from the start, if any, given the top that the potential states."""
        return None

    @staticmethod
    @abstractmethod
    def made_up_tables(like: Tensor, beta: float, z: tuple[Array, ...], heights: Callable[[Array], Array]) -> Any:
        """For the check of its kernels: on these points of each CV, with so many kT as a function of an index."""

    @classmethod
    def check(cls, settings: Settings) -> None:
        """Refuse settings that it cannot follow."""
        if (
            asks_for_diffusion_factor(settings)
            or settings.keep_learning
            or settings.diffusion not in ("adaptive", "constant")
        ):
            raise InputError(
                f"alpha, balance, preset, keep_learning and a table as diffusion need 1 to {MAX_GRID_CVS} CVs on one "
                "grid, which this run lacks. Leave them out, or name each CV with cv= (--cv)."
            )

    # The bins.

    @property
    def fes(self) -> FreeEnergySurface:
        """The first, which has the upper state."""
        return self.surfaces[0]

    @abstractmethod
    def place(self, window: Window, stride: float) -> None:
        """Without a range from the user, start from that of the replicas, who move by `stride` in a step."""

    @abstractmethod
    def observe(self, frames: Frames, measure: Callable[[Frames], Observation]) -> None:
        """Bin some frames, without waiting for the device. `measure` runs the kernel of the `observation`."""

    def grow(self) -> None:
        """Let the bins follow the replicas, if that can be done at any time."""
        return

    def fade(self) -> None:
        """Let new samples soon replace what the bins have kept of earlier windows."""
        return

    @abstractmethod
    def clear_histogram(self) -> None: ...

    @abstractmethod
    def samples_to_fill(self, searching: bool = False) -> int: ...

    # The search for wells, in which the tables fill all that is known of F, up to `explore_depth`.

    @abstractmethod
    def search(self) -> bool:
        """Follow the bins within a window, and say whether that is to end at once."""

    @abstractmethod
    def close_search(self, last_chance: bool) -> Search: ...

    def end_search(self) -> tuple[str, ...]:
        """With any notes."""
        return ()

    # Refining, in which the tables flatten the ways between the wells.

    @abstractmethod
    def learn(self, draws: Draws, in_equilibrium: bool) -> None:
        """From a window of fixed tables."""

    @abstractmethod
    def flatten(self, window: Window, draws: Draws | None) -> None:
        """Make the tables that are best now, after a window with these `draws` or at the start."""

    @abstractmethod
    def histogram_error(self) -> float:
        """By how much the logarithm of the histogram differs from what F and the tables foretell, at most."""

    def histogram_agrees(self, transitions: float) -> bool:
        """`transitions` are those of all replicas since it was cleared, which set its noise."""
        return self.histogram_error() < self.agreement + min(4 / np.sqrt(1 + transitions), 1)

    @property
    def softens_wells(self) -> bool:
        """Whether the whole of it takes the wells' stiffness away, so that the masses are to be learned again."""
        return False

    def change_masses(self, window: Window, lengths: Tensor) -> None:
        return

    def end_refining(self, cut_short: bool, in_equilibrium: bool) -> bool:
        """Whether production's tables will be other than those that the replicas last moved under."""
        return False

    # Production.

    def use_stored(self, stored: Profile, cv: Tensor) -> None:
        """Let production follow this table. `check` refuses one where it cannot."""
        raise NotImplementedError

    def produce(self, searching: bool = False) -> None:
        """Make production's tables. While `searching`, the diffusion may follow what seem to be the walls of F."""
        return

    def relearn(self) -> None:
        """Let the diffusion follow the bins. `check` refuses that where it cannot."""
        raise NotImplementedError

    def kappa(self, alpha: ArrayLike, dimension: int) -> Any:
        return 1.0

    def highest_barrier(self) -> float:
        """In kT, of the F that production follows."""
        return float(self.fes.barriers.max())

    def states(self) -> Any:
        """The `States` that stand in for a reference CV, if its wells are not told apart by its first CV alone."""
        return ()

    def diffusion_factor(self, tuning: Tuning) -> Array:
        """At the points of the first profile. It is asked only if `fixed` allows one."""
        raise NotImplementedError

    @abstractmethod
    def readings(self) -> list[Reading]: ...

    @abstractmethod
    def report(self) -> list[Profile]:
        """What the user sees of each surface before production."""

    @abstractmethod
    def evidence(self, readings: list[Reading]) -> dict[str, Any]:
        """Its fields of the `Evidence`."""

    def estimates(self, start: Array) -> dict[str, Estimate]:
        """What it measures itself. `start` has the reference CV of each replica when production began."""
        return {}

    def mark(self) -> None:
        """Production has doubled its length again."""
        return

    # The wells.

    def on_surfaces(self, cv: Tensor) -> list[Tensor]:
        """Each surface's CVs, in float64."""
        return list(cv.to(self.ranks.device).double().reshape(len(cv), len(self.surfaces), -1).unbind(1))

    def watch_wells(self) -> None:
        replicas, device = self.ranks.own.stop - self.ranks.own.start, self.ranks.device
        self.trackers = [
            WellTracker(fes.grid, fes.places, fes.wells.basin, fes.wells.core, replicas, device)
            for fes in self.surfaces
        ]

    @property
    def wells(self) -> int:
        return sum(tracker.count for tracker in self.trackers)

    def follow(self, frames: Frames) -> list[Tensor]:
        """On each surface, the well in whose basin each sample is."""
        label, cvs = frames.split(frames.label).to(self.ranks.device).long(), self.on_surfaces(frames.point.cv)
        return [tracker.follow(cv, label) for tracker, cv in zip(self.trackers, cvs, strict=True)]

    def basins(self, cv: Tensor) -> list[Tensor]:
        """The same without counting any hop."""
        return [tracker.basin_of(part) for tracker, part in zip(self.trackers, self.on_surfaces(cv), strict=True)]

    def indicators(self, basins: list[Tensor]) -> Tensor:
        """(samples, wells)."""
        numbers = (torch.arange(tracker.count, device=self.ranks.device) for tracker in self.trackers)
        return torch.cat([basin[:, None] == each for basin, each in zip(basins, numbers, strict=True)], 1).double()

    def relaxations(self) -> float:
        """Of the slowest exchange between wells, since `watch_wells`."""
        return min(relaxations_of_wells(each.hops.matrix(self.ranks), self.ranks.replicas) for each in self.trackers)

    def free_energy_at(self, cv: Tensor) -> Tensor:
        """βF, as a mean over the surfaces."""
        pairs = zip(self.surfaces, self.on_surfaces(cv), strict=True)
        return torch.stack([z.new_tensor(fes.free_energy.ravel())[fes.grid.locate(z)[0]] for fes, z in pairs]).mean(0)

    def log_weight_at(self, cv: Tensor) -> Tensor:
        """β times the bias that the replicas feel."""
        return self.tables.log_weight(cv, Tuning.of(self.like[:1], step_size=1, bias=self.share))

    def residuals(self, frames: Frames, measure: Callable[[Frames], Observation]) -> list[Tensor]:
        """Features of each sample whose mean is 0 at any value of the CVs, unless those miss a motion."""
        return []

    def clear_waits(self) -> None:
        self.waits = Waits(self.fes.grid.size, self.ranks.device)

    def count_waits(self, frames: Frames, counted: Tensor | float = 1.0) -> None:
        wait, weight = (x.to(self.ranks.device).double() for x in (frames.wait, frames.log_weight.exp() * counted))
        self.waits.add(wait, weight, self.trackers[0].grid.locate(self.on_surfaces(frames.point.cv)[0])[0])

    def stalls(self, min_wait: float) -> Stalls:
        return self.waits.stalls(min_wait, self.trackers[0].grid.centres, self.ranks)

    def state_dict(self) -> dict[str, Any]:
        """Without the tables, which the chain's has."""
        return {
            "extremes": self.ranks.max(self.extremes),
            "growing": self.growing,
            "steady_windows": self.steady_windows,
            "trackers": [tracker.state_dict(self.ranks) for tracker in self.trackers],
            "waits": self.waits.state_dict(self.ranks),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Call it once the `surfaces` are loaded."""
        self.extremes = saved["extremes"].to(self.extremes.device)
        self.growing, self.steady_windows = saved.get("growing", self.growing), saved["steady_windows"]
        self.watch_wells()
        if "trackers" in saved:
            self.trackers = [
                WellTracker.from_state_dict(each, self.ranks, self.ranks.device) for each in saved["trackers"]
            ]
        if "waits" in saved:
            self.waits.load_state_dict(saved["waits"], self.ranks)

    def _first_ranges(self, window: Window, move: Tensor) -> Array:
        """(CVs, 2), about the replicas as they are, and at least as wide as each CV's `move` in a step."""
        cv = window.point.cv.reshape(len(window.point.cv), -1)
        negative_low, high, move_ = self.ranks.max(torch.stack([-cv.amin(0), cv.amax(0), move])).double().numpy()
        span = np.maximum.reduce([(1 + 2 * MARGIN) * (high + negative_low), move_, 1e-4 * np.abs(high)])
        return (high - negative_low)[:, None] / 2 + np.outer(span, [-0.5, 0.5])

    def _note_extremes(self, cv: Tensor, counted: Tensor | None = None) -> None:
        if self.growing:
            both = torch.stack([-cv, cv]).view(2, len(cv), -1)
            both = both if counted is None else torch.where(counted[:, None], both, -torch.inf)
            self.extremes = torch.maximum(self.extremes, both.amax(1))
