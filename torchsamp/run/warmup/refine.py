"""The proof that the bias is right, and the way from it to the wells' true weights."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchsamp.learning.focus import BOTTOM
from torchsamp.learning.grid import resampled
from torchsamp.learning.histogram import coarse_reach, surplus
from torchsamp.run.warmup import weighing
from torchsamp.run.warmup.phase import Phase, Tools

#: After a change of the bias, the replicas get this many passages to spread out before the histogram counts.
RELAXATION = 3.0
#: The mean replica must make this many transitions, and all together that many. Three round trips, shared
#: by two configurations, leave e⁻⁶ of their memory of where they began.
TRANSITIONS, TRANSITIONS_IN_ALL = 6.0, 60
#: It must also have been round all the wells this often, however many there are.
TOURS = 1.5
#: The parked states need this many swaps to be offered,
SWAPS = 80
#: and the last round must hold this many transitions of the mean replica.
MIN_ROUND_TRANSITIONS = 2.0
#: The histogram agrees with the bias if it is nowhere off by more than this, in its logarithm and beyond its noise,
AGREEMENT = 0.5
#: among the places that hold at least this share of the fullest.
TELLING = 0.1
#: Without its transitions, a round is judged after this many passages: the bias may be what holds the replicas back.
PATIENCE, FEWEST_PATIENT_STEPS = 20.0, 2000
#: The masses were learned in a well, whose stiffness the bias takes away. They are learned once more under it, and
#: kept if a length changes by more than the first of these, in its logarithm. None changes by more than the second.
LEAST_CHANGE, MOST_CHANGE = 0.2, 0.7


@dataclass
class Refine(Phase):
    """Sample in rounds under a fixed bias, until replicas make round trips and the histogram agrees with it.

    Meanwhile the parked states come to the distribution that production wants: see `engine/step.py`.
    """

    name = "refine"
    share = 0.65

    began_at: int = 0  #: the round
    counted_from: int = 0  #: its histogram, or 0 while the replicas spread out
    judged_at: int = 0
    transitions: float = 0.0  #: of the mean replica, since then
    crossed: float = 0.0  #: the same in all rounds
    swaps: int = 0

    def begin(self, run: Tools) -> None:
        run.survey.read()
        self._begin_round(run)
        run.chain.set_unbiasing(1 - (run.settings.bias or 0.0))
        if run.chain.swapping:
            run.chain.park()

    def look(self, run: Tools) -> None:
        run.chain.swap()
        run.survey.follow()
        weighing.add_sample(run, self.own)
        self.swaps += run.pace.observe_every if run.chain.parks else 1

    def update(self, run: Tools, sums: Tensor) -> bool:
        run.steer(sums, weighted=True)
        run.scout()
        run.survey.grow_grid()
        crossed = run.transitions(sums)
        self.crossed += crossed
        if not self.counted_from:
            left = np.inf if self.deadline is None else self.deadline - self.began_at
            if self.step - self.began_at >= min(max(RELAXATION * run.pace.passage, 2 * run.tick), left / 3):
                self._begin_counting(run)
            return False
        self.transitions += crossed
        run.pace.transition = (self.step - self.counted_from) / max(self.transitions, 1)
        travelled = self._travelled(run)
        if not travelled and self.step - self.judged_at < max(run.span_of(PATIENCE), FEWEST_PATIENT_STEPS):
            return False
        self.judged_at = self.step
        agrees = self._histogram_agrees(run)
        room = self.deadline is None or self.deadline - self.step > self.step - self.began_at
        found, self.own = weighing.weigh(run, self.own, MOST_CHANGE), {}
        reweighed = room and found is not None and found.change > LEAST_CHANGE
        # A dip that was only noise would have to be visited on every tour.
        outdated = not travelled and len(run.survey.latest(in_equilibrium=True).places) < run.survey.travels.count
        if room and (reweighed or outdated or not agrees):
            run.survey.read(in_equilibrium=True)
            if found and reweighed:
                run.survey.change_masses(found.lengths)
                run.pace.step_size *= found.step_factor
                run.pace.ceiling *= found.step_factor
            self._begin_round(run)
        return agrees and travelled and not reweighed

    def end(self, run: Tools, evident: bool) -> None:
        run.findings.cut_short += [self.name] * (not evident)
        run.survey.read(in_equilibrium=self.transitions >= MIN_ROUND_TRANSITIONS)
        run.survey.watch_wells()
        run.adaptation.choose_bias()
        # The last correction moves weight between the wells, and that flow distorts the mean force while it lasts.
        run.pace.relaxing = self.step
        if run.chain.swapping and not run.chain.parks and self.step:
            run.chain.unpark()
        run.chain.set_unbiasing(0.0)

    def _begin_round(self, run: Tools) -> None:
        terrain = run.survey.terrain
        run.adaptation.use_bias(terrain.barriers)
        run.adaptation.place_sets()
        run.pace.measure(terrain.span(max(float(terrain.barriers.max()), BOTTOM)))
        run.scout()
        self.began_at, self.counted_from, self.transitions = self.step, 0, 0.0
        if len(terrain.places) != run.survey.travels.count or not self.step:
            run.survey.watch_wells()

    def _begin_counting(self, run: Tools) -> None:
        if not self.began_at:  # what exploring found stays only where no replica comes again
            run.survey.estimator.fade()
            if run.survey.travels.count > 1 and (run.problem.chooses_bias or run.settings.bias == 1):
                self.own = weighing.empty_sums(run)
        run.survey.estimator.clear_histogram()
        run.adaptation.place_sets()
        self.counted_from = self.judged_at = self.step

    def _travelled(self, run: Tools) -> bool:
        travels, replicas = run.survey.travels, run.ranks.replicas
        tours = float(run.ranks.sum(travels.own["tours"].sum())) / replicas
        crossed = (
            self.crossed >= max(TRANSITIONS, TRANSITIONS_IN_ALL / replicas)
            and self.transitions >= MIN_ROUND_TRANSITIONS
        )
        filled = self.step - self.counted_from >= max(run.span_of(4), 4 * run.tick)
        return (
            crossed and filled and self.swaps >= SWAPS * run.chain.swapping and (travels.count == 1 or tours >= TOURS)
        )

    def _histogram_agrees(self, run: Tools) -> bool:
        survey, terrain, grid = run.survey, run.survey.terrain, run.survey.estimator.grid
        if not terrain.known.any():
            return False
        known = resampled(1.0 * terrain.known, terrain.profile, grid.axes) > 0.5
        energy = np.where(
            known, resampled(terrain.free_energy, terrain.profile, grid.axes) + survey.log_weight(), np.nan
        )
        visits = survey.estimator.visits()
        if visits[known].sum() <= 0.5 * visits.sum():
            return False
        ratio, count = surplus(grid, visits, energy, coarse_reach(grid))
        noise = 4 / np.sqrt(1 + self.transitions * run.ranks.replicas)
        return bool(np.abs(ratio[count > TELLING * count.max()]).max(initial=0) < AGREEMENT + min(noise, 1))
