"""The search for wells."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchsamp.learning.focus import BOTTOM, LEAST_GAIN
from torchsamp.learning.terrain import Terrain
from torchsamp.records.profile import Profile
from torchsamp.run.warmup.phase import MIN_SEARCH_HEIGHT, Phase, Tools

#: F is compared with its earlier self after this many passages, and the older samples then lose this share of their
#: weight. Replicas that the rising bias drags along overstate F, and would stand still for good if that were kept.
PASSAGES, FADING = 2.0, 0.5
#: F has stopped changing if it moved by less than this many kT, as a root mean square.
STEADY = 0.3
#: It must do so this often in a row, if all that borders on the unknown lies above the search. Otherwise a wall
#: or the end of the CV's range may be in the way, or the replicas may just be slow, so it must do so that often.
CALM_IF_ENCLOSED, CALM = 1, 5
MOST_COMPARISONS = 50
#: The bins are read this often between two comparisons at most, which matters where several CVs have many.
READS = 8
#: The known region grows by one layer of bins each time that they fill. Several CVs have so many that the search takes
#: a bin for known after this many samples. Its neighbours along the other axes steady it.
HASTY_COUNT = 4
#: A slowly rising F loses its wells in the ever wider bins, and then never seems to reach the depth. So the search
#: ends at this many times the width of the first well, or at twice as many as there are bins if that is more.
HORIZON = 500
#: That width is measured while the search reaches less than this many times as far.
NEAR = 10


@dataclass
class Explore(Phase):
    """Fill the wells with the running F, as ABF does, until neither F nor its reach changes."""

    name = "explore"
    share = 0.35
    overrun = 0.25  # a search that stops too low leaves the whole run in doubt

    began_at: int = 0  #: the search with the present range
    well: float = 0.0  #: the arc length of the first well's bottom
    read_at: int = 0
    compared_at: int = 0
    calm: int = 0
    previous: dict[str, Any] | None = None  #: the profile at the last comparison

    def begin(self, run: Tools) -> None:
        self.own = {"start": run.chain.point.position}
        self._follow(run)
        run.adaptation.place_sets()

    def limit(self, run: Tools) -> int:
        return self.began_at + max(super().limit(run), round(MOST_COMPARISONS * run.span_of(0, _min_count(run))))

    def update(self, run: Tools, sums: Tensor) -> bool:
        run.steer(sums)
        interval, depth = run.span_of(PASSAGES, _min_count(run)), run.settings.explore_depth
        if self.step - self.read_at < interval / READS:
            run.survey.grow_grid()
            run.scout()
            return False
        self.read_at = self.step
        self._follow(run)
        terrain, horizon = run.survey.terrain, max(HORIZON, 2 * run.problem.bins)
        boundless = bool(run.survey.growing) and terrain.span(depth) > horizon * self.well > 0
        # Bins that are too wide for a well keep the search from settling, so at its limit it tries narrower ones.
        last_chance = self.deadline is None and self.step + interval / READS + run.tick > self.limit(run)
        if self.step - self.compared_at < interval and not (boundless or last_chance):
            return False
        earlier = self.previous and Terrain(Profile.from_state_dict(self.previous), run.problem.beta)
        self.calm = self.calm + 1 if earlier and terrain.resembles(earlier, depth, STEADY) else 0
        self.compared_at, self.previous = self.step, terrain.profile.state_dict()
        run.survey.estimator.fade(FADING)
        ended = boundless or self.calm >= (CALM_IF_ENCLOSED if terrain.enclosed(depth - 2) else CALM)
        if not (ended or last_chance):
            return False
        if not (self.own and run.survey.focus(self.well, LEAST_GAIN if ended else 1)):
            run.findings.unconfined = boundless
            return ended
        if not ended:
            run.findings.notes.append(
                "the bins grew too wide for a well, so warm-up narrowed them to the range that has weight, and looked "
                "for further wells no higher than F is there."
            )
        if boundless:
            run.findings.notes.append(
                f"F has a long tail, so warm-up looked for further wells only as far as {horizon} times the width of "
                "the first, and not up to explore_depth."
            )
        self._recall(run)
        self.began_at, self.calm, self.previous = self.step, 0, None
        self._follow(run)
        return False

    def can_yield(self, run: Tools) -> bool:
        """With a margin, since production's F must still show it."""
        return run.survey.terrain.enclosed(MIN_SEARCH_HEIGHT + 1)

    def end(self, run: Tools, evident: bool) -> None:
        run.findings.explored = evident
        run.findings.cut_short += [self.name] * (not evident)
        if self.began_at:
            self._recall(run)

    def _recall(self, run: Tools) -> None:
        """The replicas go back to where they began. They would take very long to find their own way from a tail."""
        run.chain.restart(self.own["start"].to(run.chain.lengths))

    def _follow(self, run: Tools) -> None:
        run.survey.read(min_count=_min_count(run))
        terrain, depth = run.survey.terrain, run.settings.explore_depth
        run.adaptation.use_bias(terrain.height.clip(max=depth))
        reach = terrain.span(max(depth, BOTTOM))
        if not self.well or reach < NEAR * self.well:
            self.well = max(self.well, terrain.span(BOTTOM))
        run.pace.measure(reach)
        run.scout()


def _min_count(run: Tools) -> int:
    return run.settings.min_count or (HASTY_COUNT if run.problem.target.cvs > 1 else run.problem.min_count)
