"""Joins what the user gave, what the potential offers and what the run chose, and holds the modules that follow."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.chain import Chain
from torchsamp.engine.ranks import Ranks
from torchsamp.engine.step import Steps
from torchsamp.engine.tally import OBSERVABLES
from torchsamp.errors import InputError, first_line, warn
from torchsamp.intake.check import REFERENCE_CV, vet_cv, vet_potential
from torchsamp.intake.copying import private_copy
from torchsamp.intake.mapped import Mapped, MappedPotential
from torchsamp.intake.moves import prepare_moves, with_fixed_noise
from torchsamp.intake.placement import STIFF_PART
from torchsamp.intake.prepare import prepare_observable, prepare_wrapping
from torchsamp.language.vocabulary import Vocabulary
from torchsamp.learning.jumps import JumpStatistics
from torchsamp.learning.masses import MAX_SOFT_MODES, given_lengths, given_modes
from torchsamp.method.diffusion import SoftModes
from torchsamp.method.target import Function, Target
from torchsamp.method.turns import Turns
from torchsamp.records.motions import Motions
from torchsamp.records.profile import MAX_GRID_CVS, Array
from torchsamp.records.settings import Settings
from torchsamp.run.axes import Axes, check_sets_on_circle
from torchsamp.run.biases import kind_of_bias
from torchsamp.run.biases.base import Bias
from torchsamp.run.budget import Budget
from torchsamp.run.choices import Choices, is_pinned, moves_of
from torchsamp.run.combinations import Combination, with_combinations
from torchsamp.run.given import NO_CV, Given, Offers, checked_positions
from torchsamp.run.presets import PLAIN, PRESETS, asks_for_diffusion_factor
from torchsamp.run.sizes import MIN_STEPS, STEPS, SUBSTEPS, TURN_OPERATIONS, step_cost, substeps_pay
from torchsamp.run.tempering import TemperingPlan
from torchsamp.samplers.base import Sampler
from torchsamp.samplers.integrator import Solver
from torchsamp.samplers.leapfrog import Leapfrog
from torchsamp.samplers.mala import MALA
from torchsamp.samplers.rmghmc import RMGHMC
from torchsamp.samplers.rmhmc import RMHMC


class Problem:
    """Args:
        saved: the checkpoint of the run that this one continues.

    Attributes:
        modules: those that a step calls, prepared, by their role.
        about: what a finished run needs to understand questions.
        motions, turns: what a molecule says of itself, and its jumps if the run makes them.
        circle: one period of the CV that decides on transitions, if it has one.
    """

    def __init__(self, given: Given, saved: dict[str, Any] | None = None) -> None:
        self.given, self.settings, self.positions = given, given.settings, checked_positions(given.positions)
        settings, positions, old = self.settings, self.positions, saved or {}
        self._mesh = bool(old) and old.get("mesh", True)
        if self._mesh and hasattr(given.potential, "use_mesh"):
            given.potential.use_mesh()
        self.offers = offers = Offers.of(given.potential, bool(settings.temperature))
        self.preset, self.beta = PRESETS[settings.preset], offers.beta(settings)
        if saved and settings.temperature and saved["boltzmann_constant"] != 1:  # 1 stands for one that was not stored
            _refuse_other_temperature(saved["boltzmann_constant"] / offers.boltzmann_constant, settings.temperature)

        words = Vocabulary.of(given.potential, positions, saved)
        self._default_cv, cv = old.get("default_cv"), given.cv
        coordinates = offers.own_coordinates(self.beta)
        if coordinates and coordinates.couples:
            if cv is not None or given.reference_cv is not None:
                raise InputError("the CV of a solvation is the coupling. Leave out cv= (--cv) and the reference CV.")
        elif cv is None and (cv := offers.cv) is None:
            cv = self._default_cv or (
                offers.default_cvs(sets) if (sets := old.get("torsions")) else offers.default_cvs()
            )
        self._combinations = combinations = [Combination(*each) for each in old.get("combinations", ())]
        cv = with_combinations(None if cv is NO_CV else _parsed(cv, words), combinations, positions, settings.cv_range)
        reference_cv = _parsed(given.reference_cv, words)
        observables = {name: _parsed(each, words) for name, each in dict(given.observables or {}).items()}
        if not saved:  # first, since a molecule knows why the energy of a wrong structure is absurd
            offers.check_start(positions, _descriptions(cv, reference_cv, observables))
        potential, self._of_atoms = given.potential, (cv, positions)
        if coordinates:
            _refuse_beside(coordinates, given, observables)
            positions = old["coordinates"].to(positions) if "coordinates" in old else coordinates.of(positions)
            self.positions, potential = positions, MappedPotential(potential, coordinates)
            cv, reference_cv = _mapped(cv, coordinates), _mapped(reference_cv, coordinates)
            if coordinates.couples:
                cv, reference_cv = coordinates.coupling(signed=True), coordinates.coupling(signed=False)
            observables = {name: Mapped(each, coordinates) for name, each in observables.items()}
            observables |= {"density": coordinates.observed_density} if coordinates.volume else {}
        prepared = vet_potential(potential, positions), None if cv is None else vet_cv(cv, positions)
        self.reference_cv = None if reference_cv is None else vet_cv(reference_cv, positions, role=REFERENCE_CV)
        self.given_moves = prepare_moves(given.moves, positions)
        modules = *prepared, self.reference_cv, *self.given_moves
        self.modules = {module.role: module for module in modules if module is not None}
        sets = old.get("torsions") or offers.torsion_sets()
        rigid = sets is not None and not sets["torsions"]  # its one conformer is known to any precision
        kind = kind_of_bias(prepared[1], old.get("folds", False) if saved else _folds(offers, prepared[1], settings))
        kind.check(dataclasses.replace(settings, precision=None) if rigid else settings)
        #: Of a step with a constant diffusion. Two pay where many coordinates share one Metropolis test.
        pays = (offers.is_dense or offers.is_protein) and settings.sampler != "mala" and not settings.preset
        self.stages = old.get("stages", 1) if saved else 1 + pays
        self.target = target = kind.target(*prepared, positions, reads=old.get("reads"))
        if not positions.is_meta:
            offers.check_confined(positions[0], self._energy_and_gradient)
        self.motions = (
            None if sets is None or positions.is_meta else self._motions(self._of_atoms[0] is not None, old.get("held"))
        )
        jumps = self.motions.jumps if self.motions and settings.jumps and settings.warmup != 0 else None
        self.turns: Turns | None = (
            Turns(jumps, positions) if jumps and jumps.kinds and not is_pinned(settings) else None
        )
        substeps = self._split(kind, prepared[1], old.get("substeps", settings.substeps))
        if self.motions and self.motions.hold:
            self.target.hold = private_copy(self.motions.hold, positions, "hold")
        if coordinates:
            self.target.coordinates = private_copy(coordinates, positions, "coordinates")
        for role in self.modules.keys() & old.get("choices", {}).keys():
            self.modules[role].restore(old["choices"][role])

        chooses_bias = settings.bias is None and not is_pinned(settings)
        stated = offers.min_beta and self.beta / offers.min_beta
        masses = settings.masses or ("equal" if is_pinned(settings) or settings.friction else "learned")
        self.chosen: Choices = Choices(
            kind,
            chooses_bias,
            TemperingPlan.of(settings, stated, kind, chooses_bias and not offers.is_dense),
            masses if isinstance(masses, str) else "given",
            Budget.of(positions, target.potential, settings.compile),
            substeps,
            list(old.get("distrust", ())),
        )
        melts = offers.is_protein and not offers.is_dense and self.chosen.tempering.first is not None
        self.chosen.melts = old.get("melts", False) if saved else melts
        self._use_given_masses(masses)

        units = _units(offers, cv, target.cv.units)
        usual = settings.cv_range or getattr(cv, self.preset.range_attribute or "", None)
        self.axes = Axes.of(prepared[1], settings, usual, units, len(combinations))
        if self.motions and self.turns:
            self.axes = self.axes._replace(jumped=self.motions.jumped)
        self.observables = {name: self._observable(name, each) for name, each in observables.items()}
        self.transition_sets = settings.transition_sets or getattr(
            self.reference_cv or target.cv, "transition_sets", None
        )
        own_circle = self.axes.ranges[0] if self.axes.periodic[0] else None
        self.circle = getattr(self.reference_cv, "periodic_range", None) if self.reference_cv else own_circle
        if self.circle and settings.transition_sets:
            check_sets_on_circle(settings.transition_sets, self.circle)
        self.wrap_positions = prepare_wrapping(target.potential, positions)
        self.about = {
            "box": offers.box,
            "density": coordinates.density if coordinates and coordinates.pressure is not None else None,
            "units": units,
            "topology": old.get("topology") or offers.stored_topology(),
            "structure": None if words.structure is None else torch.as_tensor(words.structure),
            "torsions": sets,
            "molecule": old.get("molecule") or offers.stored_system(),
            "boltzmann_constant": offers.boltzmann_constant,
        }

    @functools.cached_property
    def on_atoms(self) -> Target:
        """A target with the CVs as functions of the positions that the user sees."""
        cv, positions = self._of_atoms
        return self.target if positions is self.positions else Target(lambda x: x.sum((1, 2)), cv, positions)

    @functools.cached_property
    def labels(self) -> dict[str, str]:
        """What people are shown for each CV, by its name."""
        labels = list(map(self.offers.cv_label, self.axes.names))
        return {name: x if labels.count(x) == 1 else name for name, x in zip(self.axes.names, labels, strict=True)}

    @property
    def notes(self) -> list[str]:
        cv = self.target.cv
        rough = [f"{str(cv.roughness).rstrip('.')}. F comes from the histogram."] * (not self.axes.smooth)
        return [*self.offers.notes, *rough]

    @property
    def allows_soft_modes(self) -> bool:
        return not asks_for_diffusion_factor(self.settings)

    @property
    def path(self) -> str:
        return "fused" if self.settings.compile and len(self.chosen.distrust) < 2 else "eager"

    def chain(self, ranks: Ranks) -> Chain:
        """The replicas at the start, with no tables of a bias and no tuning yet."""
        steps = Steps(self.sampler(plain=True), moves_of(self), self.reference_cv, self.chosen.bias.observation)
        chain = Chain(steps, self.positions, ranks, seed=self.settings.seed, path=self.path)
        length = self.settings.steps or (MIN_STEPS if self.settings.precision else STEPS)
        chain.brief = length * self.step_seconds() < self.chosen.budget.brief
        if self.turns:
            chain.jumps = JumpStatistics.first(self.turns.torsions, self.turns.kinds).proposals(chain.lengths)
        return chain

    def bias(self, ranks: Ranks) -> Bias:
        """With empty bins."""
        return self.chosen.bias(self.axes, self.settings, self.beta, self.target.lengths, ranks)

    def sampler(self, plain: bool) -> Sampler:
        settings = self.settings
        if settings.sampler == "mala":
            return MALA(self.target, self.preset.literal, plain)
        solver = Solver(settings.sweeps, settings.tolerance, settings.reversibility_tolerance)
        _, tolerance, reversibility = solver.resolved(self.positions.dtype)
        if reversibility <= tolerance:
            raise InputError(f"reversibility_tolerance must exceed the solver's tolerance, {tolerance:g}. Raise it.")
        integrator = Leapfrog(self.chosen.substeps, self.stages) if plain else solver
        if settings.sampler == "rmhmc":
            return RMHMC(self.target, integrator)
        persistent = not self.preset.literal if settings.persistent is None else settings.persistent
        return RMGHMC(self.target, integrator, persistent)

    def is_plain(self, parameters: dict[str, Any]) -> bool:
        """Whether they make a 1 everywhere, for all replicas."""
        if np.all(parameters["cap"] == 1):
            return True
        return not (self.preset.literal or any(np.any(parameters[name] != value) for name, value in PLAIN.items()))

    def step_cost(self, plain: bool = True) -> float:
        of_bias = self.chosen.bias.cost(self.target.cv)
        own = step_cost(self.target, of_bias, self.settings.sampler == "mala", plain, self.chosen.substeps)
        return self._jumps_cost(of_bias) + own * (self.stages if plain else 1)

    def step_seconds(self, replicas: int | None = None) -> float:
        """Of the plain step of the whole batch, or of so many replicas, by the budget's count."""
        return self.chosen.budget.seconds(self.step_cost(), replicas or len(self.positions))

    def fall_back(self, value: str) -> None:
        """After a kernel is wrong in this value: call the modules as they are, and after a second, compile nothing."""
        how = "eagerly, many times slower" if self.chosen.distrust else "with the modules called as they are"
        self.chosen.distrust.append(
            f"running {how}, because the compiled step differs from PyTorch in {value}. What it had sampled was "
            "dropped. If the modules are pure functions of their input, please report this."
        )
        warn(self.chosen.distrust[-1])
        for module in self.modules.values():
            module.stage("its compiled form proved wrong", by_choice=True)

    def state_dict(self) -> dict[str, Any]:
        """A checkpoint's entries for what was found and chosen here."""
        return {
            "settings": self.as_stored(),
            **self.about,
            "cv_description": self.target.cv.descriptions,
            "default_cv": self._default_cv,
            "combinations": list(map(list, self._combinations)),
            "mesh": self._mesh,
            "folds": self.chosen.bias.folds,
            "melts": self.chosen.melts,
            "stages": self.stages,
            "reads": self.target.reads,
            "substeps": self.chosen.substeps,
            "held": self.motions.hold.signs if self.motions and self.motions.hold else None,
            "choices": {role: module.choices() for role, module in self.modules.items()},
            "distrust": self.chosen.distrust,
        }

    def as_stored(self) -> dict[str, Any]:
        """The settings, with β unless the temperature gives it."""
        return dataclasses.asdict(self.settings) | ({} if self.settings.temperature else {"beta": self.beta})

    def as_soft_modes(self, rows: Array) -> SoftModes:
        """Padded to a fixed number, so that other modes need no other kernel."""
        padded = np.zeros((max(min(MAX_SOFT_MODES, self.target.dimension - 1), len(rows)), self.target.dimension))
        padded[: len(rows)] = rows
        flat = self.target.flatten(torch.from_numpy(padded))
        stretch = flat.norm(dim=1).clamp(min=1)
        return SoftModes((flat / stretch[:, None]).to(self.positions), stretch.log().to(self.positions))

    def require_hessian(self) -> None:
        """The Hamiltonian samplers need it wherever a is not 1."""
        if self.chosen.bias.fixed.keys() >= PLAIN.keys():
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
        parts = positions.split(max(replicas, self.chosen.budget.numbers // (4 * self.target.dimension)))
        with torch.no_grad():
            return {
                name: torch.cat([function(part.to(self.positions.device, copy=True)) for part in parts])
                for name, function in self.observables.items()
            }

    def fingerprint(self, positions: Tensor, count: int = 0) -> dict[str, Tensor]:
        """Each module's values at some positions, by which a resumed run knows them again."""
        positions = positions[: count or self.target.potential.affordable(2, 64)].to(self.positions.device)
        modules: dict[str, Any] = {role: module for role, module in self.modules.items() if role != STIFF_PART}
        modules |= {f"observable {name}": function for name, function in self.observables.items()}
        modules |= {move.role: lambda x, move=move: move(with_fixed_noise(x)) for move in self.given_moves}
        with torch.no_grad():
            return {name: module(positions.clone()).cpu().double() for name, module in modules.items()}

    def _jumps_cost(self, of_bias: float) -> float:
        own = [TURN_OPERATIONS * self.target.dimension] * bool(self.turns) + [each.cost for each in self.given_moves]
        return sum(cost + self.target.potential.cost + of_bias / 2 for cost in own)

    def _motions(self, has_cvs: bool, signs: Tensor | None) -> Motions | None:
        """A molecule is told which atoms the CVs depend on, at a position that has no symmetry to hide any."""
        start, noise = with_fixed_noise(self._of_atoms[1][:1]).unbind(1)
        cvs = self.on_atoms.particles_of_cvs(self.on_atoms.flatten(start + 1e-3 * noise)[0]) if has_cvs else []
        return self.offers.motions(self._of_atoms[1], cvs, signs)

    def _energy_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        point = self.target.evaluate(self.target.flatten(positions))
        return point.energy, self.target.unflatten(point.gradient)

    def _split(self, kind: type[Bias], cv: Any, wanted: int | None) -> int:
        """Give the target the potential's stiff part if substeps are wanted or pay, and return their number."""
        settings, whole = self.settings, self.target
        unsuited = is_pinned(settings) or asks_for_diffusion_factor(settings) or settings.sampler == "mala"
        if wanted == 1 or ((unsuited or whole.potential.staged) and not wanted):
            return 1
        stiff = self.offers.stiff_part()
        if wanted and (stiff is None or settings.sampler == "mala"):
            raise InputError(
                "substeps (--substeps) needs a Hamiltonian sampler, and a potential with a stiff_part(). Leave it out."
            )
        if stiff is None:
            return 1
        self._require_plain("substeps (--substeps)")
        split = kind.target(whole.potential, cv, self.positions, reads=whole.reads, stiff=stiff)
        if not (wanted or substeps_pay(whole, split, (of_bias := kind.cost(whole.cv)) + self._jumps_cost(of_bias))):
            return 1
        self.target, self.modules[STIFF_PART] = split, split.stiff  # type: ignore[assignment]
        return wanted or SUBSTEPS

    def _use_given_masses(self, masses: Any) -> None:
        target = self.target
        if not isinstance(masses, str):
            lengths = torch.from_numpy(given_lengths(masses, target.shape).copy()).to(self.positions)
            target.lengths = target.flatten(lengths)[0]
        if self.settings.soft_modes:
            self._require_plain("soft_modes (--soft-modes)")
            target.modes = self.as_soft_modes(given_modes(self.settings.soft_modes, target.dimension))

    def _require_plain(self, option: str) -> None:
        if asks_for_diffusion_factor(self.settings):
            raise InputError(f"{option} needs a constant diffusion. Leave it out, or alpha, balance and preset.")

    def _observable(self, name: Any, function: Any) -> Function:
        taken = (*OBSERVABLES, *self.axes.keys[1:])
        if not isinstance(name, str) or name in taken:
            raise InputError(f"an observable cannot be named {name!r}. Give it a text other than {taken}.")
        return prepare_observable(function, self.positions, f"observable {name!r}")


def _folds(offers: Offers, cv: Any, settings: Settings) -> bool:
    """Whether these are a protein's few CVs, and the run is free to choose its bias and its ladder."""
    if not offers.is_protein or offers.is_dense or cv is None or cv.outputs > MAX_GRID_CVS:
        return False
    fixed = settings.bias is not None or is_pinned(settings) or asks_for_diffusion_factor(settings)
    is_angle = settings.periodic or getattr(cv, "periodic_range", None)
    return not (fixed or is_angle or settings.keep_learning or settings.tempering == "off")


def _parsed(given: Any, words: Vocabulary) -> Any:
    """With each text replaced by the function that it names."""
    if isinstance(given, list | tuple):
        return [_parsed(part, words) for part in given]
    return words.find(given) if isinstance(given, str) else given


def _mapped(cv: Any, coordinates: Any) -> Any:
    if isinstance(cv, list | tuple):
        return [_mapped(part, coordinates) for part in cv]
    return None if cv is None else Mapped(cv, coordinates)


def _refuse_beside(coordinates: Any, given: Given, observables: Mapping[str, Any]) -> None:
    """What would act on the potential's own coordinates as if they were the particles' positions."""
    if given.moves:
        raise InputError("a move of your own needs free atoms and a fixed box. Leave it out, or the constraints.")
    if coordinates.pressure is not None and not isinstance(given.settings.tempering, str):
        raise InputError("a ladder (--tempering) would boil a box at constant pressure. Leave it out.")
    if coordinates.volume and "density" in observables:
        raise InputError("the run has an observable named density of its own. Give yours another name.")


def _descriptions(cv: Any, reference_cv: Any, observables: Mapping[str, Any]) -> dict[str, Any]:
    """What each built-in descriptor says of itself, by its role in words."""
    cvs = list(cv) if isinstance(cv, list | tuple) else [cv]
    roles = {"the CV" if len(cvs) == 1 else f"CV {number}": part for number, part in enumerate(cvs, 1)}
    roles |= {"the reference CV": reference_cv} | {f"the observable {name}": part for name, part in observables.items()}
    return {role: part.describe() for role, part in roles.items() if callable(getattr(part, "describe", None))}


def _refuse_other_temperature(ratio: float, temperature: float) -> None:
    """`ratio` is that of the Boltzmann constant which a saved run used, to its potential's."""
    if abs(ratio - 1) > 1e-6:
        raise InputError(
            f"this run took Boltzmann's constant in another unit than its potential's, and so sampled at "
            f"{ratio * temperature:.5g} K, not at {temperature:g} K. Start a new run."
        )


def _units(offers: Offers, cv: Any, own: list[str | None]) -> dict[str, Any]:
    parts = cv if isinstance(cv, list | tuple) and len(cv) == len(own) else [cv] * len(own)
    lengths = (offers.length_unit if getattr(part, "measures_length", False) else None for part in parts)
    cvs = [unit or length for unit, length in zip(own, lengths, strict=True)]
    return {
        "energy": offers.energy_unit,
        "length": offers.length_unit,
        "cv": [offers.energy_unit] if cv is None else cvs,
    }
