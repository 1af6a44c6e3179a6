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
from torchsamp.intake.check import REFERENCE_CV, vet_cv, vet_potential
from torchsamp.intake.placement import STIFF_PART
from torchsamp.intake.prepare import prepare_observable, prepare_wrapping
from torchsamp.language.vocabulary import Vocabulary
from torchsamp.learning.masses import MAX_SOFT_MODES, given_lengths, given_modes
from torchsamp.method.diffusion import SoftModes
from torchsamp.method.target import Function, Target
from torchsamp.records.profile import MAX_CVS, MAX_GRID_CVS, Array, Profile
from torchsamp.records.settings import Settings
from torchsamp.run.combinations import MAX_COMBINATIONS, Combination, with_combinations
from torchsamp.run.isomers import IsomerWatch
from torchsamp.run.presets import PRESETS
from torchsamp.run.sizes import SUBSTEPS, check_grid, check_size, step_cost, substeps_pay
from torchsamp.run.tempering import TemperingPlan
from torchsamp.samplers.base import Sampler
from torchsamp.samplers.integrator import Solver
from torchsamp.samplers.leapfrog import Leapfrog
from torchsamp.samplers.mala import MALA
from torchsamp.samplers.rmghmc import RMGHMC
from torchsamp.samplers.rmhmc import RMHMC
from torchsamp.systems.adapters import OpenMMPotential
from torchsamp.systems.molecule import Molecule
from torchsamp.systems.planar import Coordinate
from torchsamp.systems.toolkit import GAS_CONSTANT

Range = tuple[float, float]
NO_CV = object()  # as a `cv`, it keeps the potential's own from being taken
MARGINAL_BINS = 72  # along each of many CVs, which is 5° of a torsion
MARGINAL_COUNT = 10
OBSERVED_NUMBERS = 2**18  # coordinates in one call of an observable, which bounds its memory


class Problem:
    """The modules, prepared, and what their optional attributes say where the settings are silent.

    Args:
        saved: the checkpoint of the run that this one continues.

    Attributes:
        ranges, periodic: of each CV. A range is None where the run is to find it.
        cv_keys, cv_names: of each CV: its key among a summary's observables, and what the user calls it.
        combinations: the last CVs, which the run has added to those that it was given.
        tempering: the ladder that the run starts with or may come to.
        chooses_bias: whether the run chooses a bias, and then undoes it with unbiased replicas.
        masses: "learned", "equal" or "given".
        distrust: what was said each time that a compiled step proved wrong.
    """

    first_coordinate_as_cv = False

    def __init__(
        self,
        potential: Any,
        positions: Tensor,
        settings: Settings,
        *,
        cv: Any = None,
        reference_cv: Any = None,
        observables: Mapping[str, Any] | None = None,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.positions, self.settings, self.preset = checked_positions(positions), settings, PRESETS[settings.preset]
        self.notes = [*getattr(potential, "notes", ())]
        self._given = potential, {"cv": cv, "reference_cv": reference_cv, "observables": observables}
        words = Vocabulary.of(potential, tuple(self.positions.shape[1:]), (saved or {}).get("structure"))
        cv, reference_cv = _parsed(cv, words), _parsed(reference_cv, words)
        observables = {name: _parsed(given, words) for name, given in dict(observables or {}).items()}
        cv = self._default_cv(potential, saved) if cv is None else None if cv is NO_CV else cv
        self.combinations = [Combination(*each) for each in (saved or {}).get("combinations", ())]
        cv = with_combinations(cv, self.combinations, self.positions, settings.cv_range)
        # A molecule's own check comes first, since it knows why the energy of a wrong structure is absurd.
        if not saved and isinstance(getattr(potential, "unrestrained", potential), Molecule | OpenMMPotential):
            potential.check_start(self.positions, _descriptions(cv, reference_cv, observables or {}))
        prepared = vet_potential(potential, self.positions), None if cv is None else vet_cv(cv, self.positions)
        self.reference_cv = None if reference_cv is None else vet_cv(reference_cv, self.positions, role=REFERENCE_CV)
        #: Those that a step calls, by their role.
        self.modules = {module.role: module for module in (*prepared, self.reference_cv) if module is not None}
        reads = saved["reads"] if saved else None
        self.target = Target(*prepared, self.positions, reads=reads)
        self.substeps = self._split(potential, saved)
        for role, choices in (saved or {}).get("choices", {}).items():
            if role in self.modules:
                self.modules[role].restore(choices)
        self.cv_keys = ["cv", *(f"cv{number}" for number in range(2, self.target.cvs + 1))]
        self.further_cvs, self.cv_names = self.cv_keys[1:], _cv_names(self.target, self.cv_keys)
        self.observables = {name: self._observable(name, given) for name, given in dict(observables or {}).items()}
        self.warnings, self.distrust = list(self.target.cv.warnings), list(saved["distrust"] if saved else ())
        for added in self.combinations:
            self.notes.append(
                f"{self.cv_names[added.first]} and {self.cv_names[added.second]} turn in step, as gears do, and seldom "
                f"slip. So the run began its warm-up again, with {added.name} as a further CV."
            )
        if not self.target.cv.smooth:
            self.notes.append(f"{str(self.target.cv.roughness).rstrip('.')}. F comes from the histogram.")

        self.beta = beta_of(potential, settings)
        self.isomers = None
        if callable(getattr(potential, "stereo", None)) and not self.positions.is_meta:
            self.isomers = IsomerWatch(potential.stereo(), self.positions, (saved or {}).get("isomers"))
        self.wrap_positions = prepare_wrapping(self.target.potential, self.positions)
        box = getattr(potential, "box", None)
        self.box = float(box) if isinstance(box, int | float) else box if isinstance(box, list) else None
        self.topology = (saved or {}).get("topology")
        if not self.topology and hasattr(potential, "stored_topology"):
            self.topology = potential.stored_topology()
        self.units = _units(potential, cv, self.target.cv.units)
        if not self.target.has_cv:
            self.units["cv"] = [self.units["energy"]]
        constant = getattr(potential, "boltzmann_constant", GAS_CONSTANT if settings.temperature else 1)
        #: What a finished run needs to understand questions.
        self.about = {
            "box": self.box,
            "units": self.units,
            "topology": self.topology,
            "structure": None if words.structure is None else torch.as_tensor(words.structure),
            "torsions": potential.torsion_sets() if callable(getattr(potential, "torsion_sets", None)) else None,
            "boltzmann_constant": float(constant),
        }
        self._refuse_what_needs_a_grid()
        self._place_bins(cv)
        self.transition_sets = settings.transition_sets or getattr(
            self.reference_cv or self.target.cv, "transition_sets", None
        )
        circle = (
            getattr(self.reference_cv, "periodic_range", None)
            if self.reference_cv
            else self.periodic[0] and self.ranges[0]
        )
        #: Whether the wells of several CVs decide on the upper state.
        self.states_are_wells = (
            self.target.on_grid and self.target.cvs > 1 and not self.reference_cv and not self.transition_sets
        )
        self.reference_period = circle[1] - circle[0] if circle and not self.states_are_wells else None
        if circle and settings.transition_sets:
            _check_sets_on_circle(settings.transition_sets, circle)

        self.chooses_bias = settings.bias is None and not self.pinned
        self.tempering = TemperingPlan.of(settings, potential, self.target, self.beta, self.chooses_bias)
        masses = settings.masses or ("equal" if self.pinned or settings.friction else "learned")
        self.masses = masses if isinstance(masses, str) else "given"
        if self.masses == "given":
            lengths = torch.from_numpy(given_lengths(masses, self.target.shape).copy()).to(self.positions)
            self.target.lengths = self.target.flatten(lengths)[0]

        if settings.soft_modes:
            self._require_plain("soft_modes (--soft-modes)")
            self.target.modes = self.as_soft_modes(given_modes(settings.soft_modes, self.target.dimension))

    @property
    def pinned(self) -> bool:
        """Each of these was a complete description of a chain before runs chose masses and a bias, and stays one."""
        return bool(self.settings.step_size or self.settings.preset or self.settings.diffusion != "adaptive")

    @property
    def asks_for_diffusion_factor(self) -> bool:
        settings = self.settings
        shaped = settings.preset or settings.alpha or settings.balance not in (None, 1)
        return bool(shaped and settings.diffusion != "constant" and settings.cap != 1)

    @property
    def keeps_unbiased(self) -> bool:
        """Whether each replica carries a second state, which is an exact sample without a weight."""
        return self.chooses_bias or self.tempering.first is not None

    def step_cost(self, plain: bool = True) -> float:
        return step_cost(self.target, self.settings.sampler, plain, self.substeps)

    def may_add(self, combination: Combination) -> bool:
        """Only a run that makes its own choices adds a CV, and a sum has wells only on a circle."""
        room = len(self.combinations) < MAX_COMBINATIONS and self.target.cvs < MAX_CVS
        periodic = self.periodic[combination.first] and self.periodic[combination.second]
        free = self.chooses_bias and self.settings.warmup is None
        return room and periodic and free and combination not in self.combinations

    def adding(self, combination: Combination, positions: Tensor) -> "Problem":
        saved, (potential, modules) = self.state_dict(), self._given
        saved["combinations"].append(list(combination))
        del saved["choices"]["CV"]
        return Problem(potential, positions.to(self.positions), self.settings, saved=saved, **modules)

    def state_dict(self) -> dict[str, Any]:
        """A checkpoint's entries for what was found and chosen here."""
        return {
            "settings": self.as_stored(),
            **self.about,
            "cv_description": self.target.cv.descriptions,
            "combinations": list(map(list, self.combinations)),
            "reads": self.target.reads,
            "substeps": self.substeps,
            "first_coordinate_as_cv": self.first_coordinate_as_cv,
            "isomers": self.isomers and self.isomers.allowed,
            "choices": {role: module.choices() for role, module in self.modules.items()},
            "distrust": self.distrust,
        }

    def as_soft_modes(self, rows: Array) -> SoftModes:
        """Padded to a fixed number, so that other modes need no other kernel."""
        padded = np.zeros((max(min(MAX_SOFT_MODES, self.target.dimension - 1), len(rows)), self.target.dimension))
        padded[: len(rows)] = rows
        flat = self.target.flatten(torch.from_numpy(padded))
        stretch = flat.norm(dim=1).clamp(min=1)
        return SoftModes((flat / stretch[:, None]).to(self.positions), stretch.log().to(self.positions))

    def _default_cv(self, potential: Any, saved: dict[str, Any] | None) -> Any:
        if (cv := getattr(potential, "cv", None)) is not None:
            return cv
        if saved and saved["first_coordinate_as_cv"]:
            self.first_coordinate_as_cv = True
            return Coordinate(0)
        if callable(getattr(potential, "default_cvs", None)):
            return potential.default_cvs()
        if self.settings.diffusion == "constant":
            self.first_coordinate_as_cv = True
            self.notes.append("no CV is given, so F and the wells are those along the first coordinate.")
            return Coordinate(0)
        return None

    def _split(self, potential: Any, saved: dict[str, Any] | None) -> int:
        """Give the target the potential's stiff part if substeps are wanted or pay, and return their number."""
        settings, whole = self.settings, self.target
        wanted = saved["substeps"] if saved else settings.substeps
        unsuited = self.pinned or self.asks_for_diffusion_factor or settings.sampler == "mala" or whole.potential.staged
        if wanted == 1 or (unsuited and not wanted):
            return 1
        stiff = potential.stiff_part() if callable(getattr(potential, "stiff_part", None)) else None
        if wanted and (stiff is None or settings.sampler == "mala"):
            raise InputError(
                "substeps (--substeps) needs a Hamiltonian sampler, and a potential with a stiff_part(). Leave it out."
            )
        if stiff is None:
            return 1
        self._require_plain("substeps (--substeps)")
        split = Target(
            whole.potential, whole.cv if whole.has_cv else None, self.positions, reads=whole.reads, stiff=stiff
        )
        if not (wanted or substeps_pay(whole, split)):
            return 1
        self.target, self.modules[STIFF_PART] = split, split.stiff  # type: ignore[assignment]
        return wanted or SUBSTEPS

    def _require_plain(self, option: str) -> None:
        if self.asks_for_diffusion_factor:
            raise InputError(f"{option} needs a constant diffusion. Leave it out, or alpha, balance and preset.")

    def _refuse_what_needs_a_grid(self) -> None:
        settings, target = self.settings, self.target
        if settings.precision and not target.has_cv:
            raise InputError("precision (--precision) is that of a CV's wells, and there is no CV. Give one, or steps.")
        table = settings.diffusion not in ("adaptive", "constant")
        if not target.on_grid and (self.asks_for_diffusion_factor or table or settings.keep_learning):
            raise InputError(
                f"alpha, balance, preset, keep_learning and a table as diffusion need 1 to {MAX_GRID_CVS} CVs on one "
                "grid, which this run lacks. Leave them out, or name each CV with cv= (--cv)."
            )

    def _place_bins(self, cv: Any) -> None:
        settings = self.settings
        preset = self.preset
        own_periods = self.target.cv.periodic_ranges
        count = self.target.cvs
        if self.target.on_grid and count > len(preset.bins):
            raise InputError(f"the preset {settings.preset} is for one CV. Leave it out, or choose one.")
        self.bins = settings.bins or (preset.bins[count - 1] if self.target.on_grid else MARGINAL_BINS)
        self.min_count = settings.min_count or (preset.min_count[count - 1] if self.target.on_grid else MARGINAL_COUNT)
        check_grid(self.bins, count if self.target.on_grid else 1)
        given: Range | None = settings.cv_range or getattr(cv, preset.range_attribute or "", None)
        self.periodic = [settings.periodic or own is not None for own in own_periods]
        self.ranges: list[Range | None] = [own or given for own in own_periods]
        if settings.periodic and not all(self.ranges):
            raise InputError("a periodic CV needs its period. Give it as cv_range (--cv-range LOW HIGH).")
        if settings.cv_range and all(own_periods) and not self.combinations:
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
            return RMHMC(self.target, solver, plain, Leapfrog(self.substeps))
        persistent = not self.preset.literal if settings.persistent is None else settings.persistent
        return RMGHMC(self.target, solver, persistent, plain, Leapfrog(self.substeps))

    def require_hessian(self) -> None:
        """The Hamiltonian samplers need it wherever a is not 1."""
        if not self.target.on_grid:
            raise InputError(f"a diffusion follows 1 to {MAX_GRID_CVS} CVs. Choose them with cv= (--cv).")
        if self.settings.sampler != "mala" and not self.target.cv.smooth:
            point = self.target.evaluate(self.target.flatten(self.positions[:2]))
            try:
                self.target.hessian(point.position)(point.cv_gradient)
            except RuntimeError as error:
                raise InputError(
                    f"a diffusion factor needs the CV's second derivatives ({first_line(error)}). "
                    "Leave out alpha, balance and preset, or use the sampler mala."
                ) from error

    def observed(self, positions: Tensor, replicas: int) -> dict[str, Tensor]:
        """The observables at the positions of many frames. A call gets one frame of so many `replicas`, or a few."""
        parts = positions.split(max(replicas, OBSERVED_NUMBERS // self.target.dimension))
        with torch.no_grad():
            return {
                name: torch.cat([function(part.to(self.positions.device, copy=True)) for part in parts])
                for name, function in self.observables.items()
            }

    def labelled(self, profile: Profile, first: int = 0) -> Profile:
        """With the units and the names of the CVs from the `first` on."""
        axes = slice(first, first + len(profile.axes))
        names = [name if name != key else None for name, key in zip(self.cv_names, self.cv_keys, strict=True)]
        names = names if self.target.on_grid else list(self.cv_names)
        return dataclasses.replace(
            profile, unit=self.units["energy"], z_unit=self.units["cv"][axes], z_name=names[axes]
        )

    def fingerprint(self, positions: Tensor, count: int = 0) -> dict[str, Tensor]:
        """Each module's values at some positions, by which a resumed run knows them again."""
        positions = positions[: count or self.target.potential.affordable(2, 64)].to(self.positions.device)
        modules: dict[str, Any] = {role: module for role, module in self.modules.items() if role != STIFF_PART}
        modules |= {f"observable {name}": function for name, function in self.observables.items()}
        with torch.no_grad():
            return {name: module(positions.clone()).cpu().double() for name, module in modules.items()}

    def _observable(self, name: Any, function: Any) -> Function:
        taken = (*OBSERVABLES, *self.further_cvs)
        if not isinstance(name, str) or name in taken:
            raise InputError(f"an observable cannot be named {name!r}. Give it a text other than {taken}.")
        return prepare_observable(function, self.positions, f"observable {name!r}")


def _parsed(given: Any, words: Vocabulary) -> Any:
    """With each text replaced by the function that it names."""
    if isinstance(given, list | tuple):
        return [_parsed(part, words) for part in given]
    return words.find(given) if isinstance(given, str) else given


def _cv_names(target: Target, keys: list[str]) -> list[str]:
    if not target.has_cv:
        return ["V"]
    names = target.cv.names
    return [name if name and names.count(name) == 1 else key for name, key in zip(names, keys, strict=True)]


def _descriptions(cv: Any, reference_cv: Any, observables: Mapping[str, Any]) -> dict[str, Any]:
    """What each built-in descriptor says of itself, by its role in words."""
    cvs = list(cv) if isinstance(cv, list | tuple) else [cv]
    roles = {"the CV" if len(cvs) == 1 else f"CV {number}": part for number, part in enumerate(cvs, 1)}
    roles |= {"the reference CV": reference_cv} | {f"the observable {name}": part for name, part in observables.items()}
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
