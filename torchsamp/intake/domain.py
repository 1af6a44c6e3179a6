"""A replica that leaves a module's domain gets NaN, which rejects its proposal and no other."""

import math
import re
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsamp.errors import InputError
from torchsamp.intake.copying import Function

#: What a check of arguments, a factorisation or a table raises at a position where it is not defined.
DOMAIN_ERRORS = (ValueError, ArithmeticError, IndexError, torch.linalg.LinAlgError)
#: `gather`, `scatter` and TorchScript report an index beyond a table as a plain RuntimeError.
_INDEX_MESSAGE = re.compile(r"\bindex\b.* (out of (bounds|range)|lies beyond)")


def is_domain_error(error: Exception) -> bool:
    if isinstance(error, RuntimeError) and _INDEX_MESSAGE.search(str(error)):
        return True
    return isinstance(error, DOMAIN_ERRORS) and not isinstance(error, InputError)


class Validations(TorchFunctionMode):
    """Collects the masks that torch.distributions tests, and lets each test pass: no branch is left to trace."""

    def __init__(self) -> None:
        super().__init__()
        self.masks: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch._is_all_true:
            self.masks.append(args[0])
            return True
        return func(*args, **kwargs or {})

    def applied(self, value: Tensor) -> Tensor:
        """`value`, (replicas, outputs), with NaN in it and in its gradient where a test failed."""
        replicas = len(value)
        valid = torch.ones_like(value[:, 0], dtype=torch.bool)
        for mask in self.masks:
            if replicas == 1 or mask.shape[:1] == (replicas,):  # any other is of constants, and held at the start
                valid = valid & mask.reshape(replicas, -1).all(1)
        return value * torch.ones_like(value).where(valid[:, None], math.nan)


def mask_shapes(function: Function, positions: Tensor) -> list[torch.Size]:
    with Validations() as validations:
        function(positions)
    return [mask.shape for mask in validations.masks]


def apart_from_failures(function: Function, positions: Tensor, outputs: int) -> Tensor:
    """`function(positions)`, (replicas, outputs). After a domain error, the batch is halved to find its cause."""
    try:
        return function(positions)
    except Exception as error:
        if not is_domain_error(error):
            raise
        if len(positions) == 1:
            return (positions.sum() * math.nan).expand(1, outputs)
    return torch.cat([apart_from_failures(function, half, outputs) for half in positions.chunk(2)])
