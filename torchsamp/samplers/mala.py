"""The Metropolis-adjusted Langevin algorithm with a position-dependent diffusion (Algorithm 1)."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp.batch import dot, select, widen
from torchsamp.landscape import Landscape, Tuning
from torchsamp.noise import Noise
from torchsamp.samplers.base import Info, Outcome, Site, metropolis, standing
from torchsamp.target import FEW_COORDINATES, Point, Target


class State(NamedTuple):
    point: Point
    bending: Tensor  #: div(n nᵀ), or zero where it is left out


@dataclass(frozen=True)
class MALA:
    """Proposes q + Δt (−D∇V + div D/β) + √(2Δt/β) D^½ G.

    The part of div D that comes from the CV's curvature costs one Hessian-vector product for each
    coordinate that the CV reads. Any drift is exact, so that part is left out for a CV that reads many,
    unless `full_divergence` is set.
    """

    target: Target
    full_divergence: bool = False

    def start(self, point: Point, noise: Noise) -> State:
        if self.full_divergence or self.target.cv_dimension <= FEW_COORDINATES:
            return State(point, self.target.bending(point))
        return State(point, torch.zeros_like(point.cv_gradient))

    def step(self, state: State, noise: Noise, tuning: Tuning, landscape: Landscape) -> tuple[State, Info]:
        step_size, beta = tuning.step_size[:, None], landscape.beta
        spread = (2 * step_size / beta).sqrt()

        def drift(site: Site, bending: Tensor) -> Tensor:
            divergence = widen(site.diffusion.divergence(bending), site.gradient)
            return step_size * (divergence / beta - site.diffusion.apply(site.gradient))

        here = Site.at(state.point, tuning, landscape)
        move = drift(here, state.bending) + spread * here.diffusion.apply(noise.normal, 0.5)
        candidate = self.start(self.target.evaluate(here.position + move), noise)
        there = Site.at(candidate.point, tuning, landscape)
        normal_back = there.diffusion.apply((move + drift(there, candidate.bending)) / spread, -0.5)
        log_ratio = (
            beta * (here.energy - there.energy)
            + 0.5 * (here.diffusion.log_boost - there.diffusion.log_boost)
            + 0.5 * (dot(noise.normal, noise.normal) - dot(normal_back, normal_back))
        )
        outcome = metropolis(standing(log_ratio), noise.uniform, log_ratio)
        info = Info(outcome, ~candidate.point.energy.isfinite())
        return select(outcome == int(Outcome.ACCEPTED), candidate, state), info
