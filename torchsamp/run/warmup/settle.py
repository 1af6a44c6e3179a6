"""The first windows: leave the start behind, and learn the masses and a step size."""

import math

import torch
from torch import Tensor

from torchsamp.engine.tally import OUTCOMES
from torchsamp.errors import InputError
from torchsamp.learning.step_size import ACCEPTANCE, MIN_STEP_SIZE, StepSize
from torchsamp.run.inspection import warn_of_rounding
from torchsamp.run.warmup.draws import MAX_REPLICAS, Window, masses_from
from torchsamp.run.warmup.stage import Windowed

#: A strong friction and short trajectories carry off the heat of a strained start, before it can cross any barrier.
DAMPING, LEAPS = 0.2, 2
CEILING = 30.0  # times the first step size that was found, since a flat potential accepts any
MIN_WINDOWS, MAX_WINDOWS = 3, 20
MIN_STEPS, MIN_REPLICA_STEPS = 200, 1600  # in a window
STEADY_LENGTHS = 0.25  # the change of a length's logarithm, beyond the noise, below which the masses have settled
STEADY_ENERGY = 0.5  # the fall of the energy in a window, in its standard deviations, below which it has settled
BOTTOMLESS = 1000.0  # kT for each coordinate; a potential that has fallen so far, and is not at its bottom, has none


class Settle(Windowed):
    """Each replica has a step size of its own, since one may start on a wall. Nothing is binned."""

    name, share, binned = "settle", 0.1, False
    STATE = "start_energy energy falling"

    start_energy = energy = 0.0  # βV of the median replica, at first and after the last window
    falling = True

    def begin(self) -> None:
        first = self._first_step_size()
        self.pace.step = StepSize(first, CEILING * first)
        self.adaptation.use_plain_tuning(first, damping=DAMPING, leaps=LEAPS)
        self.start_energy = self.energy = self._median_energy()
        self._open()

    def limit(self) -> int:
        return MAX_WINDOWS * self.length

    def at_observation(self) -> None:
        outcomes, target = self.chain.take_sums()[:, OUTCOMES].to(self.chain.lengths), ACCEPTANCE[self.settings.sampler]
        self._set_steps(
            self.pace.step.update_each(self.chain.tuning.step_size, outcomes[:, 0], outcomes.sum(1), target)
        )

    def adapt(self, sums: Tensor) -> bool:
        return self.elapsed >= self.length or self.step == self.deadline

    def close(self, window: Window) -> bool:
        steady = self.problem.masses != "learned"
        if not steady and (found := masses_from(window, self.chain, self.adaptation.allows_soft_modes)):
            factor = found.stride_factor**self.pace.stride_power
            self.pace.step = self.pace.step.scaled(factor)
            self._set_steps((factor * self.chain.tuning.step_size).clamp(MIN_STEP_SIZE, self.pace.step.ceiling))
            self.chain.set_lengths(torch.from_numpy(found.lengths))
            self.adaptation.use_soft_modes(found.modes)
            steady = found.change < STEADY_LENGTHS + 10 / math.sqrt(self.length * self.ranks.replicas)
        before, self.energy = self.energy, self._median_energy()
        self.falling = before - self.energy > STEADY_ENERGY * math.sqrt(self.problem.target.dimension) + 1
        self._refuse_if_bottomless(at_the_end=False)
        self._open()
        return steady and not self.falling and self.windows >= MIN_WINDOWS

    def end(self, evident: bool) -> None:
        self._refuse_if_bottomless(at_the_end=self.deadline is None)
        if not self.falling:  # the summary says it too, but too few digits can make the way there very long
            warn_of_rounding(self.chain)
        self.pace.step = self.pace.step._replace(value=float(self.ranks.gather(self.chain.tuning.step_size).median()))
        self.bin_stats.place_grid(self.pace.stride)
        if hottest := self.problem.tempering.first:
            self.adaptation.start_ladder(hottest)

    def _open(self) -> None:
        update_interval, steps = self.pace.update_interval, max(MIN_REPLICA_STEPS / self.ranks.replicas, MIN_STEPS)
        self.open(
            update_interval * (math.ceil(steps / update_interval) if self.deadline is None else 1),
            self.problem.masses == "learned",
        )

    def _set_steps(self, step_size: Tensor) -> None:
        self.chain.tuning = self.chain.tuning._replace(step_size=step_size, friction=DAMPING / step_size)

    def _median_energy(self) -> float:
        return self.problem.beta * float(self.ranks.gather(self.chain.point.energy, MAX_REPLICAS).double().median())

    def _refuse_if_bottomless(self, at_the_end: bool) -> None:
        """A fall that outruns the digits stops, for lack of moves that the Metropolis test can tell apart."""
        start, now = self.start_energy, self.energy
        far = min(start - now, -now) > BOTTOMLESS * self.problem.target.dimension
        beyond_digits = -now * torch.finfo(self.chain.lengths.dtype).eps > 1 and now < 2 * -abs(start)
        if far and (beyond_digits or (at_the_end and self.falling)):
            raise InputError(
                f"the potential fell from {start:.3g} kT to {now:.3g} kT, and seems to have "
                "no lower bound. Check its sign: it is an energy, so pass the negative of a log-density."
            )

    def _first_step_size(self) -> float:
        """Within a factor of about 3, from rehearsals."""
        step_size, factor = 1e-3, 0.0
        for _ in range(16):
            self.adaptation.use_plain_tuning(step_size, leaps=1)
            outcomes = self.ranks.sum(self.chain.rehearse(4)[:, OUTCOMES].sum(0))
            wanted = 4.0 if outcomes[0] > ACCEPTANCE[self.settings.sampler] * outcomes.sum() else 0.25
            if factor and wanted != factor:
                return step_size * min(wanted, 1)
            step_size, factor = step_size * wanted, wanted
        return step_size if factor < 1 else 1.0  # a flat potential accepts any step
