"""A potential with walls added, which is in all else still the potential that it was."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsamp.cvs.regions import Wall

SAME_VALUE = 1e-4  # of a CV, relative to its size and its wall's thermal width, after the positions are wrapped


class Restrained(nn.Module):
    """Every attribute that it lacks is the potential's, such as the units, the topology and the default CVs."""

    def __init__(self, potential: Any, walls: Sequence[Wall]) -> None:
        super().__init__()
        self.unrestrained = potential
        self.walls: Any = nn.ModuleList(walls)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or name == "unrestrained":
                raise
            found = getattr(self.unrestrained, name)
        own = {"energy_and_forces": self._energy_and_forces, "wrap_positions": self._wrap_positions}
        return own[name] if name in own and callable(found) else found

    def forward(self, positions: Tensor) -> Tensor:
        return self.unrestrained(positions).reshape(len(positions)) + self._of_walls(positions)

    def _of_walls(self, positions: Tensor) -> Tensor:
        return torch.stack([wall(positions) for wall in self.walls]).sum(0)

    def _energy_and_forces(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        energy, forces = (
            torch.as_tensor(part).to(positions) for part in self.unrestrained.energy_and_forces(positions)
        )
        self.walls.to(positions)
        with torch.enable_grad():
            extra = self._of_walls(positions := positions.detach().requires_grad_())
            (gradient,) = torch.autograd.grad(extra.sum(), positions)
        return energy.view_as(extra) + extra.detach(), forces.view_as(gradient) - gradient

    def _wrap_positions(self, positions: Tensor) -> Tensor:
        """Only where that changes no wall's CV, as it would a coordinate."""
        wrap: Callable[[Tensor], Tensor] = self.unrestrained.wrap_positions
        wrapped, same = wrap(positions), torch.ones(len(positions), dtype=torch.bool, device=positions.device)
        for wall in self.walls:
            before, after = (wall.cv(each).reshape(len(each), -1) for each in (positions, wrapped))
            same &= ((after - before).abs() <= SAME_VALUE * (before.abs() + wall.stiffness**-0.5)).all(1)
        return torch.where(same.view(-1, *[1] * (positions.ndim - 1)), wrapped, positions)
