"""A bounded store of production's moving frames with their weights, by which a finished run can be asked anything."""

from typing import Any

import torch
from torch import Tensor

from torchsamp.engine.chain import Chain
from torchsamp.engine.frames import Frames

MAX_BYTES = 24 * 10**6  # a run's folder holds two checkpoints, and so twice this
MAX_SAMPLES = 2**20  # more would only slow a small system's checkpoints, and the answers
MIN_FRAMES = 32  # a large batch keeps only its first replicas, so that each has a trajectory


class FrameStore:
    """When it is full, every other frame goes, and new ones come half as often. It stays on the device."""

    def __init__(self, chain: Chain, observables: list[str]) -> None:
        target, ranks = chain.target, chain.ranks
        self._chain, self._observables = chain, observables
        self._width = target.dimension + target.cvs + 3 + len(observables)
        samples = min(MAX_BYTES // (self._width * chain.lengths.element_size()), MAX_SAMPLES)
        self.replicas = min(ranks.replicas, max(samples // MIN_FRAMES, 1))
        self.capacity = 2 * max(samples // self.replicas // 2, 1)
        self._own = slice(min(ranks.own.start, self.replicas), min(ranks.own.stop, self.replicas))
        self._rows: Tensor | None = None  # (frames, replicas, width)
        self._steps: list[int] = []
        self._observations, self._stride = 0, 1

    def add(self, frames: Frames, observed: Tensor, steps: list[int]) -> None:
        """`observed` has a column for each observable, and `steps` are those of production."""
        point, rows = frames.point, None
        for index, step in enumerate(steps):
            self._observations += 1
            if len(self._steps) == self.capacity and self._observations % self._stride == 0:
                self._thin()
            if self._observations % self._stride == 0:
                if rows is None:
                    fields = point.position, point.cv, point.energy, frames.log_weight, frames.label, observed
                    count = self._own.stop - self._own.start
                    rows = torch.column_stack(frames.subset(fields, slice(None), count))
                    rows = rows.view(len(steps), count, self._width)
                self._block()[len(self._steps)] = rows[index]
                self._steps.append(step)

    def state_dict(self) -> dict[str, Any]:
        """Every rank must call it."""
        if not self._steps:
            return {}
        target, own = self._chain.target, self._block()[: len(self._steps)]
        rows = self._chain.ranks.gather(own.transpose(0, 1), self.replicas).transpose(0, 1)
        position, cv, rest = rows.split([target.dimension, target.cvs, 3 + len(self._observables)], 2)
        return {
            "step": torch.tensor(self._steps),
            "positions": target.unflatten(position.flatten(0, 1)).unflatten(0, rows.shape[:2]),
            "cv": cv.squeeze(2).contiguous(),
            "potential": rest[..., 0].contiguous(),
            "log_weight": rest[..., 1].contiguous(),
            "labels": rest[..., 2].to(torch.uint8),
            "observables": {name: rest[..., 3 + i].contiguous() for i, name in enumerate(self._observables)},
            "observations": self._observations,
            "stride": self._stride,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if not saved:
            return
        self._steps, self._observations, self._stride = saved["step"].tolist(), saved["observations"], saved["stride"]
        position = self._chain.target.flatten(saved["positions"])
        columns = [saved[name] for name in ("cv", "potential", "log_weight", "labels")]
        others = (x.flatten(0, 1).to(position) for x in (*columns, *map(saved["observables"].get, self._observables)))
        rows = torch.column_stack([position, *others]).view(len(self._steps), -1, self._width)
        self._block()[: len(rows)] = rows[:, self._own].to(self._chain.lengths)

    def _block(self) -> Tensor:
        if self._rows is None:
            self._rows = self._chain.lengths.new_empty(self.capacity, self._own.stop - self._own.start, self._width)
        return self._rows

    def _thin(self) -> None:
        block = self._block()
        block[: self.capacity // 2] = block[1::2].clone()
        self._steps, self._stride = self._steps[1::2], 2 * self._stride
