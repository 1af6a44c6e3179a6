"""What warm-up has to tell the verdict."""

from dataclasses import dataclass, field

from torchsamp.learning.surface import FreeEnergySurface
from torchsamp.records.settings import Settings

MIN_SEARCH_HEIGHT = 12.0  # kT; a search that was cut short must at least have found F this high all round
MIN_HIDDEN_RELAXATIONS = 5  # a motion that is slow beside the CV does no harm if it is fast beside the run


@dataclass
class Findings:
    explored: bool = False  #: whether the search for wells came to its end
    unconfined: bool = False  #: whether it found weight as far out as it went
    cut_short: list[str] = field(default_factory=list)  #: the stages that ended without their evidence
    cross_check: str = "skipped"  #: or "off", "made" or "tempered"
    outliers: int = 0  #: the copies that stayed different from the others in it,
    hidden_time: float = 0.0  #: for about this many steps
    shifts: dict[str, float] = field(default_factory=dict)  #: by how much their averages differ
    hidden_coordinate: str = ""  #: the descriptor that tells them apart best
    hidden_between_cvs: bool = False  #: whether that is a combination of CVs that the run has
    hidden_index: int | None = None  #: its number, if a ladder is to mix it
    slowest_index: int | None = None  #: the number of the slowest of `Probes.watched`, in a tempered run with no CV
    notes: list[str] = field(default_factory=list)

    def has_searched(self, all_fes: list[FreeEnergySurface], settings: Settings) -> bool:
        """Whether no well is likely to lie beyond what is known. The paper's preset has no search of its own."""
        if self.explored or (settings.preset and len(all_fes[0].places) > 1):
            return True
        depth = min(settings.explore_depth, MIN_SEARCH_HEIGHT)
        return all(fes.enclosed(depth) for fes in all_fes)

    def hides_motion(self, steps: int) -> bool:
        """Whether a run of so many steps is too short for what the cross-check found."""
        return self.hidden_time > steps / MIN_HIDDEN_RELAXATIONS
