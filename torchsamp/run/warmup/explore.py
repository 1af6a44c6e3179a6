"""The search for wells: windows in which the bias fills all that is known of F, up to `explore_depth`."""

from typing import Any

from torch import Tensor

from torchsamp.learning.focus import BOTTOM, MIN_GAIN, has_open_tail
from torchsamp.learning.surface import FreeEnergySurface
from torchsamp.records.profile import Profile
from torchsamp.run.grid_statistics import GridStatistics
from torchsamp.run.marginal_statistics import MarginalStatistics
from torchsamp.run.sizes import READING_OPERATIONS
from torchsamp.run.warmup.draws import Window
from torchsamp.run.warmup.findings import MIN_SEARCH_HEIGHT
from torchsamp.run.warmup.stage import Windowed

CROSSING_TIMES = 2.0  # in a window
MAX_WINDOWS = 50
#: Older samples lose this share of their weight in each window. Replicas that the rising bias drags along overstate F,
#: and would stand still for good if that were kept.
FADING = 0.5
#: In kT, as a root mean square: F has stopped changing if it moved by less in a window. The noise of the mean force
#: along each of several CVs adds to that in quadrature, and never dies down, since older samples fade.
MAX_STEADY_CHANGE = 0.3
MIN_STEADY_WINDOWS_IF_ENCLOSED = (
    1  # steady windows in a row that end the search, if all unknown bins border on F above its depth
)
MIN_STEADY_WINDOWS = 5  # the same otherwise, since a wall may be in the way, or the replicas may just be slow
UNKNOWN_RISE = 2.0  # kT, by which F is taken to go on rising where it is unknown, so that the next bins fill soon
MAX_READS = 8  # of the bins within a window, if that costs no more than its steps do
#: The known region grows by one layer of bins each time that they fill. Several CVs have so many that the search takes
#: a bin for known after this many samples. Its neighbours along the other axes steady it.
MIN_COUNT_OF_SEVERAL_CVS = 4
#: A slowly rising F loses its wells in the ever wider bins, and then never seems to reach the depth. So the search
#: ends at this many times the width of the first well, or at twice as many as there are bins if that is more.
HORIZON = 500
MAX_MEASURING_REACH = 10  # that width is measured while the search reaches less than this many times as far
MARGINAL_RATE = 0.8  # of a window's correction; below 1, since correlated CVs all make the same one
MARGINAL_GROWTH = 1.1  # of each window over the last, so that the histograms come to rest
MAX_MARGINAL_ERROR = 1.5  # of a histogram's logarithm, below which no part of a CV is still being filled
MIN_SEARCHED_SHARE = 0.02  # of the fullest bin; the barriers, which are shaved to 2 kT, hold more


class Explore(Windowed):
    """On a grid, the bias follows the mean force as in ABF, until neither F nor its reach changes."""

    name, share = "explore", 0.35
    overrun = 0.25  # a search that stops too low leaves the whole run in doubt
    STATE = "began_at well read_at steady_windows previous"

    bin_stats: GridStatistics
    began_at = 0  # the search with the present range
    well = 0.0  # the arc length of the first well's bottom
    read_at = steady_windows = 0
    previous: dict[str, Any] | None = None  # the profile at the end of the last window

    def begin(self) -> None:
        self.own = {"start": self.chain.point.position}
        self._follow()
        self.adaptation.place_sets()
        self.open(self._span(CROSSING_TIMES))

    def limit(self) -> int:
        return self.began_at + max(super().limit(), round(MAX_WINDOWS * self._span(0)))

    def adapt(self, sums: Tensor) -> bool:
        self.adaptation.steer(sums)
        if self.step - self.read_at < self._read_every():
            self.bin_stats.grow_grid()
            self.adaptation.use_exploration_tuning()
            return False
        self.read_at = self.step
        self._follow()
        return self.elapsed >= self._span(CROSSING_TIMES) or self._boundless() or self._last_chance()

    def close(self, window: Window) -> bool:
        fes, depth, boundless = self.bin_stats.fes, self.settings.explore_depth, self._boundless()
        earlier = self.previous and FreeEnergySurface(Profile.from_state_dict(self.previous), self.problem.beta)
        tolerance = MAX_STEADY_CHANGE * self.problem.target.cvs**0.5
        self.steady_windows = self.steady_windows + 1 if earlier and fes.resembles(earlier, depth, tolerance) else 0
        self.previous = fes.profile.state_dict()
        self.bin_stats.estimator.fade(FADING)
        self.balance_ladder(window)
        self.open(self._span(CROSSING_TIMES))
        ended = boundless or self.steady_windows >= (
            MIN_STEADY_WINDOWS_IF_ENCLOSED if fes.enclosed(depth - 2) else MIN_STEADY_WINDOWS
        )
        if not (ended or self._last_chance()):
            return False
        endless = boundless and any(has_open_tail(fes, axis) for axis in self.bin_stats.growing)
        if endless or not (self.own and self.bin_stats.focus(self.well, MIN_GAIN if ended else 1)):
            self.findings.unconfined = boundless
            return ended
        if not ended:
            self.findings.notes.append(
                "the bins grew too wide for a well, so warm-up narrowed them to the range that has weight, and looked "
                "for further wells no higher than F is there."
            )
        if boundless:
            self.findings.notes.append(
                f"F has a long tail, so warm-up looked for further wells only as far as {self._horizon} times the "
                "width of the first, and not up to explore_depth."
            )
        self._recall()
        self.began_at, self.steady_windows, self.previous = self.step, 0, None
        self._follow()
        return False

    def can_yield(self) -> bool:
        """With a margin, since production's F must still show it."""
        return self.bin_stats.fes.enclosed(MIN_SEARCH_HEIGHT + 1)

    def end(self, evident: bool) -> None:
        self.findings.explored = evident
        self.findings.cut_short += [self.name] * (not evident)
        if self.began_at:
            self._recall()

    @property
    def _horizon(self) -> int:
        return max(HORIZON, 2 * self.problem.bins)

    @property
    def _min_count(self) -> int:
        return self.settings.min_count or (
            MIN_COUNT_OF_SEVERAL_CVS if self.problem.target.cvs > 1 else self.problem.min_count
        )

    def _span(self, crossing_times: float) -> float:
        return self.pace.span_of(crossing_times, self.bin_stats.fes.grid.size * self._min_count)

    def _read_every(self) -> float:
        window, step = self._span(CROSSING_TIMES), self.ranks.replicas * self.problem.step_cost()
        return min(max(window / MAX_READS, READING_OPERATIONS * self.bin_stats.fes.grid.size / step), window / 2)

    def _boundless(self) -> bool:
        reach = self.bin_stats.fes.span(self.settings.explore_depth)
        return bool(self.bin_stats.growing) and reach > self._horizon * self.well > 0

    def _last_chance(self) -> bool:
        """Bins that are too wide for a well keep the search from settling, so at its limit it tries narrower ones."""
        return self.deadline is None and self.step + self._read_every() + self.update_every() > self.limit()

    def _recall(self) -> None:
        """The replicas go back to where they began. They would take very long to find their own way from a tail."""
        self.chain.restart(self.own["start"].to(self.chain.lengths))

    def _follow(self) -> None:
        self.bin_stats.read(min_count=self._min_count)
        fes, depth = self.bin_stats.fes, self.settings.explore_depth
        self.chain.landscape = self.bin_stats.landscape((fes.height + UNKNOWN_RISE * ~fes.known).clip(max=depth))
        reach = fes.span(max(depth, BOTTOM))
        if not self.well or reach < MAX_MEASURING_REACH * self.well:
            self.well = max(self.well, fes.span(BOTTOM))
        self.pace.measure(reach)
        self.adaptation.use_exploration_tuning()


class ExploreMarginals(Windowed):
    """Along many CVs, each bias follows its histogram, until none is still being filled and no range still grows."""

    name, share, overrun = "explore", 0.35, 0.25
    STATE = "steady_windows"

    bin_stats: MarginalStatistics
    steady_windows = 0

    def wanted(self) -> bool:
        return self.problem.target.has_cv

    def skip(self) -> None:
        self.findings.explored = True  # there is nothing to search along

    def begin(self) -> None:
        self._follow()

    def adapt(self, sums: Tensor) -> bool:
        self.adaptation.steer(sums)
        self.adaptation.use_exploration_tuning()
        return self.elapsed >= self.length

    def close(self, window: Window) -> bool:
        filled = self.bin_stats.histogram_error(MIN_SEARCHED_SHARE) < MAX_MARGINAL_ERROR
        self.bin_stats.learn(MARGINAL_RATE)
        self.steady_windows = self.steady_windows + 1 if not self.bin_stats.widen() and filled else 0
        self.balance_ladder(window)
        self._follow()
        return self.steady_windows > MIN_STEADY_WINDOWS_IF_ENCLOSED

    def can_yield(self) -> bool:
        return self.steady_windows > 0

    def end(self, evident: bool) -> None:
        self.findings.explored = evident
        self.findings.cut_short += [self.name] * (not evident)
        self.findings.notes += self.bin_stats.unfinished_tails(self.problem.cv_names)
        self.bin_stats.narrow()

    def _follow(self) -> None:
        self.chain.landscape = self.bin_stats.landscape(self.bin_stats.searching_bias())
        self.pace.measure(self.bin_stats.longest_span(self.settings.explore_depth))
        self.adaptation.use_exploration_tuning()
        self.open(self.pace.span_of(CROSSING_TIMES, self.bin_stats.samples_to_fill) * MARGINAL_GROWTH**self.windows)
