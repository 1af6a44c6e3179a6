"""The search for wells: windows in which the bias fills all that is known of F, up to `explore_depth`."""

from torchsamp.run.adapted import Adapted, Update
from torchsamp.run.pace import MAX_UPDATES, Pace
from torchsamp.run.warmup.stage import Learning, noting
from torchsamp.run.window import Window

CROSSING_TIMES = 2.0  # in a window
BARREN_WINDOWS = 4  # in which the bias rises by over 10 kT where no replica follows
MAX_READS = 8  # of the bins within a window, if that costs no more than its steps do


class Explore(Learning):
    """The unbiased replicas stay in the wells meanwhile, so that a warm-up that ends here has a start to offer."""

    name = "explore"
    saved = "began_at read_at reach reached_at"

    began_at = read_at = 0  # the search with the present range, and its last reading of the bins
    reach = reached_at = 0  # the bins that a liquid's replicas have been in, and the window in which that last changed

    def begin(self, now: Adapted, window: Window) -> Update:
        if not self.bias.searches:
            return {"now": noting(now, explored=True), "done": True}
        self.own = {"start": window.point.position}
        self.bias.search()
        return self._following(now) | {"sets": True, "unbiasing": 1.0}

    def limit(self, now: Adapted) -> float:
        return self.began_at + max(
            super().limit(now), MAX_UPDATES * now.pace.span_of(0, self.bias.samples_to_fill(True))
        )

    def update(self, now: Adapted, window: Window) -> Update:
        now = now._replace(pace=now.pace.steered(window))
        last_chance = self.step + self.update_every(now.pace) >= self.limit(now)
        self.bias.grow()
        if (
            self.step - self.read_at < self._read_every(now.pace)
            and self.elapsed < self._length(now.pace)
            and not last_chance
        ):
            return {"now": now, "tuning": now.pace.tuning()}
        self.read_at, urgent = self.step, self.bias.search()
        if not (urgent or last_chance or self.elapsed >= self._length(now.pace.across(self.bias.span))):
            return self._following(now)
        search, update = self.bias.close_search(last_chance), Update(draws=False if now.rungs else None)
        self.opened_at, self.windows = self.step, self.windows + 1
        if now.rungs and (energy := window.draws().energy).size:
            now = now._replace(rungs=now.rungs.update(energy, now.rungs.hottest, self.problem.chosen.tilt))
        if search.again:  # the replicas would take very long to find their own way back from a tail
            self.began_at, update["positions"] = self.step, self.own["start"]
        now = noting(now, *search.notes, unconfined=search.unconfined)
        return update | self._following(now) | {"done": search.ended or self._finds_no_more()}

    def end(self, now: Adapted, window: Window, done: bool) -> Update:
        update = Update(now=noting(now, *self.bias.end_search(), explored=done))
        return update | {"positions": self.own["start"]} if self.began_at else update

    def _finds_no_more(self) -> bool:
        """A liquid's slow motions keep F from standing still, long after the rising bias has led everywhere."""
        if not self.problem.offers.is_dense:
            return False
        if (reach := sum(int((profile.count > 0).sum()) for profile in self.bias.report())) != self.reach:
            self.reach, self.reached_at = reach, self.windows
        return self.windows - self.reached_at >= BARREN_WINDOWS

    def _following(self, now: Adapted) -> Update:
        pace = now.pace.across(self.bias.span)
        return {"now": now._replace(pace=pace), "tables": self.bias.tables, "tuning": pace.tuning()}

    def _length(self, pace: Pace) -> float:
        return pace.span_of(CROSSING_TIMES, self.bias.samples_to_fill(True)) * self.bias.window_growth**self.windows

    def _read_every(self, pace: Pace) -> float:
        budget, length = self.problem.chosen.budget, self._length(pace)
        cost = budget.reading * self.bias.fes.grid.size / self.problem.step_seconds()
        return min(max(length / MAX_READS, cost), length / 2)
