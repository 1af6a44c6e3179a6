"""`sample` and `resume`."""

import contextlib
import logging
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsamp.engine.audit import WrongKernel
from torchsamp.engine.ranks import Ranks, choose_device
from torchsamp.errors import InputError, warn
from torchsamp.formats.runs.folder import RunFolder
from torchsamp.formats.tables.profiles import read_profile
from torchsamp.intake.modes import plain_torch
from torchsamp.method.target import Function
from torchsamp.records.profile import Profile
from torchsamp.records.settings import Settings
from torchsamp.report.result import Result
from torchsamp.run.combinations import MissingCombination
from torchsamp.run.loop import Run
from torchsamp.run.problem import Problem
from torchsamp.run.sizes import bytes_per_replica
from torchsamp.run.supervisor import FROM_PYTHON, Supervisor

Outcome = TypeVar("Outcome")


def sample(
    potential: Any,
    positions: Tensor,
    *,
    cv: Any = None,
    judge: Function | None = None,
    observables: Mapping[str, Function] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    reference_cv: Function | None = None,
    **options: Any,
) -> Result:
    """Sample exp(−βV) with one Markov chain for each replica.

    Args:
        potential: V, from positions (replicas, ...) to (replicas,).
        positions: where the replicas start. The run takes their device and dtype. Under torchrun every rank
            passes all of them.
        cv: ξ, of the same form, or several as a list or as one module's outputs. The default is `potential.cv`,
            which for the dimer is its bond, or a molecule's rotatable torsions. With none, the run tempers.
        reference_cv: a second CV that decides on transitions and on the upper state. `judge` is another name for it.
        observables: further functions of the positions to average, by name.
        out: a folder for TensorBoard's events, the checkpoints and the results.
        overwrite: whether to replace a run that `out` holds.
        progress: whether to show a bar. By default, on a terminal.
        **options: `sampler`, `beta` or `temperature`, `warmup`, `steps`, `seed`, `bias` and the other fields of
            `Settings`. `diffusion` may also be a `Profile`.
    """
    modules = _modules(cv, reference_cv, judge, observables)
    result = start(potential, positions, modules, options, {"system": FROM_PYTHON}, out, overwrite, progress)
    return _with_warnings(result)


def resume(
    folder: str | os.PathLike[str],
    potential: Any,
    *,
    cv: Any = None,
    judge: Function | None = None,
    observables: Mapping[str, Function] | None = None,
    steps: int | None = None,
    device: torch.device | str = "auto",
    progress: bool | None = None,
    precision: float | None = None,
    reference_cv: Function | None = None,
) -> Result:
    """Continue the run in `folder`, given the same modules.

    `steps`, a new total for production, and `precision` say when it is to end. Either replaces both of the run's own.
    """
    modules = _modules(cv, reference_cv, judge, observables)
    return _with_warnings(carry_on(RunFolder(folder), potential, modules, (steps, precision), str(device), progress))


@plain_torch()
def start(
    potential: Any,
    positions: Tensor,
    modules: dict[str, Any],
    options: dict[str, Any],
    recipe: dict[str, Any],
    out: str | os.PathLike[str] | None,
    overwrite: bool,
    progress: bool | None,
    returns_samples: bool = True,
) -> Result:
    settings, stored = settings_and_profile(options)
    folder = None if out is None else RunFolder(out)
    problem = Problem(potential, positions, settings, **modules)
    ranks = Ranks(len(problem.positions), problem.positions.device)
    with locked(folder, ranks.rank == 0), explaining_memory(problem.positions):
        if folder and ranks.rank == 0 and not overwrite:
            folder.refuse_if_used()
        supervisor = Supervisor(Run(problem, ranks, stored), folder, recipe, progress, returns_samples)
        if folder and ranks.rank == 0 and overwrite:  # only now that the new run is known to be sound
            folder.clear()
        return _finish(supervisor)


@plain_torch()
def carry_on(
    folder: RunFolder,
    potential: Any,
    modules: dict[str, Any],
    ending: tuple[int | None, float | None],
    device: str,
    progress: bool | None,
    returns_samples: bool = True,
    relocated: dict[str, Any] | None = None,
) -> Result:
    """`ending` has the steps and the precision.

    `relocated` has the entries of the recipe that have changed, because their files have moved.
    """
    place = choose_device(device)
    ranks = Ranks(len(folder.read_checkpoint(quietly=True)["positions"]), place)
    with locked(folder, ranks.rank == 0):
        saved = folder.checkpoint_to_resume()  # again, now that nobody else can be writing it
        changed = dict(zip(("steps", "precision"), ending, strict=True)) if ending != (None, None) else {}
        settings = Settings.of(saved["settings"] | changed)
        if settings.steps and settings.steps < saved["production"]["step"]:
            done = saved["production"]["step"]
            raise InputError(f"the run already has {done:,} production steps. Give steps as a larger total.")
        problem = Problem(potential, saved["positions"].to(place), settings, saved=saved, **modules)
        with explaining_memory(problem.positions):
            run = Run(problem, ranks, saved["stored"] and Profile.from_state_dict(saved["stored"]))
            run.load_state_dict(saved)
            if saved["format_version"] == 1 and not run.warmup.done:
                warn(run.warmup.findings.notes[-1])
            recipe = saved["recipe"] | (relocated or {})
            return _finish(Supervisor(run, folder, recipe, progress, returns_samples, saved))


def _finish(first: Supervisor) -> Result:
    """Begin again, wherever a kernel proves wrong or warm-up finds that a CV is missing."""
    ranks, folder = first.run.ranks, first.folder

    def anew(problem: Problem) -> Supervisor:
        run = Run(problem, ranks, first.run.stored)
        return Supervisor(run, folder, first.recipe, first.progress, first.returns_samples)

    def attempt(again: bool) -> Result:
        if again and folder and ranks.rank == 0:
            folder.set_aside()
        supervisor = anew(first.run.problem) if again else first
        if folder and first.recipe.get("system") != FROM_PYTHON:
            cvs = first.recipe.get("cv") or []
            kept = [word for spec in ([cvs] if isinstance(cvs, str) else cvs) for word in ("--cv", spec)]
            supervisor.run.rerun = RunFolder(folder.path / "settings.toml").command("torchsamp", "discover", *kept)
        return supervisor.finish()

    try:
        return until_right(first.run.problem, attempt)
    except MissingCombination as missing:
        logging.getLogger("torchsamp").info(missing)
        successor = anew(first.run.problem.adding(missing.combination, missing.positions))
    if folder and ranks.rank == 0:
        folder.clear()
    return _finish(successor)


def until_right(problem: Problem, attempt: Callable[[bool], Outcome]) -> Outcome:
    """`attempt(False)`, and each time that a kernel proves wrong, `attempt(True)` on a path with less compiled."""
    for again in (False, True):
        try:
            return attempt(again)
        except WrongKernel as error:
            how = "eagerly, many times slower" if problem.distrust else "with the modules called as they are"
            problem.fall_back(
                f"running {how}, because the compiled step differs from PyTorch in {error}. What it had sampled was "
                "dropped. If the modules are pure functions of their input, please report this."
            )
            warn(problem.distrust[-1])
    return attempt(True)


def settings_and_profile(options: dict[str, Any]) -> tuple[Settings, Profile | None]:
    """The checked options, and the stored profile that their `diffusion` gives, if any."""
    if isinstance(stored := options.get("diffusion"), Profile):
        return Settings.of(options | {"diffusion": FROM_PYTHON}), stored
    settings = Settings.of(options)
    if settings.diffusion in ("adaptive", "constant"):
        return settings, None
    if not os.path.exists(settings.diffusion):
        raise InputError(f"diffusion is {settings.diffusion!r}, which is no file. Give adaptive, constant or a table.")
    return settings, read_profile(settings.diffusion, energy_unit=settings.energy_unit)


@contextlib.contextmanager
def explaining_memory(positions: Tensor) -> Iterator[None]:
    try:
        yield
    except (torch.OutOfMemoryError, MemoryError) as error:
        fits = len(positions) // 2
        if positions.is_cuda:
            free = torch.cuda.mem_get_info(positions.device)[0] + torch.cuda.memory_reserved(positions.device)
            fits = min(fits, free // (2 * bytes_per_replica(positions[0].numel(), positions.element_size())))
        raise InputError(
            f"{positions.device} ran out of memory with {len(positions):,} replicas. "
            f"Try {max(fits, 1):,}, or spread them over more devices with torchrun."
        ) from error


@contextlib.contextmanager
def locked(folder: RunFolder | None, writes: bool) -> Iterator[None]:
    if folder and writes:
        folder.lock()
    try:
        yield
    finally:
        if folder:
            folder.unlock()


def _modules(cv: Any, reference_cv: Any, judge: Any, observables: Any) -> dict[str, Any]:
    if reference_cv is not None and judge is not None:
        raise InputError("reference_cv and judge are two names for one argument. Give only reference_cv.")
    return {"cv": cv, "reference_cv": judge if reference_cv is None else reference_cv, "observables": observables}


def _with_warnings(result: Result) -> Result:
    for message in result.summary["warnings"]:
        if not message.startswith("running "):  # those were given when the step was compiled
            warn(message)
    return result
