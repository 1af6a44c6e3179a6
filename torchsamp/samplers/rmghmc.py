"""Riemannian generalised Hamiltonian Monte Carlo (Algorithm 4)."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp.batch import select
from torchsamp.method.diffusion import Diffusion
from torchsamp.method.landscape import Landscape, Tuning
from torchsamp.method.noise import Noise
from torchsamp.method.target import Point, Target
from torchsamp.samplers.base import Info, Outcome, metropolis
from torchsamp.samplers.integrator import Integrator, Solver

#: How far the persistent uniform moves in a step, on its circle of length 2.
DRIFT = 0.02


class State(NamedTuple):
    point: Point
    momentum: Tensor  #: √β D^½ p
    level: Tensor  #: in [−1, 1]; its size is the persistent Metropolis uniform


@dataclass(frozen=True)
class RMGHMC:
    """Refreshes part of the momentum, takes one checked step, and turns back if that is rejected.

    With `persistent`, the Metropolis uniform drifts instead of being drawn anew (Neal, arXiv:2001.11950).
    Rejections then come in clusters, and the momentum keeps its direction for longer between them.
    """

    target: Target
    solver: Solver = field(default_factory=Solver)
    persistent: bool = True

    def start(self, point: Point, noise: Noise) -> State:
        return State(point, noise.normal, 2 * noise.uniform - 1)

    def step(self, state: State, noise: Noise, tuning: Tuning, landscape: Landscape) -> tuple[State, Info]:
        integrator = Integrator(self.target, self.solver, tuning, landscape)
        diffusion = landscape.diffusion(state.point.cv, state.point.cv_gradient, tuning)
        momentum = _refresh(state.momentum, noise.normal, diffusion, tuning)
        point, end, outcome = integrator.step(state.point, momentum)

        level = state.level + DRIFT if self.persistent else noise.uniform
        level = torch.where(level > 1, level - 2, level)
        log_ratio = integrator.energy(state.point, momentum) - integrator.energy(point, end)
        outcome = metropolis(outcome, level.abs(), log_ratio)
        moved = State(point, end, level * (-log_ratio).exp())
        stayed = State(state.point, -momentum, level)
        return select(outcome == int(Outcome.ACCEPTED), moved, stayed), Info(outcome, ~point.energy.isfinite())


def _refresh(momentum: Tensor, normal: Tensor, diffusion: Diffusion, tuning: Tuning) -> Tensor:
    """The two midpoint Ornstein–Uhlenbeck half steps between moves, which add up to one Gaussian draw."""
    rate = 0.25 * tuning.step_size * tuning.friction * diffusion.scale
    along, across = (((1 - x) / (1 + x)) ** 2 for x in (rate * diffusion.boost, rate))
    fresh = diffusion.stretch(normal, (1 - along**2).sqrt(), (1 - across**2).sqrt())
    return diffusion.stretch(momentum, along, across) + fresh
