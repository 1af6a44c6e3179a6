"""A potential that brings its own forces, as a function that autograd can differentiate once."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.errors import InputError, first_line
from torchsamp.intake.domain import is_domain_error


def brings_forces(potential: Any) -> bool:
    return callable(getattr(potential, "energy_and_forces", None))


class OwnForces:
    """Calls `source.energy_and_forces(positions)`. The source is the user's own: a calculator cannot be copied."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self._known_good: Tensor | None = None  # one replica's position, at which it has given finite values

    def __call__(self, positions: Tensor) -> Tensor:
        return _Energy.apply(positions, self)

    def evaluate(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Energies and forces. A calculator may crash on a NaN, so it is given none."""
        finite = positions.isfinite().reshape(len(positions), -1).all(1)
        if finite.all():
            return self._answer(positions.detach())
        energy, forces = positions.new_full(finite.shape, math.nan), torch.full_like(positions, math.nan)
        if finite.any():
            energy[finite], forces[finite] = self._answer(positions.detach()[finite])
        return energy, forces

    def _answer(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """A failure at some positions only rejects those. A failure at all of them may be the calculator's end."""
        try:
            energy, forces = self._ask(positions.clone())
        except Exception as error:
            if is_domain_error(error):
                self._require_alive()
            raise
        finite = _finite(energy, forces)
        if not finite.any():
            self._require_alive()
        elif self._known_good is None:
            self._known_good = positions[finite][:1]
        return energy, forces

    def _require_alive(self) -> None:
        if self._known_good is None:
            return
        try:
            if _finite(*self._ask(self._known_good.clone())).all():
                return
            failure = "gives NaN or infinity"
        except Exception as error:
            failure = f"fails ({first_line(error)})"
        raise InputError(
            f"the potential's energy_and_forces now {failure}, even at a position where it gave finite values before. "
            "The program behind it has probably stopped. Restart that, and resume the run if it has a folder."
        )

    def _ask(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():  # it may get its forces from an autograd of its own
            answer = self.source.energy_and_forces(positions)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise InputError(
                f"the potential's energy_and_forces returns a {type(answer).__name__}. Return (energy, forces)."
            )
        energy, forces = (_tensor(part, positions) for part in answer)
        if energy.shape not in ((len(positions),), (len(positions), 1)) or forces.shape != positions.shape:
            raise InputError(
                f"the potential's energy_and_forces returns shapes {tuple(energy.shape)} and {tuple(forces.shape)} "
                f"for positions of shape {tuple(positions.shape)}. Return one energy per replica, and forces in "
                "the shape of the positions."
            )
        return energy.reshape(-1), forces


def _finite(energy: Tensor, forces: Tensor) -> Tensor:
    return energy.isfinite() & forces.isfinite().reshape(len(forces), -1).all(1)


def _tensor(value: Any, like: Tensor) -> Tensor:
    """A copy, since a calculator may write its next answer into the same array."""
    tensor = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value, dtype=float))
    return tensor.to(like.dtype, copy=True).to(like.device)


class _Energy(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, positions: Tensor, potential: OwnForces) -> Tensor:
        energy, context.forces = potential.evaluate(positions)
        return energy.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, incoming: Tensor) -> tuple[Tensor, None]:
        return -incoming.reshape(-1, *[1] * (context.forces.ndim - 1)) * context.forces, None
