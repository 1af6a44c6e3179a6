"""A user's module as a run holds it: what is known of it, and the one way in which it is called."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchsamp.batch import map_leaves, met_parts, traced_run
from torchsamp.fusion.graph import Unsupported
from torchsamp.fusion.recording.marks import traced_opaque, user_values
from torchsamp.intake.copying import Conforming, Function
from torchsamp.intake.costs import Counts
from torchsamp.intake.domain import Validations, apart_from_failures
from torchsamp.intake.forces import OwnForces
from torchsamp.records.profile import MAX_GRID_CVS

_CHOICES = ("staged", "reason", "by_choice", "bulky", "roughness", "tile", "weights_are_data", "plain_attention")


class Prepared(nn.Module):
    """The result of :func:`prepare`. One CV also has its module's `periodic_range` and `transition_sets`.

    Attributes:
        outputs: the values per replica. `periodic_ranges`, `units`, `names` and `descriptions` have an entry for each.
        separate_biases: whether several CVs ask for a bias each, even if they are few.
        staged: whether PyTorch calls the module as it is, between the fused pieces of a step. Programs that
            are made after it is set follow it.
        reason: why it is staged.
        by_choice: whether staging is the best way to run it, and so no loss.
        bulky: whether it takes so long to compile that only the step itself fuses it.
        roughness: why its second derivatives cannot be used, if the checks found so.
        warnings: those of the checks.
        in_float64: a float32 potential's copy on the CPU, if the checks could make one.
        reads: the flat indices of the coordinates that a CV can depend on, or None if that may be any.
        weights_are_data: whether a kernel reads the weights from memory, so that other ones need no other kernel.
        tile: the most replicas in one call.
        conforms: whether the module uses tensors that have to be moved during each call.
        borrowed: the parameters of networks that it calls and does not own, as a function does, by their ids.
        needs_two: whether a lone replica has to be doubled, as when the module squeezes its axis away.
        plain_attention: whether attention is computed from plain operations, which have second derivatives.
        most_validated: the largest batch in which the masks of torch.distributions' tests tell replicas apart.
    """

    periodic_range: tuple[float, float]
    transition_sets: tuple[float, float]

    def __init__(self, module: Any, source: Any, role: str) -> None:
        super().__init__()
        self.module, self.role = module, role
        self._source = [source]  # in a list, so that the user's own module does not become a part of this one
        self.made_for: tuple[Any, ...] | None = None
        self.outputs = 1
        self.periodic_ranges: list[tuple[float, float] | None] = [None]
        self.units: list[str | None] = [None]
        self.names: list[str | None] = [None]
        self.descriptions: list[Any] = [None]
        self.staged = self.by_choice = self.conforms = self.needs_two = self.separate_biases = False
        self.plain_attention = self.weights_are_data = self.bulky = False
        self.borrowed: dict[int, Tensor] = {}
        self.reads: list[int] | None = None
        self.reason: str | None = None
        self.roughness: str | None = None
        self.warnings: list[str] = []
        self.in_float64: Function | None = None
        self.counts, self.tile = Counts(), sys.maxsize
        self.given_cost: float | None = None
        self.most_validated: float = 0

    @property
    def source(self) -> Any:
        return self._source[0]

    @property
    def on_grid(self) -> bool:
        """Whether the outputs, as CVs, share one grid."""
        return self.outputs <= MAX_GRID_CVS and not self.separate_biases

    @property
    def own_forces(self) -> bool:
        return isinstance(self.module, OwnForces)

    @property
    def smooth(self) -> bool:
        """Whether it has second derivatives and no kinks."""
        return self.roughness is None

    @property
    def cost(self) -> int:
        """The time of one replica's value and gradient on its path, in operations of a fused kernel."""
        return max(1, round(self.given_cost or (self.counts.called if self.staged else self.counts.fused)))

    @property
    def slow_if_staged(self) -> bool:
        return not self.by_choice and self.counts.slow_if_staged

    def affordable(self, least: int, most: int) -> int:
        """How many replicas a check should evaluate: as many as PyTorch takes in one call, within these bounds."""
        return min(max(self.tile, least), most)

    def stage(self, reason: str, by_choice: bool = False) -> None:
        self.staged, self.reason, self.by_choice = True, reason, by_choice

    def choices(self) -> dict[str, Any]:
        """What decides a run's bits, and might come out otherwise at other positions. A checkpoint keeps it."""
        return {name: getattr(self, name) for name in _CHOICES} | {"counts": list(self.counts)}

    def restore(self, choices: dict[str, Any]) -> None:
        """Take up a checkpoint's `choices`, before any program is made."""
        for name in _CHOICES:
            setattr(self, name, choices.get(name, getattr(self, name)))
        self.counts = Counts(*choices["counts"])

    def weights(self) -> list[Tensor]:
        """A network's buffers, such as its normalisation, change with its parameters. A force field has only
        buffers, which do better as constants.
        """
        found: dict[int, Tensor] = {id(tensor): tensor for tensor in self.parameters()}
        if found:
            found |= {id(tensor): tensor for tensor in self.buffers()}
        for part in self.modules():
            found |= part.borrowed if isinstance(part, Prepared) else {}
        dense = (tensor for tensor in found.values() if tensor.is_floating_point() and tensor.is_contiguous())
        return [tensor for tensor in dense if tensor.numel()] if self.weights_are_data else []

    def run(self, function: Callable[..., Any], *tensors: Tensor) -> Any:
        """`function(*tensors)`, which uses this module: within the kernel, or apart from it if this is staged.

        The function treats each replica alone, and may use autograd within itself. Whatever differs between
        replicas or steps must be among `tensors`, not in its closure. It returns nested tuples of tensors.
        """
        if traced := traced_run.get():
            return traced(self, function, *tensors)
        return self.run_plainly(function, *tensors)

    def run_plainly(self, function: Callable[..., Any], *tensors: Tensor) -> Any:
        if len(tensors[0]) <= self.tile:
            return function(*tensors)
        tiles = zip(*(tensor.split(self.tile) for tensor in tensors), strict=True)
        return map_leaves(lambda *parts: torch.cat(parts), *(function(*tile) for tile in tiles))

    def forward(self, positions: Tensor) -> Tensor:
        if len(positions) > self.tile:
            return self.run_plainly(self.forward, positions)
        if (met := met_parts.get()) is not None and self.made_for:
            met[self] = None
        tracing = traced_opaque.get() is not None
        if tracing and self.staged:  # its trace may be wrong with no sign of it
            raise Unsupported(f"the {self.role} is staged, yet used outside its `run`")
        with user_values() as checked:
            # A trace must hold for every position, so it may not settle for the NaN of one.
            value = self._values(positions) if tracing else apart_from_failures(self._values, positions, self.outputs)
            if self.outputs == 1:
                return checked(value.squeeze(1))
            return torch.stack([checked(column) for column in value.unbind(1)], 1)

    def call(self, positions: Tensor) -> Any:
        mode = Conforming(positions) if self.conforms else None
        attention = sdpa_kernel(SDPBackend.MATH) if self.plain_attention else contextlib.nullcontext()
        # Once optimised, TorchScript loses second derivatives and hides its operations from tracing.
        with torch.jit.optimized_execution(False), attention, mode or contextlib.nullcontext():
            value = self.module(positions)
        if mode and not self.made_for:
            self.borrowed = mode.parameters
        return value

    def _values(self, positions: Tensor) -> Tensor:
        replicas = len(positions)
        validations = Validations() if replicas <= self.most_validated else None
        with validations or contextlib.nullcontext():
            doubled = self.needs_two and replicas == 1
            value = self.call(torch.cat([positions, positions]))[:1] if doubled else self.call(positions)
        value = value.reshape(replicas, self.outputs).to(positions.dtype)
        return validations.applied(value) if validations else value
