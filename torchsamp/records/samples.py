"""The thinned samples that a run keeps."""

from collections.abc import Iterable
from typing import Any, NamedTuple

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

    @property
    def spacing(self) -> float:
        """The steps from one frame to the next."""
        return float(self.step.diff().double().mean()) if len(self.step) > 1 else 1.0


class Followed(Samples):
    """Samples that know more of their frames, and are a tuple like any others.

    Attributes:
        labels: ``(frames, replicas)``, in a run that swapped two configurations in each replica: which of the two
            each frame shows. Only frames with equal labels are a trajectory.
        observables: ``(frames, replicas)`` each, the values of the run's observables by their names.
    """

    labels: Tensor | None = None
    observables: dict[str, Tensor] | None = None


def followed(samples: Samples, labels: Tensor | None = None, observables: dict[str, Tensor] | None = None) -> Samples:
    if labels is None and not observables:
        return samples
    samples = Followed(*samples)
    samples.labels, samples.observables = labels, observables
    return samples


def stored_frames(saved: dict[str, Any] | None) -> Samples | None:
    """From what a checkpoint or a shard holds."""
    if not saved:
        return None
    return followed(Samples(*(saved[name] for name in Samples._fields)), saved.get("labels"), saved.get("observables"))


def observables_of(samples: Samples) -> dict[str, Tensor]:
    return getattr(samples, "observables", None) or {}


def labels_of(samples: Samples) -> Tensor | None:
    return getattr(samples, "labels", None)


def resampled(samples: Samples, count: int) -> Samples:
    """One frame of so many samples without weights, drawn systematically by the weights of these."""
    total = samples.log_weight.double().flatten().softmax(0).cumsum(0)
    chosen = torch.searchsorted(total, (torch.arange(count) + 0.5) / count * total[-1])
    positions, cv, potential = (field.flatten(0, 1)[chosen][None] for field in samples[1:4])
    observables = {name: values.flatten()[chosen][None] for name, values in observables_of(samples).items()}
    return followed(
        Samples(samples.step[-1:], positions, cv, potential, torch.zeros_like(potential)), None, observables
    )


class FrameBuffer:
    """Consecutive frames in one block of memory. A tensor to each frame would cost kilobytes, however small it is.

    Args:
        capacity: the most frames that it will hold. The first frames give it their shape.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity, self._count = capacity, 0
        self._fields: list[Tensor] = []

    def extend(self, part: Samples) -> None:
        fields = [field for field in (*part, labels_of(part)) if field is not None]
        if not self._fields:
            self._fields = [field.new_empty((self._capacity, *field.shape[1:])) for field in fields]
        del self._fields[len(fields) :]  # the labels count only if every frame has them
        for whole, field in zip(self._fields, fields, strict=False):
            whole[self._count : self._count + len(field)] = field
        self._count += len(part.step)

    def grow(self, capacity: int) -> None:
        if capacity > self._capacity:
            self._capacity, kept = capacity, self._fields
            self._fields = [field.new_empty((capacity, *field.shape[1:])) for field in kept]
            for whole, field in zip(self._fields, kept, strict=True):
                whole[: self._count] = field[: self._count]

    def clear(self) -> None:
        self._count = 0

    def samples(self) -> Samples | None:
        """All the frames, in the buffer's own memory."""
        return _as_samples([field[: self._count] for field in self._fields]) if self._count else None

    def last(self, count: int) -> Samples:
        """A copy of the last frames, since saving a view would save the whole block."""
        return _as_samples([field[self._count - count : self._count].clone() for field in self._fields])


def _as_samples(fields: list[Tensor]) -> Samples:
    count = len(Samples._fields)
    return followed(Samples(*fields[:count]), fields[count] if len(fields) > count else None)


def join(parts: Iterable[Samples], frames: int | None = None) -> Samples | None:
    """Consecutive frames as one record. Given a bound on the `frames`, it holds only one part at a time."""
    if frames is None:
        parts = list(parts)
        frames = sum(len(part.step) for part in parts)
    buffer = FrameBuffer(frames)
    observed = []
    for part in parts:
        buffer.extend(part)
        observed.append(observables_of(part))
    if (whole := buffer.samples()) is None:
        return None
    names = (name for name in observed[0] if all(name in part for part in observed))
    return followed(whole, labels_of(whole), {name: torch.cat([part[name] for part in observed]) for name in names})


class Traces(NamedTuple):
    """The CV of the first few replicas through the whole run, thinned to a bounded length.

    In production they follow the samples: under a bias that the run chose, the unbiased replicas, swaps included.

    Attributes:
        step: ``(points,)``, counted from the start of warm-up.
        cv: ``(points, replicas)``, with a last axis over the CVs if there are several.
        log_weight: ``(points, replicas)``.
    """

    step: Tensor
    cv: Tensor
    log_weight: Tensor
