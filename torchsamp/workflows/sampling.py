"""`sample` and `resume`."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torchsamp.engine.ranks import Ranks, choose_device
from torchsamp.errors import InputError, warn
from torchsamp.formats.run_folder import RunFolder
from torchsamp.formats.tables import read_profile
from torchsamp.method.target import Function
from torchsamp.records.profile import Profile
from torchsamp.records.settings import Settings
from torchsamp.report.result import Result
from torchsamp.run.loop import Run
from torchsamp.run.problem import Problem, bytes_per_replica
from torchsamp.run.supervisor import Supervisor

#: What a run's settings name as its system when that came from Python, so that no rerun takes the default.
FROM_PYTHON = "(given in Python)"


def sample(
    potential: Function,
    positions: Tensor,
    *,
    cv: Function | None = None,
    judge: Function | None = None,
    observables: Mapping[str, Function] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Sample exp(−βV) with one Markov chain for each replica.

    Args:
        potential: V, from positions (replicas, ...) to (replicas,).
        positions: where the replicas start. The run takes their device and dtype. Under torchrun every rank
            passes all of them.
        cv: ξ, of the same form. The default is `potential.cv`, which for the dimer is its bond.
        judge: a second CV that decides on transitions and on the upper state.
        observables: further functions of the positions to average, by name.
        out: a folder for TensorBoard's events, the checkpoints and the results.
        overwrite: whether to replace a run that `out` holds.
        progress: whether to show a bar. By default, on a terminal.
        **options: `sampler`, `beta`, `warmup`, `steps`, `seed`, `bias` and the other fields of `Settings`.
            `diffusion` may also be a `Profile`.
    """
    modules = {"cv": cv, "judge": judge, "observables": observables}
    result = start(potential, positions, modules, options, {"system": FROM_PYTHON}, out, overwrite, progress)
    return _with_warnings(result)


def resume(
    folder: str | os.PathLike[str],
    potential: Function,
    *,
    cv: Function | None = None,
    judge: Function | None = None,
    observables: Mapping[str, Function] | None = None,
    steps: int | None = None,
    device: torch.device | str = "auto",
    progress: bool | None = None,
) -> Result:
    """Continue the run in `folder`, given the same modules. `steps` is a new total for production."""
    modules = {"cv": cv, "judge": judge, "observables": observables}
    return _with_warnings(carry_on(RunFolder(folder), potential, modules, steps, str(device), progress))


@torch.inference_mode(False)
def start(
    potential: Function,
    positions: Tensor,
    modules: dict[str, Any],
    options: dict[str, Any],
    recipe: dict[str, Any],
    out: str | os.PathLike[str] | None,
    overwrite: bool,
    progress: bool | None,
) -> Result:
    settings, stored = settings_and_profile(options)
    folder = None if out is None else RunFolder(out)
    problem = Problem(potential, positions, settings, **modules)
    ranks = Ranks(len(problem.positions), problem.positions.device)
    with locked(folder, ranks.rank == 0), explaining_memory(problem.positions):
        if folder and ranks.rank == 0 and not overwrite:
            folder.refuse_if_used()
        run = Run(problem, ranks, stored)
        if folder and ranks.rank == 0 and overwrite:  # only now that the new run is known to be sound
            folder.clear()
        return Supervisor(run, folder, recipe, progress).finish()


@torch.inference_mode(False)
def carry_on(
    folder: RunFolder,
    potential: Function,
    modules: dict[str, Any],
    steps: int | None,
    device: str,
    progress: bool | None,
) -> Result:
    place = choose_device(device)
    ranks = Ranks(len(folder.read_checkpoint(quietly=True)["positions"]), place)
    with locked(folder, ranks.rank == 0):
        saved = folder.read_checkpoint()  # again, now that nobody else can be writing it
        settings = Settings.of(saved["settings"] | ({} if steps is None else {"steps": steps}))
        if settings.steps < saved["production"]["step"]:
            done = saved["production"]["step"]
            raise InputError(f"the run already has {done:,} production steps. Give steps as a larger total.")
        problem = Problem(potential, saved["positions"].to(place), settings, reads=saved["reads"], **modules)
        with explaining_memory(problem.positions):
            run = Run(problem, ranks, saved["stored"] and Profile.from_state_dict(saved["stored"]))
            run.load_state_dict(saved)
            run.production.frames = folder.read_samples(saved["shards"])
            supervisor = Supervisor(run, folder, saved["recipe"], progress)
            supervisor.shards, supervisor.frames_saved = saved["shards"], len(run.production.frames)
            return supervisor.finish()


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


def _with_warnings(result: Result) -> Result:
    for message in result.summary["warnings"]:
        if not message.startswith("running "):  # those were given when the step was compiled
            warn(message)
    return result
