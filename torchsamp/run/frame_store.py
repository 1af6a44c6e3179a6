"""Bounded samples of the moving frames: those that warm-up learns from, and those that a finished run is asked by."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.chain import Chain
from torchsamp.engine.frames import Frames
from torchsamp.learning.wells import MAX_WELLS
from torchsamp.run.window import Draws
from torchsamp.samplers.base import Site

MAX_BYTES = 24 * 10**6  # a run's folder holds two checkpoints, and so twice this
MAX_SAMPLES = 2**20  # more would only slow a small system's checkpoints, and the answers
MAX_DRAWS = 2**15  # the same for warm-up, whose adapters read all of them at the end of each window
DIGITS = 6  # numbers of wells that one float32 holds exactly
MIN_FRAMES = 32  # a large batch keeps only its first replicas, so that each has a trajectory


class Reservoir:
    """When it is full, every other frame goes, and new ones come half as often. It stays on the device."""

    def __init__(self, chain: Chain, width: int, most: int, least: int = 1) -> None:
        """It holds `width` numbers of each sample, and between the `least` and the `most` samples when it is full."""
        ranks, samples = chain.ranks, min(max(MAX_BYTES // (width * chain.lengths.element_size()), least), most)
        self.chain, self.replicas = chain, min(ranks.replicas, max(samples // MIN_FRAMES, 1))
        self.capacity = 2 * max(samples // self.replicas // 2, 1)
        self._own = slice(min(ranks.own.start, self.replicas), min(ranks.own.stop, self.replicas))
        self._rows = chain.lengths.new_empty(self.capacity, self._own.stop - self._own.start, width)
        self._steps: list[int] = []
        self._observations, self._stride = 0, 1

    def _keep(self, frames: Frames, steps: list[int], fields: Any, columns: Callable[..., Any] | None = None) -> None:
        """Of the frames whose turn it is, keep some `fields`, or the `columns` that are made of those."""
        first, self._observations = self._observations, self._observations + len(steps)
        while self._observations // self._stride > self.capacity:
            self._steps, self._stride = self._steps[1::2], 2 * self._stride
            self._rows[: len(self._steps)] = self._rows[1::2][: len(self._steps)].clone()
        chosen, held = slice(-(first + 1) % self._stride, None, self._stride), len(self._steps)
        self._steps += steps[chosen]
        if (rows := self._rows[held : len(self._steps)]).numel():
            fields = frames.subset(fields, chosen, rows.shape[1])
            rows.copy_(torch.column_stack(columns(*fields) if columns else fields).view_as(rows))

    def _saved(self) -> dict[str, Any]:
        """Every rank must call it. The rows are (frames, replicas, width)."""
        rows = self.chain.ranks.gather(self._rows[: len(self._steps)].transpose(0, 1), self.replicas).transpose(0, 1)
        steps = torch.tensor(self._steps, dtype=torch.int64)
        return {"rows": rows, "step": steps, "observations": self._observations, "stride": self._stride}

    def _load(self, saved: dict[str, Any], rows: Tensor) -> None:
        self._steps, self._observations, self._stride = saved["step"].tolist(), saved["observations"], saved["stride"]
        self._rows[: len(rows)] = rows[:, self._own].to(self._rows)


class FrameStore(Reservoir):
    """Production's frames, with their weights."""

    def __init__(self, chain: Chain, observables: list[str]) -> None:
        self._observables, self._shape = observables, chain.target.shown(chain.point.position[:1]).shape[1:]
        super().__init__(chain, self._shape.numel() + chain.target.cvs + 3 + len(observables), MAX_SAMPLES)

    def add(self, frames: Frames, observed: Tensor, steps: list[int]) -> None:
        """`observed` has a column for each observable, and `steps` are those of production."""
        point, target = frames.point, self.chain.target

        def as_shown(position: Tensor, cv: Tensor, energy: Tensor, *others: Tensor) -> list[Tensor]:
            return [target.shown(position).reshape(len(cv), -1), cv, target.reported(position, energy), *others]

        fields = point.position, point.cv, point.energy, frames.log_weight, frames.label, observed
        self._keep(frames, steps, fields, as_shown)

    def state_dict(self) -> dict[str, Any]:
        """Every rank must call it."""
        if not self._steps:
            return {}
        target, saved = self.chain.target, self._saved()
        position, cv, rest = saved.pop("rows").split([self._shape.numel(), target.cvs, 3 + len(self._observables)], 2)
        return saved | {
            "positions": position.reshape(*rest.shape[:2], *self._shape).contiguous(),
            "cv": cv.squeeze(2).contiguous(),
            "potential": rest[..., 0].contiguous(),
            "log_weight": rest[..., 1].contiguous(),
            "labels": rest[..., 2].to(torch.uint8),
            "observables": {name: rest[..., 3 + i].contiguous() for i, name in enumerate(self._observables)},
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if saved:
            position = saved["positions"].reshape(-1, self._shape.numel())
            columns = [saved[name] for name in ("cv", "potential", "log_weight", "labels")]
            columns += [saved["observables"][name] for name in self._observables]
            rows = torch.column_stack([position, *(column.flatten(0, 1).to(position) for column in columns)])
            self._load(saved, rows.unflatten(0, saved["potential"].shape))


class StoredWells(NamedTuple):
    wells: Any  #: (samples, surfaces)
    log_weight: Any  #: (frames, replicas)
    thinned: bool


class WellStore(Reservoir):
    """The wells that production's frames are in. It holds many more frames than fit with their positions."""

    def __init__(self, chain: Chain, surfaces: int) -> None:
        super().__init__(chain, math.ceil(surfaces / DIGITS) + 1, MAX_SAMPLES // 2)
        self._surfaces = surfaces

    def add(self, frames: Frames, wells: list[Tensor]) -> None:
        parts = (enumerate(wells[first : first + DIGITS]) for first in range(0, len(wells), DIGITS))
        packed = (sum(well * MAX_WELLS**place for place, well in part) for part in parts)
        self._keep(frames, frames.steps, (*(x.to(frames.log_weight) for x in packed), frames.log_weight))  # type: ignore[union-attr]

    def stored(self) -> StoredWells:
        """Every rank must call it."""
        rows, number = self._saved()["rows"].double().numpy(), np.arange(self._surfaces)
        wells = rows.reshape(-1, rows.shape[2])[:, :-1].astype(np.int32)[:, number // DIGITS]
        return StoredWells(wells // MAX_WELLS ** (number % DIGITS) % MAX_WELLS, rows[..., -1], self._stride > 1)

    def state_dict(self) -> dict[str, Any]:
        return self._saved() if self._steps else {}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if saved:
            self._load(saved, saved["rows"])


class DrawStore(Reservoir):
    """Collects the `Draws` of a window of warm-up."""

    def __init__(self, chain: Chain, with_positions: bool = False) -> None:
        super().__init__(chain, 3 + 2 * chain.target.dimension * with_positions, MAX_DRAWS, MIN_FRAMES**2)
        self._with_positions = with_positions

    def add(self, frames: Frames) -> None:
        chain, beta = self.chain, self.chain.landscape.beta

        def with_forces(energy: Tensor, log_weight: Tensor, log_bias: Tensor, point: Any, tuning: Any) -> list[Tensor]:
            site = Site.at(chain.target.with_lengths(chain.lengths), point, tuning, chain.landscape, plain=True)
            return [energy, log_weight, log_bias, site.position, beta * site.gradient / chain.lengths]

        tempered = frames.log_bias - chain.landscape.untempered(frames.point.cv, frames.tuning)
        fields = beta * frames.point.energy + tempered, frames.log_weight, frames.log_bias
        if self._with_positions:
            self._keep(frames, frames.steps, (*fields, frames.point, frames.tuning), with_forces)
        else:
            self._keep(frames, frames.steps, fields)

    def draws(self) -> Draws:
        """Every rank must call it."""
        rows, target = self._saved()["rows"].transpose(0, 1).double(), self.chain.target
        position = force = np.zeros((*rows.shape[:2], 0))
        if self._with_positions and self._steps:
            flat = (part.flatten(0, 1) for part in rows[..., 3:].chunk(2, 2))
            position, force = (target.unflatten(part).view(*rows.shape[:2], -1).numpy() for part in flat)
        own: Any = 0.0
        if target.coordinates and position.size:
            own = (
                target.coordinates.beta
                * target.coordinates.own_energy(torch.from_numpy(position).view(-1, *target.shape)).numpy()
            )
        return Draws(*rows[..., :3].flatten(0, 1).numpy().T, position=position, force=force, own_energy=own)  # type: ignore[misc]

    def state_dict(self) -> dict[str, Any]:
        return self._saved() | {"with_positions": self._with_positions}

    @classmethod
    def from_state_dict(cls, saved: dict[str, Any], chain: Chain) -> "DrawStore":
        store = cls(chain, saved["with_positions"])
        store._load(saved, saved["rows"])
        return store
