"""Riemannian Hamiltonian Monte Carlo (Algorithm 3), with one or more integrator steps per proposal."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp.batch import dot, select
from torchsamp.method.landscape import Landscape, Tuning
from torchsamp.method.noise import Noise
from torchsamp.method.target import Point, Target
from torchsamp.samplers.base import Info, Outcome, metropolis, standing
from torchsamp.samplers.integrator import Integrator, Solver
from torchsamp.samplers.leapfrog import Leapfrog

#: A trajectory whose V has risen by this many kT is lost. If V then overflows, that says nothing of the potential.
DIVERGED = 1e3


class State(NamedTuple):
    point: Point  #: the last accepted one
    tip: Point  #: where the trajectory under way has got to
    momentum: Tensor  #: √β D^½ p at the tip
    kinetic: Tensor  #: β times the kinetic energy that the trajectory set out with
    remaining: Tensor  #: its steps still to come
    outcome: Tensor  #: its first failure


@dataclass(frozen=True)
class RMHMC:
    """Draws a new momentum, follows it for some checked steps, and accepts or rejects their end.

    `step` takes one integrator step, so that it costs one evaluation of the potential, as in the other
    samplers, and each replica can have a length of its own. A length is drawn within half of
    `Tuning.leaps`, against resonance. A failed trajectory waits out its length: how long a point stays
    the sample must not depend on the point.
    """

    target: Target
    solver: Solver = field(default_factory=Solver)
    plain: bool = False
    leapfrog: Leapfrog = field(default_factory=Leapfrog)  #: the integrator of a plain step

    def start(self, point: Point, noise: Noise) -> State:
        zero = torch.zeros_like(point.energy)
        return State(point, point, noise.normal, zero, zero, standing(zero))

    def step(self, state: State, noise: Noise, tuning: Tuning, landscape: Landscape) -> tuple[State, Info]:
        integrator = Integrator(self.target, self.solver, tuning, landscape, self.leapfrog if self.plain else None)
        length = (tuning.leaps * (1.5 - noise.spare) + 0.5).floor().clamp(min=1)
        kinetic = 0.5 * dot(noise.normal, noise.normal)
        fresh = State(state.point, state.point, noise.normal, kinetic, length, standing(length))
        state = select(state.remaining < 1, fresh, state)

        tip, momentum, outcome = integrator.step(state.tip, state.momentum)
        proposed = tip.energy
        diverged = landscape.beta * (state.tip.energy - state.point.energy) > DIVERGED
        alive = state.outcome == int(Outcome.ACCEPTED)
        non_finite = alive & ~tip.energy.isfinite()
        outcome = torch.where(non_finite, int(Outcome.METROPOLIS), torch.where(alive, outcome, state.outcome))
        tip, momentum = select(outcome == int(Outcome.ACCEPTED), (tip, momentum), (state.tip, state.momentum))

        at_start = integrator.energy(state.point, torch.zeros_like(momentum)) + state.kinetic
        verdict = metropolis(outcome, noise.uniform, at_start - integrator.energy(tip, momentum))
        verdict = torch.where(state.remaining < 2, verdict, int(Outcome.UNDER_WAY))
        point = select(verdict == int(Outcome.ACCEPTED), tip, state.point)
        state = State(point, tip, momentum, state.kinetic, state.remaining - 1, outcome)
        return state, Info.of(verdict, proposed, non_finite & ~diverged)
