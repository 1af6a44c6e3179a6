"""What the user asked to sample, checked, and the sampler that the settings name."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.tally import OBSERVABLES
from torchsamp.errors import InputError, first_line
from torchsamp.intake.check import check_cv, check_potential
from torchsamp.intake.prepare import prepare
from torchsamp.method.target import Function, Target
from torchsamp.records.settings import MOST_REPLICAS, Settings
from torchsamp.samplers.base import Sampler
from torchsamp.samplers.integrator import Solver
from torchsamp.samplers.mala import MALA
from torchsamp.samplers.rmghmc import RMGHMC
from torchsamp.samplers.rmhmc import RMHMC
from torchsamp.systems.planar import Coordinate


class Problem:
    """The modules, prepared, and what their optional attributes say where the settings are silent."""

    def __init__(
        self,
        potential: Function,
        positions: Tensor,
        settings: Settings,
        *,
        cv: Function | None = None,
        judge: Function | None = None,
        observables: Mapping[str, Function] | None = None,
        reads: list[int] | None = None,
    ) -> None:
        self.positions, self.settings = _checked_positions(positions), settings
        if cv is None:
            cv = getattr(potential, "cv", Coordinate(0) if settings.diffusion == "constant" else None)
        if cv is None:
            raise InputError(
                'this potential has no default CV. Give one with cv= (--cv), sample with diffusion="constant", '
                "or learn one with discover_cv (torchsamp discover)."
            )
        check_potential(potential, self.positions)
        self.notes = check_cv(cv, self.positions)
        if judge is not None:
            check_cv(judge, self.positions, role="judge")
        self.target = Target(potential, cv, self.positions, reads=reads)
        self.judge = None if judge is None else prepare(judge, like=self.positions, role="judge")
        self.observables = {
            name: self._observable(name, function) for name, function in dict(observables or {}).items()
        }

        self.paper = settings.preset == "paper"
        self.beta = settings.beta or default_beta(potential)
        self.wrap_positions: Function | None = getattr(potential, "wrap_positions", None)
        box = getattr(potential, "box", None)
        self.box = float(box) if isinstance(box, int | float) else None
        own_period = getattr(self.target.cv, "periodic_range", None)
        self.periodic = settings.periodic or own_period is not None
        paper_range = getattr(cv, "paper_range", None) if self.paper else None
        self.cv_range: tuple[float, float] | None = settings.cv_range or own_period or paper_range
        if self.periodic and not self.cv_range:
            raise InputError("a periodic CV needs its period. Give it as cv_range (--cv-range LOW HIGH).")
        if own_period and not np.isclose(np.ptp(own_period), np.ptp(self.cv_range), 1e-3):  # type: ignore[arg-type]
            raise InputError(f"the CV is periodic on {own_period}, so cv_range must span one period. Leave it out.")
        self.transition_sets = settings.transition_sets or getattr(
            self.judge or self.target.cv, "transition_sets", None
        )
        circle = getattr(self.judge, "periodic_range", None) if self.judge else self.periodic and self.cv_range
        self.judge_period = circle[1] - circle[0] if circle else None

    @property
    def path(self) -> str:
        return "fused" if self.settings.compile else "eager"

    def update_every(self, producing: bool) -> int:
        """N_update. By production the bins change so slowly that the paper's 20 would only cost time."""
        return self.settings.update_every or (100 if producing and not self.paper else 20)

    def sampler(self) -> Sampler:
        settings = self.settings
        if settings.sampler == "mala":
            return MALA(self.target, literal=self.paper)
        solver = Solver(settings.sweeps, settings.tolerance, settings.reversibility_tolerance)
        _, tolerance, reversibility = solver.resolved(self.positions.dtype)
        if reversibility <= tolerance:
            raise InputError(f"reversibility_tolerance must exceed the solver's tolerance, {tolerance:g}. Raise it.")
        if settings.sampler == "rmhmc":
            return RMHMC(self.target, solver)
        return RMGHMC(self.target, solver, not self.paper if settings.persistent is None else settings.persistent)

    def fingerprint(self, positions: Tensor) -> dict[str, Tensor]:
        """Each module's values at some positions, by which a resumed run knows them again."""
        positions = positions[:64].to(self.positions.device)
        modules = {"potential": self.target.potential, "CV": self.target.cv, "judge": self.judge}
        modules |= {f"observable {name}": function for name, function in self.observables.items()}
        with torch.no_grad():
            return {name: module(positions).cpu().double() for name, module in modules.items() if module}

    def _observable(self, name: Any, function: Any) -> Function:
        if not isinstance(name, str) or name in OBSERVABLES:
            raise InputError(f"an observable cannot be named {name!r}. Give it a text other than {OBSERVABLES}.")
        role = f"observable {name!r}"
        if isinstance(function, torch.nn.Module):
            return prepare(function, like=self.positions, role=role)
        probe = self.positions[:3]
        try:
            shape = tuple(function(probe).shape)
        except Exception as error:
            raise InputError(f"the {role} fails: {first_line(error)}. It must map positions to a tensor.") from error
        if shape not in ((len(probe),), (len(probe), 1)):
            raise InputError(f"the {role} returns shape {shape} for {len(probe)} replicas. Return one value each.")
        return lambda positions: function(positions).reshape(-1)


def default_beta(potential: Function) -> float:
    return float(getattr(potential, "default_beta", 1.0))


def check_size(replicas: int, coordinates: int, itemsize: int, on_cpu: bool) -> None:
    """Refuse a batch that cannot fit, before its memory is taken."""
    most = MOST_REPLICAS
    if on_cpu and hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        most = min(most, memory // bytes_per_replica(coordinates, itemsize))
    if replicas > most:
        raise InputError(f"{replicas:,} replicas are too many for this system and machine. Use at most {most:,}.")


def bytes_per_replica(coordinates: int, itemsize: int) -> int:
    """A bound: three copies of the largest state, RMHMC's, and the sums in float64."""
    return 3 * (7 * coordinates + 40) * itemsize + 800


def _checked_positions(positions: Any) -> Tensor:
    if isinstance(positions, np.ndarray) and positions.dtype.kind == "f":
        positions = torch.tensor(positions)
    if not isinstance(positions, Tensor) or positions.dtype not in (torch.float32, torch.float64):
        found = getattr(positions, "dtype", type(positions).__name__)
        raise InputError(f"the positions are {found}. Give a float32 or float64 tensor of shape (replicas, ...).")
    if positions.ndim == 0 or positions.numel() == 0:
        raise InputError(f"the positions have shape {tuple(positions.shape)}. Give (replicas, ...), not empty.")
    check_size(len(positions), positions[0].numel(), positions.element_size(), positions.is_cpu)
    return positions.detach().clone()
