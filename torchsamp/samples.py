"""The thinned samples that a run keeps."""

from typing import NamedTuple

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
