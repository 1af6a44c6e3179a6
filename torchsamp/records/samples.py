"""The thinned samples that a run keeps."""

from typing import NamedTuple

import torch
from torch import Tensor


class Samples(NamedTuple):
    """Frames of a run's production, on the CPU.

    Attributes:
        step: ``(frames,)``, the evenly spaced production steps at which they were taken.
        positions: ``(frames, replicas, ...)``.
        cv: ``(frames, replicas)``.
        potential: ``(frames, replicas)``, without any bias.
        log_weight: ``(frames, replicas)``, up to a constant; zero unless the run was biased.
    """

    step: Tensor
    positions: Tensor
    cv: Tensor
    potential: Tensor
    log_weight: Tensor


def join(parts: list[Samples]) -> Samples | None:
    """Consecutive frames as one record."""
    return Samples(*map(torch.cat, zip(*parts, strict=True))) if parts else None


class Traces(NamedTuple):
    """The CV of the first few replicas through the whole run, thinned to a bounded length.

    Attributes:
        step: ``(points,)``, counted from the start of warm-up.
        cv: ``(points, replicas)``.
        log_weight: ``(points, replicas)``.
    """

    step: Tensor
    cv: Tensor
    log_weight: Tensor
