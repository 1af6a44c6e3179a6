"""What all samplers share: their interface, the causes of rejection, and the biased potential."""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchsamp.batch import widen
from torchsamp.method.diffusion import Diffusion
from torchsamp.method.landscape import Landscape, Tuning
from torchsamp.method.noise import Noise
from torchsamp.method.target import Point, Target


class Outcome(IntEnum):
    """What became of a proposal: accepted, or the first of the six tests that it failed."""

    UNDER_WAY = -1  # a trajectory of several steps has not ended yet
    ACCEPTED = 0
    FORWARD_MOMENTUM = 1
    FORWARD_POSITION = 2
    BACKWARD_MOMENTUM = 3
    BACKWARD_POSITION = 4
    REVERSIBILITY = 5
    METROPOLIS = 6


class Info(NamedTuple):
    outcome: Tensor  #: (replicas,), int32 values of `Outcome`
    non_finite: Tensor  #: (replicas,), whether the potential was NaN or infinite at the new point


class Sampler(Protocol):
    """A pure transition of every replica. Each state is a named tuple whose field `point` is the sample."""

    @property
    def target(self) -> Target: ...

    def start(self, point: Point, noise: Noise) -> Any: ...

    def step(self, state: Any, noise: Noise, tuning: Tuning, landscape: Landscape) -> tuple[Any, Info]: ...


class Site(NamedTuple):
    """A point as the dynamics sees it: with the bias added, and with its diffusion."""

    position: Tensor
    energy: Tensor
    gradient: Tensor
    diffusion: Diffusion

    @classmethod
    def at(cls, point: Point, tuning: Tuning, landscape: Landscape) -> "Site":
        bias, slope = landscape.bias(point.cv, tuning)
        gradient = point.gradient + widen(slope[:, None] * point.cv_gradient, point.gradient)
        diffusion = landscape.diffusion(point.cv, point.cv_gradient, tuning)
        return cls(point.position, point.energy + bias, gradient, diffusion)


def first_failure(outcome: Tensor, passed: Tensor, cause: Outcome) -> Tensor:
    """Give `cause` to the proposals that stood so far and have not `passed`."""
    return torch.where((outcome == int(Outcome.ACCEPTED)) & ~passed, int(cause), outcome)


def standing(like: Tensor) -> Tensor:
    """The outcome of proposals that have failed no test yet."""
    return torch.full_like(like, int(Outcome.ACCEPTED), dtype=torch.int32)


def metropolis(outcome: Tensor, uniform: Tensor, log_ratio: Tensor) -> Tensor:
    """The last test. A ratio that is NaN or infinite, as from an energy of −∞, fails it."""
    return first_failure(outcome, (uniform.log() < log_ratio) & log_ratio.isfinite(), Outcome.METROPOLIS)
