"""What the user gave, and what the potential offers of its own accord."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchsamp.engine.ranks import on_own_device
from torchsamp.errors import InputError
from torchsamp.records.motions import Motions
from torchsamp.records.settings import Settings
from torchsamp.records.units import boltzmann_constant, stated_unit
from torchsamp.run.sizes import check_size

NO_CV = object()  # as a `cv`, it keeps the potential's own from being taken


class Given(NamedTuple):
    """The arguments of `sample`, as they came."""

    potential: Any
    positions: Tensor
    settings: Settings
    cv: Any = None
    reference_cv: Any = None
    observables: Mapping[str, Any] | None = None
    moves: Any = ()


def _nothing(*_: Any) -> None:
    return None


class Offers(NamedTuple):
    """A potential's optional attributes, read once. Its methods are called only where they are needed."""

    boltzmann_constant: float
    energy_unit: str | None
    length_unit: str | None
    box: Any  #: a side, or a list of sides or of vectors
    cv: Any = None
    default_beta: float = 1.0
    min_beta: float | None = None
    is_dense: bool = False  #: whether heat would boil it
    is_protein: bool = False  #: whether it is a chain long enough to fold
    notes: tuple[str, ...] = ()
    default_cvs: Callable[..., Any] = _nothing
    descriptors: Callable[[], list[nn.Module]] = list
    cv_label: Callable[[str], str] = str  #: what people are shown for the name of a CV
    in_fold: Callable[[Tensor, Tensor], Tensor | None] = _nothing  #: given a structure and some frames
    folds: Callable[[Any], Any] = _nothing  #: of a protein, given its frames
    stiff_part: Callable[[], Any] = _nothing
    motions: Callable[..., Motions | None] = _nothing
    stored_topology: Callable[[], Any] = _nothing
    own_coordinates: Callable[[float], Any] = _nothing  #: given β
    stored_system: Callable[[], Any] = _nothing
    torsion_sets: Callable[[], Any] = _nothing
    #: These raise an `InputError`: given the start and what the CVs say of themselves, and given one replica and V.
    check_start: Callable[[Tensor, dict[str, Any]], None] = _nothing
    check_confined: Callable[[Tensor, Callable[[Tensor], tuple[Tensor, Tensor]]], None] = _nothing

    @classmethod
    def of(cls, potential: Any, has_temperature: bool) -> "Offers":
        found: dict[str, Any] = {
            name: value
            for name, default in cls._field_defaults.items()
            if (value := getattr(potential, name, None)) is not None and (callable(value) or not callable(default))
        }
        found |= {name: float(found[name]) for name in found.keys() & {"default_beta", "min_beta"}}
        box = getattr(potential, "box", None)
        box = float(box) if isinstance(box, int | float) else box if isinstance(box, list) else None
        units = stated_unit(potential, "energy"), stated_unit(potential, "length")
        return cls(boltzmann_constant(potential, has_temperature), *units, box, **found)

    def beta(self, settings: Settings) -> float:
        if settings.temperature:
            return 1 / (self.boltzmann_constant * settings.temperature)
        return settings.beta or self.default_beta


def checked_positions(positions: Any) -> Tensor:
    """A private copy, on this rank's device."""
    if isinstance(positions, np.ndarray) and positions.dtype.kind == "f" and positions.itemsize <= 8:
        # torch takes neither negative strides nor another byte order.
        positions = torch.from_numpy(np.array(positions, positions.dtype.newbyteorder("="), order="C"))
    if not isinstance(positions, Tensor) or positions.dtype not in (torch.float32, torch.float64):
        found = getattr(positions, "dtype", type(positions).__name__)
        raise InputError(f"the positions are {found}. Give a float32 or float64 tensor of shape (replicas, ...).")
    if positions.ndim == 0 or positions.numel() == 0:
        raise InputError(f"the positions have shape {tuple(positions.shape)}. Give (replicas, ...), not empty.")
    check_size(len(positions), positions[0].numel(), positions.element_size(), positions.is_cpu)
    return on_own_device(positions.detach().clone())
