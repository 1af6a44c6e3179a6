"""A bounded sample of the states in a window of warm-up, from which the masses and the ladder are learned."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.chain import Chain
from torchsamp.engine.frames import Frames
from torchsamp.learning.masses import MassEstimate, estimate_masses
from torchsamp.records.profile import Array
from torchsamp.samplers.base import Site

MAX_REPLICAS = 1024  # a larger batch gives half as many, which every rank then has to spare
MIN_FRAMES, MAX_SAMPLES, MAX_NUMBERS = 32, 2**14, 2**20  # the last two bound the time and the memory, beyond the first


class Window(NamedTuple):
    """The draws, on the host."""

    energy: Array  #: (samples,), β(V + bias)
    log_weight: Array  #: (samples,), of the bias alone
    position: Array  #: (replicas, frames, coordinates), in the user's order; there may be no coordinates
    force: Array  #: the same of β ∂(V + bias)


class Draws:
    """Frames at even intervals. They stay on the device until the window is over."""

    def __init__(self, chain: Chain) -> None:
        self.chain, replicas = chain, chain.ranks.replicas
        self.ranks = chain.ranks.first(replicas if replicas <= MAX_REPLICAS else MAX_REPLICAS // 2)
        self.start(0, False)

    def start(self, observations: int, with_positions: bool) -> None:
        """For a window of about so many observations. With none, nothing is kept."""
        samples = min(MAX_SAMPLES, MAX_NUMBERS // self.chain.target.dimension if with_positions else MAX_SAMPLES)
        self.capacity = max(samples // self.ranks.replicas, MIN_FRAMES) * bool(observations)
        self.stride = math.ceil(observations / (self.capacity or 1)) or 1
        self.observations = 0
        self.with_positions = with_positions
        self.rows: list[Tensor] = []  # each is (replicas, frames, numbers)

    def add(self, frames: Frames) -> None:
        first, self.observations = self.observations, self.observations + len(frames.steps)
        chosen = slice(-first % self.stride, max(2 * self.capacity * self.stride - first, 0), self.stride)
        if not frames.steps[chosen]:
            return
        chain, count = self.chain, self.ranks.own.stop - self.ranks.own.start
        point, tuning = frames.subset((frames.point, frames.tuning), chosen, count)
        beta, of_bias = chain.landscape.beta, chain.landscape.log_weight(point.cv, tuning)
        columns = [beta * point.energy + of_bias, of_bias]
        if self.with_positions:
            gradient = point.gradient
            if chain.target.on_grid:  # many biases come after the masses
                gradient = Site.at(chain.target, point, tuning, chain.landscape, plain=True).gradient
            columns += [point.position, beta * gradient / chain.lengths]
        self.rows.append(torch.column_stack(columns).unflatten(0, (len(frames.steps[chosen]), count)).transpose(0, 1))

    def window(self) -> Window:
        """Every rank must call it."""
        rows, target = self._gathered().double(), self.chain.target
        position = force = np.zeros((*rows.shape[:2], 0))
        if rows.shape[2] > 2:
            flat = (part.flatten(0, 1) for part in rows[..., 2:].chunk(2, 2))
            position, force = (target.unflatten(part).view(*rows.shape[:2], -1).numpy() for part in flat)
        return Window(rows[..., 0].flatten().numpy(), rows[..., 1].flatten().numpy(), position, force)

    def state_dict(self) -> dict[str, Any]:
        plan = {name: getattr(self, name) for name in ("capacity", "stride", "observations", "with_positions")}
        return {"plan": plan, "rows": self._gathered()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved["plan"])
        self.rows = [saved["rows"][self.ranks.own].to(self.chain.lengths)] if saved["rows"].shape[1] else []

    def _gathered(self) -> Tensor:
        return self.ranks.gather(torch.cat(self.rows, 1)) if self.rows else torch.zeros(self.ranks.replicas, 0, 2)


def masses_from(window: Window, chain: Chain, with_modes: bool, max_change: float = np.inf) -> MassEstimate | None:
    """The adapter's estimate, with its lengths in the chain's flat order."""
    target = chain.target
    lengths = target.unflatten(chain.lengths[None]).flatten().cpu().double().numpy()
    modes = chain.soft_modes() if with_modes else None
    found = estimate_masses(window.position, window.force, lengths, modes, target.shape, max_change)
    return found and found._replace(lengths=target.flatten(torch.from_numpy(found.lengths))[0].numpy())
