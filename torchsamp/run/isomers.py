"""Notices when a potential's stereocentres or stiff bonds have turned in a run, as heat or a bias can make them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.chain import Chain

MAX_REPLICAS = 1024


class IsomerWatch:
    """Args:
        stereo: what the potential's `stereo()` gives: `names`, and `signs(structures)` with −1, 0 or 1 for each.

    Attributes:
        allowed: (2, names), whether any replica began with each sign.
    """

    def __init__(self, stereo: Any, positions: Tensor, allowed: Tensor | None) -> None:
        self.stereo = stereo
        self.allowed = self._present(positions) if allowed is None else allowed

    def turned(self, chain: Chain) -> list[str]:
        """Every rank must call it."""
        states = [chain.point, chain.sample] if chain.swapping else [chain.point]
        positions = torch.cat([chain.target.unflatten(point.position[:MAX_REPLICAS]) for point in states])
        new = chain.ranks.max(torch.from_numpy(self.foreign(positions).any(0)).int())
        return [name for name, turned in zip(self.stereo.names, new, strict=True) if turned]

    def foreign(self, positions: Tensor) -> Any:
        """(replicas, names), where each has a sign that no replica began with."""
        signs, (negative, positive) = self.stereo.signs(positions.cpu().double().numpy()), self.allowed.numpy()
        return (((signs < 0) & ~negative) | ((signs > 0) & ~positive)) & (negative | positive)

    def _present(self, positions: Tensor) -> Tensor:
        signs = self.stereo.signs(positions.cpu().double().numpy())
        return torch.from_numpy(np.array([(signs < 0).any(0), (signs > 0).any(0)]))
