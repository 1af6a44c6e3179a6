"""All that the checks may look at, as plain data. The defaults are those of a run with nothing amiss."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torchsamp.learning.waits import Stalls
from torchsamp.records.profile import Profile
from torchsamp.records.settings import Settings
from torchsamp.report.statistics import Estimate
from torchsamp.report.text import place_text


class State(NamedTuple):
    """A well or the upper state."""

    name: str  #: of its probability among the estimates
    entries: float  #: how often a replica came into it
    expected: float  #: its probability according to the mean force, or 0 if that cannot tell
    occupancy: float  #: the share of the replicas that it should hold under the bias, or 0 likewise
    place: Sequence[float] = ()  #: of a well, along the CVs
    undercount: float = 1.0  #: the true entries for each one that was seen
    surface: int = 0  #: the number of its CV, where many have wells of their own


class HiddenMotion(NamedTuple):
    """What the heated copies of the cross-check showed."""

    copies: int  #: that stayed different from the rest
    shifts: Mapping[str, float]  #: of their means
    coordinate: str  #: the descriptor that tells them apart best, in the command line's words, or ""
    command: str  #: the one that would learn this motion
    between_cvs: bool = False  #: whether the `coordinate` names a combination of two CVs instead


class Rounding(NamedTuple):
    """In kT."""

    energy: float = 0.0  #: the error of V
    position: float = 0.0  #: what the last digit of a coordinate is worth
    single_precision: bool = False


@dataclass(frozen=True)
class Evidence:
    estimates: Mapping[str, Estimate]  #: a periodic quantity is there as its cosine and its sine
    replicas: int
    steps: int
    settings: Settings = field(default_factory=Settings)
    beta: float = 1.0
    bias: float = 0.0  #: that production ran with
    tuning: Mapping[str, float] = field(default_factory=dict)
    owners: Mapping[str, str] = field(default_factory=dict)  #: the periodic quantity of each cosine and sine

    cv_names: Mapping[str, str] = field(default_factory=dict)  #: by their keys among the estimates
    cv_units: Sequence[str | None] = ()
    upper_state: State | None = None
    wells: Sequence[State] = ()
    cv_gap: float = 0.0  #: between the transition sets, if they are those of the first CV

    acceptance: float = 1.0
    failed_solves: float = 0.0  #: as a share of all proposals
    non_finite: float = 0.0  #: likewise
    longest_wait: int = 0
    stalls: Stalls = field(default_factory=Stalls)
    trapped: Sequence[int] = ()  #: the replicas that had a wait of `stalls.min_wait` or more
    factor_at_stalls: float = 1.0  #: the diffusion factor at `stalls.place`, over that where F is least
    shortest_step: float = 1.0  #: as a share of the step size

    profile: Profile | None = None  #: F by the mean force, where the CVs share a grid
    marginals: Sequence[Profile] = ()  #: F along each, where they are more
    outside_range: float = 0.0
    long_tail: bool = False  #: of F
    smooth_cv: bool = True
    force_mismatch: float = 0.0  #: by how many kT the histogram contradicts the mean force, or 0
    jumps: bool = False  #: whether V was then found to jump, or to end at a wall
    seams: Mapping[int, tuple[float, float]] = field(default_factory=dict)  #: the values between which a CV jumps
    rounding: Rounding = field(default_factory=Rounding)

    bounded: Sequence[int] = ()  #: the CVs whose unvisited arcs a ring forbids, or a clash, since jumps have tried them
    #: The common rows, each with the error of its −ln p and the least that this can get.
    conformers: Sequence[tuple[int, float, float]] = ()
    solvation: str = ""  #: the name of its estimate, in a run that answers for nothing else
    searched: bool = True  #: whether the search for wells came to its end, or F is known up to `explore_depth`
    unconfined: bool = False
    cut_short: Sequence[str] = ()  #: the stages of warm-up that ended without their evidence
    cross_check: str = "agreed"
    in_first_fold: int | None = None  #: the replicas that production saw in the fold which a melted protein began with
    folds: Sequence[tuple[float, float, float]] = ()  #: each one's probability, and its effective replicas and frames
    hidden_motion: HiddenMotion | None = None

    @property
    def states(self) -> list[State]:
        return [*filter(None, [self.upper_state]), *(() if self.solvation else self.wells)]

    def listed(self, names: Iterable[str]) -> str:
        """The names, as the user knows them."""
        keys = (self.owners.get(name, name) for name in names)
        return ", ".join(dict.fromkeys(self.cv_names.get(key, key) for key in keys))

    def cv_name(self, axis: int) -> str:
        key = f"cv{axis + 1}" if axis else "cv"
        if self.cv_names.get(key, key) != key:
            return self.cv_names[key]
        return f"CV {axis + 1}" if self.marginals or (self.profile and len(self.profile.shape) > 1) else "the CV"

    def well_name(self, well: State) -> str:
        place = place_text(well.place, self.cv_units[well.surface :])
        return f"{self.cv_name(well.surface)} near {place}" if self.marginals else f"the well at {place}"

    def siblings(self, state: State) -> int:
        """The number of wells on its surface."""
        return sum(well.surface == state.surface for well in self.wells)
