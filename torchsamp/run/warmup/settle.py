"""The first phase: leave the start behind, and learn the masses and a step size."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsamp.engine.tally import OUTCOMES
from torchsamp.errors import InputError
from torchsamp.run.inspection import warn_of_rounding
from torchsamp.run.pace import ACCEPTANCE
from torchsamp.run.warmup import weighing
from torchsamp.run.warmup.phase import Phase, Tools

#: A strong friction and short trajectories carry off the heat of a strained start, before it can cross any barrier.
DAMPING, LEAPS = 0.2, 2
#: A replica's own step size changes by a factor of e in this many proposals that all fail.
RESPONSE = 15
#: A flat potential accepts any step. The step size stays below this multiple of the first that was found.
CEILING = 30.0
FEWEST_WINDOWS, MOST_WINDOWS = 3, 20
#: A window holds at least this many steps of all replicas together.
FEWEST_STEPS = 1600
#: They have settled when no length changes by more than this in its logarithm, beyond the noise.
STEADY_LENGTHS = 0.25
#: The mean energy has settled when it falls by less than this many standard deviations of the energy in a window.
STEADY_ENERGY = 0.5
#: A potential that has fallen this many kT for each coordinate, and is not at its bottom, has none.
BOTTOMLESS = 1000.0


@dataclass
class Settle(Phase):
    """Each replica has a step size of its own, since one may start on a wall. Nothing is binned."""

    name = "settle"
    share = 0.1
    binned = False

    windows: int = 0
    start_energy: float = 0.0  #: βV of the median replica,
    energy: float = 0.0  #: and that after the last window
    falling: bool = True

    def begin(self, run: Tools) -> None:
        run.pace.step_size = _first_step_size(run)
        run.pace.ceiling = CEILING * run.pace.step_size
        run.adaptation.use_scout(run.pace.step_size, damping=DAMPING, leaps=LEAPS)
        self.start_energy = self.energy = self._median_energy(run)
        self.own = weighing.empty_sums(run)

    def limit(self, run: Tools) -> int:
        return MOST_WINDOWS * self._window(run)

    def look(self, run: Tools) -> None:
        chain = run.chain
        outcomes = chain.take_sums()[:, OUTCOMES].to(chain.lengths)
        surplus = outcomes[:, 0] - ACCEPTANCE[run.settings.sampler] * outcomes.sum(1)
        _set_step_sizes(run, chain.tuning.step_size * (surplus / outcomes.sum(1).clamp(min=RESPONSE)).exp())
        weighing.add_sample(run, self.own)

    def update(self, run: Tools, sums: Tensor) -> bool:
        if self.step % self._window(run) and self.step != self.deadline:
            return False
        steady = self._learn_masses(run)
        before, self.energy = self.energy, self._median_energy(run)
        self.falling = before - self.energy > STEADY_ENERGY * math.sqrt(run.problem.target.dimension) + 1
        self.windows += 1
        self.own = weighing.empty_sums(run)
        self._refuse_if_bottomless(run, at_the_end=False)
        return steady and not self.falling and self.windows >= FEWEST_WINDOWS

    def end(self, run: Tools, evident: bool) -> None:
        self._refuse_if_bottomless(run, at_the_end=self.deadline is None)
        if not self.falling:  # the summary says it too, but too few digits can make the way there very long
            warn_of_rounding(run.chain)
        run.pace.step_size = float(run.ranks.gather(run.chain.tuning.step_size).median())
        run.survey.place_grid(run.pace.stride)

    def _window(self, run: Tools) -> int:
        ticks = 1 if self.deadline is not None else math.ceil(max(FEWEST_STEPS / run.ranks.replicas, 200) / run.tick)
        return ticks * run.tick

    def _learn_masses(self, run: Tools) -> bool:
        """Whether they have settled."""
        if not (found := weighing.weigh(run, self.own)):
            return not self.own
        run.pace.ceiling *= found.step_factor
        _set_step_sizes(run, run.chain.tuning.step_size * found.step_factor)
        run.chain.set_lengths(found.lengths)
        return found.change < STEADY_LENGTHS + 10 / math.sqrt(self._window(run) * run.ranks.replicas)

    def _median_energy(self, run: Tools) -> float:
        return run.problem.beta * float(
            run.ranks.gather(run.chain.point.energy, weighing.MOST_REPLICAS).double().median()
        )

    def _refuse_if_bottomless(self, run: Tools, at_the_end: bool) -> None:
        """A fall that outruns the digits stops, for lack of moves that the Metropolis test can tell apart."""
        far = min(self.start_energy - self.energy, -self.energy) > BOTTOMLESS * run.problem.target.dimension
        beyond_digits = -self.energy * torch.finfo(run.chain.lengths.dtype).eps > 1 and self.energy < 2 * -abs(
            self.start_energy
        )
        if far and (beyond_digits or (at_the_end and self.falling)):
            raise InputError(
                f"the potential fell from {self.start_energy:.3g} kT to {self.energy:.3g} kT, and seems to have "
                "no lower bound. Check its sign: it is an energy, so pass the negative of a log-density."
            )


def _set_step_sizes(run: Tools, step_size: Tensor) -> None:
    step_size = step_size.clamp(1e-20, run.pace.ceiling)
    run.chain.tuning = run.chain.tuning._replace(step_size=step_size, friction=DAMPING / step_size)


def _first_step_size(run: Tools) -> float:
    """Within a factor of about 3, from rehearsals."""
    step_size, factor = 1e-3, 0.0
    for _ in range(16):
        run.adaptation.use_scout(step_size, leaps=1)
        outcomes = run.ranks.sum(run.chain.rehearse(4)[:, OUTCOMES].sum(0))
        wanted = 4.0 if outcomes[0] > ACCEPTANCE[run.settings.sampler] * outcomes.sum() else 0.25
        if factor and wanted != factor:
            return step_size * min(wanted, 1)
        step_size, factor = step_size * wanted, wanted
    return step_size if factor < 1 else 1.0  # a flat potential accepts any step
