"""Keeps the CV of a few replicas through a whole run, ever more thinly."""

import torch
from torch import Tensor

from torchsamp.engine.frames import Frames
from torchsamp.records.samples import Traces

TRACED_REPLICAS, MAX_POINTS = 4, 4096


class Tracing:
    def __init__(self) -> None:
        self.every = 1
        self.points: dict[int, tuple[Tensor, Tensor]] = {}  # for each step: the CV and the log weight

    def extend(self, frames: Frames, unweighted: bool) -> None:
        count = len(next(iter(self.points.values()))[1]) if self.points else TRACED_REPLICAS
        cv = frames.split(frames.unbiased_cv if unweighted else frames.point.cv)[:, :count]
        log_weight = frames.split(frames.log_weight)[:, :count]
        for index, step in enumerate(frames.steps):
            if step % self.every == 0:
                self.points[step] = cv[index].clone(), log_weight[index] * (not unweighted) + 0
        while len(self.points) > MAX_POINTS:
            self.every *= 2
            self.points = {step: point for step, point in self.points.items() if step % self.every == 0}

    def traces(self) -> Traces:
        columns = [torch.stack(column).cpu() for column in zip(*self.points.values(), strict=True)] or [
            torch.zeros(0, 0)
        ] * 2
        return Traces(torch.tensor(list(self.points), dtype=torch.int64), *columns)

    def load(self, saved: dict[str, Tensor], every: int, like: Tensor) -> None:
        """On more ranks, this one may now hold fewer replicas than were traced."""
        cv, log_weight = (saved[name][:, : len(like)].to(like) for name in ("cv", "log_weight"))
        self.every = every
        self.points = dict(zip(saved["step"].tolist(), zip(cv, log_weight, strict=True), strict=True))
