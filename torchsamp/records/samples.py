"""The thinned samples that a run keeps."""

from typing import NamedTuple

import torch
from torch import Tensor


class Samples(NamedTuple):
    """Frames of a run's production, on the CPU.

    Attributes:
        step: ``(frames,)``, the evenly spaced production steps at which they were taken.
        positions: ``(frames, replicas, ...)``.
        cv: ``(frames, replicas)``, with a last axis over the CVs if there are several.
        potential: ``(frames, replicas)``, without any bias.
        log_weight: ``(frames, replicas)``, up to a constant; zero unless the run was given a bias.
    """

    step: Tensor
    positions: Tensor
    cv: Tensor
    potential: Tensor
    log_weight: Tensor


class Followed(Samples):
    """The samples of a run that swapped two configurations in each replica, which are a tuple like any others.

    Attributes:
        labels: ``(frames, replicas)``, which of the two each frame shows. Only frames with equal labels are a
            trajectory.
    """

    labels: Tensor | None = None


def followed(samples: Samples, labels: Tensor | None = None) -> Samples:
    if labels is None:
        return samples
    samples = Followed(*samples)
    samples.labels = labels
    return samples


def labels_of(samples: Samples) -> Tensor | None:
    return getattr(samples, "labels", None)


def join(parts: list[Samples]) -> Samples | None:
    """Consecutive frames as one record."""
    if not parts:
        return None
    labels = [found for part in parts if (found := labels_of(part)) is not None]
    whole = Samples(*map(torch.cat, zip(*parts, strict=True)))
    return followed(whole, torch.cat(labels) if len(labels) == len(parts) else None)


class Traces(NamedTuple):
    """The CV of the first few replicas through the whole run, thinned to a bounded length.

    In production they follow the samples: under a bias that the run chose, the parked states, swaps included.

    Attributes:
        step: ``(points,)``, counted from the start of warm-up.
        cv: ``(points, replicas)``, with a last axis over the CVs if there are several.
        log_weight: ``(points, replicas)``.
    """

    step: Tensor
    cv: Tensor
    log_weight: Tensor
