"""The commands that sample."""

import contextlib
import dataclasses
import itertools
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import torch
from torch import Tensor

from torchsamp.cli.common import PATH, options_of, print_summary, split_options, trust_option
from torchsamp.cli.lists import begin_list, sample_list
from torchsamp.cli.recipe import Recipe
from torchsamp.cli.saved import as_settings_show, take_up_molecule
from torchsamp.engine.ranks import leads
from torchsamp.errors import InputError
from torchsamp.formats.runs.config import write_config
from torchsamp.formats.runs.folder import TABLE_FILES, RunFolder
from torchsamp.formats.structures.drawings import Record
from torchsamp.formats.tables.profiles import write_profile
from torchsamp.molecules.adapters import ROOM_TEMPERATURE, Adapter
from torchsamp.molecules.molecule import Molecule
from torchsamp.records.settings import Settings
from torchsamp.report.figures import save_free_energy
from torchsamp.workflows import integration, sampling
from torchsamp.workflows.solvation import with_defaults

RUNS = Path("runs")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace the run that the folder holds.")


@click.command()
@click.argument("config", required=False, type=PATH)
@click.option("--out", type=PATH, help="The run's folder. [default: the next free runs/N]")
@overwrite_option
@trust_option
@options_of(Recipe)
@options_of(Settings)
def run(config: Path | None, out: Path | None, overwrite: bool, **flags: Any) -> None:
    """Sample. Flags override the settings in the TOML file CONFIG."""
    _sample_all(out, *split_options(flags, config), overwrite)


@click.command()
@click.argument("config", required=False, type=PATH)
@click.option("--out", type=PATH, help="The run's folder. [default: the next free runs/N]")
@overwrite_option
@trust_option
@options_of(
    Recipe, "system smiles record forcefield positions solvent pressure cutoff replicas dtype device threads".split()
)
@options_of(Settings, "temperature precision warmup steps seed keep_every checkpoint_every compile".split())
def solvation(config: Path | None, out: Path | None, overwrite: bool, **flags: Any) -> None:
    """Compute the free energy of taking a neutral molecule, or each of a list, from the gas into water.

    Here --solvent is tip3p by default, and --precision, which is that of the free energy, 0.7 kJ/mol.
    """
    recipe, options = split_options(flags, config)
    recipe = dataclasses.replace(recipe, solvent=recipe.solvent or "tip3p", couples=True)
    _sample_all(out, recipe, with_defaults(options), overwrite)


def _sample_all(out: Path | None, recipe: Recipe, options: dict[str, Any], overwrite: bool) -> None:
    if len(recipe.records()) < 2:
        return sample_into(out, recipe, options, overwrite)
    with contextlib.nullcontext(out) if out else next_free_folder() as path:
        folder = begin_list(path, recipe, options, overwrite)
    return sample_list(folder, recipe, options, sample_member)


def sample_into(
    out: Path | None, recipe: Recipe, options: dict[str, Any], overwrite: bool, starts: Tensor | None = None
) -> None:
    summary, folder = _start(out, recipe, options, overwrite, starts=starts)
    if leads():
        print_summary(summary, folder)


def _start(
    out: Path | None,
    recipe: Recipe,
    options: dict[str, Any],
    overwrite: bool,
    drawn: Record | None = None,
    starts: Tensor | None = None,
) -> tuple[dict[str, Any], RunFolder]:
    """A list's molecule, which is `drawn`, shows no bar. The replicas take the `starts` in turn, if there are any."""
    settings = Settings.of(options)
    (potential, cv, reference_cv), positions = recipe.build(settings.compile, bool(settings.precision), drawn)
    positions = positions if starts is None else starts[torch.arange(len(positions)) % len(starts)].to(positions)
    modules = {"cv": cv, "reference_cv": reference_cv, "observables": recipe.observables()}
    kept = dataclasses.replace(recipe, replicas=len(positions)).as_dict()
    is_molecule = isinstance(getattr(potential, "unrestrained", potential), Molecule | Adapter)
    if is_molecule and not options.keys() & {"temperature", "beta"}:
        logging.getLogger("torchsamp").info(f"no --temperature is given, so it is {ROOM_TEMPERATURE} K")
    with contextlib.nullcontext(out) if out else next_free_folder() as path:
        result = sampling.start(potential, positions, modules, options, kept, path, overwrite, not drawn, False)
    return result.summary, RunFolder(path)


def sample_member(folder: RunFolder, recipe: Recipe, options: dict[str, Any], drawn: Record) -> dict[str, Any]:
    if not folder.has_checkpoint():
        return _start(folder.path, recipe, options, False, drawn)[0]
    return carry_on(folder, {"device": recipe.device, "threads": 1}, (None, None), progress=False)


@contextlib.contextmanager
def next_free_folder() -> Iterator[Path]:
    """Making the folder is what claims it, so jobs that start at once never share one."""
    if not leads():  # the other ranks write nothing
        yield RUNS
        return
    for number in itertools.count(1):
        try:
            (path := RUNS / str(number)).mkdir(parents=True)
            break
        except FileExistsError:
            if RUNS.is_dir():
                continue
            raise InputError(f"{RUNS} is not a folder. Name one with --out.") from None
    try:
        yield path
    except BaseException:
        with contextlib.suppress(OSError):  # a run that never began leaves nothing behind
            if {file.name for file in path.iterdir()} <= {".lock"}:
                (path / ".lock").unlink(missing_ok=True)
                path.rmdir()
                RUNS.rmdir()
        raise


def carry_on(folder: RunFolder, given: dict[str, Any], ending: tuple[Any, Any], progress: bool) -> dict[str, Any]:
    """`given` replace options of the run's recipe, and `ending` has the steps and the precision."""
    saved = folder.read_checkpoint(quietly=True)
    recipe = Recipe(**saved["recipe"] | given)
    with as_settings_show(folder.path, saved, given):
        if isinstance(potential := recipe.potential(saved)[0], Molecule):
            take_up_molecule(potential, recipe, saved)
        potential, cv, reference_cv = recipe.modules(potential, saved["positions"], saved)
        modules = {"cv": cv, "reference_cv": reference_cv, "observables": recipe.observables()}
        relocated = {"observable": recipe.observable} if "observable" in given else {}
        return sampling.carry_on(folder, potential, modules, ending, recipe.device, progress, False, relocated).summary


@click.command()
@click.argument("config", required=False, type=PATH)
@click.option("--out", type=PATH, required=True, help="The folder for free_energy.csv and its picture.")
@overwrite_option
@trust_option
@options_of(Recipe, set(Recipe.names()) - {"reference_cv", "observable"})
@options_of(Settings, integration.OPTIONS)
def integrate(config: Path | None, out: Path, overwrite: bool, **flags: Any) -> None:
    """Compute F by thermodynamic integration.

    Here --bins is the number of levels (100), and --warmup and --steps are 3000 and 10000 by default.
    """
    (recipe, options), folder = split_options(flags, config), RunFolder(out)
    (potential, cv, _), positions = recipe.build(Settings.of(options).compile)
    with sampling.locked(folder, leads()):
        if leads():
            folder.refuse_if_used(overwrite, TABLE_FILES)
        profile = integration.integrate(potential, positions, cv=cv, progress=True, **options)
        if leads():
            folder.clear()
            folder.ledger.claim(*TABLE_FILES)
            write_profile(out / "free_energy.csv", profile)
            write_config(out / "settings.toml", recipe.as_dict() | options)
            save_free_energy(out / "free_energy.png", profile)
            click.echo(
                f"To sample with it: {RunFolder(out / 'free_energy.csv').command('torchsamp', 'run', '--diffusion')}"
            )
