"""What all samplers share: their interface, the causes of rejection, and the biased potential."""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchsamp.batch import widen
from torchsamp.method.diffusion import Constant, Diffusion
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


class _Verdict(NamedTuple):
    outcome: Tensor  #: (replicas,), int32 values of `Outcome`
    non_finite: Tensor  #: (replicas,), whether the potential was NaN or infinite at the new point


class Info(_Verdict):
    """It unpacks as a pair."""

    energy: Tensor  #: (replicas,), the potential at the new point, accepted or not

    @classmethod
    def of(cls, outcome: Tensor, energy: Tensor, non_finite: Tensor | None = None) -> "Info":
        info = cls(outcome, ~energy.isfinite() if non_finite is None else non_finite)
        info.energy = energy
        return info


class Sampler(Protocol):
    """A pure transition of every replica. Each state is a named tuple whose field `point` is the sample.

    A sampler is a frozen dataclass. With `plain`, it takes a to be 1, and needs no solve and no second derivative.
    """

    @property
    def target(self) -> Target: ...

    @property
    def plain(self) -> bool: ...

    def start(self, point: Point, noise: Noise) -> Any: ...

    def step(self, state: Any, noise: Noise, tuning: Tuning, landscape: Landscape) -> tuple[Any, Info]: ...


class Site(NamedTuple):
    """A point as the dynamics sees it: with the bias added, and with its diffusion."""

    position: Tensor
    energy: Tensor
    gradient: Tensor
    diffusion: Any  #: a `Diffusion`, or in a plain step `Constant`
    cv_gradient: Tensor

    @classmethod
    def at(cls, target: Target, point: Point, tuning: Tuning, landscape: Landscape, plain: bool = False) -> "Site":
        bias, slope = landscape.bias(point.cv, tuning)
        push, diffusion = target.along_cvs(point, slope), diffusion_at(target, point, tuning, landscape, plain)
        return cls(
            point.position,
            point.energy + bias,
            point.gradient + widen(push, point.gradient),
            diffusion,
            point.cv_gradient,
        )


def diffusion_at(
    target: Target, point: Point, tuning: Tuning, landscape: Landscape, plain: bool
) -> Diffusion | Constant:
    return Constant(tuning.scale, target.modes) if plain else landscape.diffusion(point.cv, point.cv_gradient, tuning)


def first_failure(outcome: Tensor, passed: Tensor, cause: Outcome) -> Tensor:
    """Give `cause` to the proposals that stood so far and have not `passed`."""
    return torch.where((outcome == int(Outcome.ACCEPTED)) & ~passed, int(cause), outcome)


def standing(like: Tensor) -> Tensor:
    """The outcome of proposals that have failed no test yet."""
    return torch.full_like(like, int(Outcome.ACCEPTED), dtype=torch.int32)


def metropolis(outcome: Tensor, uniform: Tensor, log_ratio: Tensor) -> Tensor:
    """The last test. A ratio that is NaN or infinite, as from an energy of −∞, fails it."""
    return first_failure(outcome, (uniform.log() < log_ratio) & log_ratio.isfinite(), Outcome.METROPOLIS)
