"""What the user asked to sample, checked, and what the settings leave to the modules' attributes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.ranks import on_own_device
from torchsamp.engine.tally import OBSERVABLES
from torchsamp.errors import InputError, first_line
from torchsamp.intake.check import vet_cv, vet_potential
from torchsamp.intake.prepare import prepare_observable, prepare_wrapping
from torchsamp.learning.masses import given_lengths
from torchsamp.method.target import Function, Target
from torchsamp.records.settings import Settings
from torchsamp.run.presets import PRESETS
from torchsamp.run.sizes import check_grid, check_size
from torchsamp.samplers.base import Sampler
from torchsamp.samplers.integrator import Solver
from torchsamp.samplers.mala import MALA
from torchsamp.samplers.rmghmc import RMGHMC
from torchsamp.samplers.rmhmc import RMHMC
from torchsamp.systems.adapters import OpenMMPotential
from torchsamp.systems.molecule import Molecule
from torchsamp.systems.planar import Coordinate
from torchsamp.systems.toolkit import GAS_CONSTANT

Range = tuple[float, float]


class Problem:
    """The modules, prepared, and what their optional attributes say where the settings are silent.

    Args:
        saved: the checkpoint of the run that this one continues.

    Attributes:
        ranges, periodic: of each CV. A range is None where the run is to find it.
        chooses_bias: whether the run chooses a bias, and then undoes it with parked states.
        masses: "learned", "equal" or "given".
        distrust: what was said each time that a compiled step proved wrong.
    """

    def __init__(
        self,
        potential: Any,
        positions: Tensor,
        settings: Settings,
        *,
        cv: Any = None,
        judge: Function | None = None,
        observables: Mapping[str, Function] | None = None,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.positions, self.settings, self.preset = checked_positions(positions), settings, PRESETS[settings.preset]
        if cv is None:
            cv = getattr(potential, "cv", Coordinate(0) if settings.diffusion == "constant" else None)
        if cv is None:
            raise InputError(
                'this potential has no default CV. Give one with cv= (--cv), sample with diffusion="constant", '
                "or learn one with discover_cv (torchsamp discover)."
            )
        # A molecule's own check comes first, since it knows why the energy of a wrong structure is absurd.
        if not saved and isinstance(potential, Molecule | OpenMMPotential):
            potential.check_start(self.positions, _descriptions(cv, judge, observables or {}))
        prepared = vet_potential(potential, self.positions), vet_cv(cv, self.positions)
        self.judge = None if judge is None else vet_cv(judge, self.positions, role="judge")
        #: Those that a step calls, by their role.
        self.modules = {module.role: module for module in (*prepared, self.judge) if module is not None}
        for role, choices in (saved or {}).get("choices", {}).items():
            if role in self.modules:
                self.modules[role].restore(choices)
        self.target = Target(*prepared, self.positions, reads=saved["reads"] if saved else None)
        self.further_cvs = [f"cv{number}" for number in range(2, self.target.cvs + 1)]
        self.observables = {name: self._observable(name, given) for name, given in dict(observables or {}).items()}
        self.warnings, self.distrust = list(self.target.cv.warnings), list(saved["distrust"] if saved else ())
        self.notes = [*getattr(potential, "notes", ())]
        if not self.target.cv.smooth:
            self.notes.append(f"{str(self.target.cv.roughness).rstrip('.')}. F comes from the histogram.")

        self.beta = beta_of(potential, settings)
        self.wrap_positions = prepare_wrapping(self.target.potential, self.positions)
        box = getattr(potential, "box", None)
        self.box = float(box) if isinstance(box, int | float) else box if isinstance(box, list) else None
        self.topology = (saved or {}).get("topology")
        if not self.topology and hasattr(potential, "stored_topology"):
            self.topology = potential.stored_topology()
        self.units = _units(potential, cv, self.target.cv.units)
        self._place_bins(cv)
        self.transition_sets = settings.transition_sets or getattr(
            self.judge or self.target.cv, "transition_sets", None
        )
        circle = getattr(self.judge, "periodic_range", None) if self.judge else self.periodic[0] and self.ranges[0]
        #: Whether the wells of several CVs decide on the upper state.
        self.judged_by_wells = self.target.cvs > 1 and not self.judge and not self.transition_sets
        self.judge_period = circle[1] - circle[0] if circle and not self.judged_by_wells else None
        if circle and settings.transition_sets:
            _check_sets_on_circle(settings.transition_sets, circle)

        # Each of these was a complete description of a chain before masses and the bias were chosen, and stays one.
        pinned = bool(settings.step_size or settings.preset or settings.diffusion != "adaptive")
        self.chooses_bias = settings.bias is None and not pinned
        masses = settings.masses or ("equal" if pinned or settings.friction else "learned")
        self.masses = masses if isinstance(masses, str) else "given"
        if self.masses == "given":
            lengths = torch.from_numpy(given_lengths(masses, self.target.shape).copy()).to(self.positions)
            self.target.lengths = self.target.flatten(lengths)[0]

    def _place_bins(self, cv: Any) -> None:
        settings = self.settings
        preset = self.preset
        own_periods = self.target.cv.periodic_ranges
        count = self.target.cvs
        if count > len(preset.bins):
            raise InputError(f"the preset {settings.preset} is for one CV. Leave it out, or choose one.")
        self.bins = settings.bins or preset.bins[count - 1]
        self.min_count = settings.min_count or preset.min_count[count - 1]
        check_grid(self.bins, count)
        given: Range | None = settings.cv_range or getattr(cv, preset.range_attribute or "", None)
        self.periodic = [settings.periodic or own is not None for own in own_periods]
        self.ranges: list[Range | None] = [own or given for own in own_periods]
        if settings.periodic and not all(self.ranges):
            raise InputError("a periodic CV needs its period. Give it as cv_range (--cv-range LOW HIGH).")
        if settings.cv_range and all(own_periods):
            if not np.allclose(np.ptp(np.array(own_periods), 1), np.ptp(settings.cv_range), 1e-3):
                raise InputError(
                    f"the CV is periodic on {own_periods[0]}, so cv_range must span one period. Leave it out."
                    + _in_radians(own_periods[0])
                )
            self.ranges = [settings.cv_range] * count

    @property
    def path(self) -> str:
        return "fused" if self.settings.compile and len(self.distrust) < 2 else "eager"

    def fall_back(self, message: str) -> None:
        """After a wrong kernel: call the modules as they are, and after a second, compile nothing."""
        self.distrust.append(message)
        for module in self.modules.values():
            module.stage("its compiled form proved wrong", by_choice=True)

    def as_stored(self) -> dict[str, Any]:
        """The settings, with β unless the temperature gives it."""
        return dataclasses.asdict(self.settings) | ({} if self.settings.temperature else {"beta": self.beta})

    def sampler(self, plain: bool = False) -> Sampler:
        settings = self.settings
        if settings.sampler == "mala":
            return MALA(self.target, self.preset.literal, plain)
        solver = Solver(settings.sweeps, settings.tolerance, settings.reversibility_tolerance)
        _, tolerance, reversibility = solver.resolved(self.positions.dtype)
        if reversibility <= tolerance:
            raise InputError(f"reversibility_tolerance must exceed the solver's tolerance, {tolerance:g}. Raise it.")
        if settings.sampler == "rmhmc":
            return RMHMC(self.target, solver, plain)
        persistent = not self.preset.literal if settings.persistent is None else settings.persistent
        return RMGHMC(self.target, solver, persistent, plain)

    def require_hessian(self) -> None:
        """The Hamiltonian samplers need it wherever a is not 1."""
        if self.settings.sampler != "mala" and not self.target.cv.smooth:
            point = self.target.evaluate(self.target.flatten(self.positions[:2]))
            try:
                self.target.hessian(point.position)(point.cv_gradient)
            except RuntimeError as error:
                raise InputError(
                    f"a boost needs the CV's second derivatives ({first_line(error)}). "
                    "Leave out alpha, balance and preset, or use the sampler mala."
                ) from error

    def fingerprint(self, positions: Tensor, count: int = 0) -> dict[str, Tensor]:
        """Each module's values at some positions, by which a resumed run knows them again."""
        positions = positions[: count or self.target.potential.affordable(2, 64)].to(self.positions.device)
        modules = self.modules | {f"observable {name}": function for name, function in self.observables.items()}
        with torch.no_grad():
            return {name: module(positions.clone()).cpu().double() for name, module in modules.items()}

    def _observable(self, name: Any, function: Any) -> Function:
        taken = (*OBSERVABLES, *self.further_cvs)
        if not isinstance(name, str) or name in taken:
            raise InputError(f"an observable cannot be named {name!r}. Give it a text other than {taken}.")
        return prepare_observable(function, self.positions, f"observable {name!r}")


def _descriptions(cv: Any, judge: Any, observables: Mapping[str, Any]) -> dict[str, Any]:
    """What each built-in descriptor says of itself, by its role in words."""
    cvs = list(cv) if isinstance(cv, list | tuple) else [cv]
    roles = {"the CV" if len(cvs) == 1 else f"CV {number}": part for number, part in enumerate(cvs, 1)}
    roles |= {"the reference CV": judge} | {f"the observable {name}": part for name, part in observables.items()}
    return {role: part.describe() for role, part in roles.items() if callable(getattr(part, "describe", None))}


def _check_sets_on_circle(sets: Range, circle: Range) -> None:
    period = circle[1] - circle[0]
    if sets[1] - sets[0] >= period or sets[0] < circle[0] - period or sets[1] > circle[1] + period:
        raise InputError(
            f"the transition sets ({sets[0]:g}, {sets[1]:g}) do not fit a CV that is periodic on "
            f"({circle[0]:.4g}, {circle[1]:.4g}). Give two values within one period.{_in_radians(circle)}"
        )


def _in_radians(circle: Range | None) -> str:
    return " Angles are in radians, not degrees." * bool(circle and np.isclose(circle[1] - circle[0], 2 * np.pi, 1e-3))


def beta_of(potential: Any, settings: Settings) -> float:
    if settings.temperature:
        return 1 / (float(getattr(potential, "boltzmann_constant", GAS_CONSTANT)) * settings.temperature)
    return settings.beta or float(getattr(potential, "default_beta", 1.0))


def _units(potential: Any, cv: Any, own: list[str | None]) -> dict[str, Any]:
    given = getattr(potential, "units", None)
    energy, length = (given.get(name) if isinstance(given, dict) else None for name in ("energy", "length"))
    parts = cv if isinstance(cv, list | tuple) and len(cv) == len(own) else [cv] * len(own)
    cvs = [
        unit or (length if getattr(part, "measures_length", False) else None)
        for unit, part in zip(own, parts, strict=True)
    ]
    return {"energy": energy, "length": length, "cv": cvs}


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
