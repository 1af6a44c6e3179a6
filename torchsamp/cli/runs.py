"""The commands that sample."""

import dataclasses
import itertools
import os
from pathlib import Path
from typing import Any

import click

from torchsamp.cli.common import PATH, options_of, print_summary, split_options
from torchsamp.cli.recipe import Recipe
from torchsamp.formats.config import write_config
from torchsamp.formats.run_folder import RunFolder
from torchsamp.formats.tables import write_profile
from torchsamp.records.settings import Settings
from torchsamp.report.figures import save_free_energy
from torchsamp.workflows import integration, sampling

overwrite_option = click.option("--overwrite", is_flag=True, help="Replace the run that the folder holds.")


def leads() -> bool:
    """Whether this process is the one that prints and writes."""
    return os.environ.get("RANK", "0") == "0"


@click.command()
@click.argument("config", required=False, type=PATH)
@click.option("--out", type=PATH, help="The run's folder. [default: the next free runs/N]")
@overwrite_option
@options_of(Recipe)
@options_of(Settings)
def run(config: Path | None, out: Path | None, overwrite: bool, **flags: Any) -> None:
    """Sample. Flags override the settings in the TOML file CONFIG."""
    out = out or next(path for number in itertools.count(1) if not (path := Path("runs", str(number))).exists())
    sample_into(out, *split_options(flags, config), overwrite)


def sample_into(out: Path, recipe: Recipe, options: dict[str, Any], overwrite: bool) -> None:
    folder = RunFolder(out)
    (potential, cv, judge), positions = recipe.build(Settings.of(options).compile)
    kept = dataclasses.replace(recipe, replicas=len(positions)).as_dict()
    result = sampling.start(potential, positions, {"cv": cv, "judge": judge}, options, kept, out, overwrite, True)
    if leads():
        print_summary(result.summary, folder)


@click.command()
@click.argument("folder", type=PATH)
@click.option("--steps", type=int, help="A new total of production steps, to extend the run.")
@options_of(Recipe, ("device", "threads"))
def resume(folder: Path, steps: int | None, **flags: Any) -> None:
    """Continue the run in FOLDER from its last checkpoint."""
    place = RunFolder(folder)
    saved = place.read_checkpoint(quietly=True)
    recipe = Recipe(**saved["recipe"] | {name: value for name, value in flags.items() if value is not None})
    potential, cv, judge = recipe.modules(recipe.potential()[0], tuple(saved["positions"].shape[1:]))
    result = sampling.carry_on(place, potential, {"cv": cv, "judge": judge}, steps, recipe.device, True)
    if leads():
        print_summary(result.summary, place)


@click.command()
@click.argument("config", required=False, type=PATH)
@click.option("--out", type=PATH, required=True, help="The folder for free_energy.csv and its picture.")
@overwrite_option
@options_of(Recipe, set(Recipe.names()) - {"judge"})
@options_of(Settings, integration.OPTIONS)
def integrate(config: Path | None, out: Path, overwrite: bool, **flags: Any) -> None:
    """Compute F by thermodynamic integration.

    Here --bins is the number of levels (100), and --warmup and --steps are 3000 and 10000 by default.
    """
    (recipe, options), folder = split_options(flags, config), RunFolder(out)
    (potential, cv, _), positions = recipe.build(Settings.of(options).compile)
    with sampling.locked(folder, leads()):
        if leads() and not overwrite:
            folder.refuse_if_used()
        profile = integration.integrate(potential, positions, cv=cv, progress=True, **options)
        if leads():
            folder.clear()
            write_profile(out / "free_energy.csv", profile)
            write_config(out / "settings.toml", recipe.as_dict() | options)
            save_free_energy(out / "free_energy.png", profile)
            click.echo(
                f"To sample with it: {RunFolder(out / 'free_energy.csv').command('torchsamp', 'run', '--diffusion')}"
            )
