"""The commands that check, train and export CVs."""

from pathlib import Path
from typing import Any

import click

from torchsamp.cli.common import PATH, options_of, split_options
from torchsamp.cli.recipe import Recipe, find_cv
from torchsamp.errors import InputError
from torchsamp.formats.cv_file import describe_descriptors, export_torchscript, read_cv, save_cv
from torchsamp.formats.plumed_input import write_network_input
from torchsamp.formats.run_folder import RunFolder
from torchsamp.records.settings import Settings
from torchsamp.report.result import load
from torchsamp.run.problem import Problem
from torchsamp.training import fitting
from torchsamp.workflows.sampling import FROM_PYTHON


def training_options(command: Any) -> Any:
    def widths(_: Any, __: Any, text: str) -> tuple[int, ...]:
        if not all(part.strip().isdecimal() and int(part) <= 4096 for part in text.split(",") if part):
            raise click.BadParameter("give widths up to 4096 with commas between them, such as 12,12.")
        return tuple(int(part) for part in text.split(",") if part)

    for option in (
        click.option("--hidden", default="12,12", callback=widths, help="The hidden layers' widths."),
        click.option("--linearity", default=0.5, help="The share of the CV replaced by its linear fit."),
        click.option("--epochs", default=40, help="Passes over the samples."),
    ):
        command = option(command)
    return command


@click.command("check-cv")
@options_of(Recipe, set(Recipe.names()) - {"replicas"})
def check_cv(**flags: Any) -> None:
    """Check a CV as every run does first: its shape, its independence of replicas and its derivatives."""
    (potential, cv, judge), positions = split_options(flags)[0].build(compiled=False)
    problem = Problem(potential, positions, Settings(), cv=cv, judge=judge)
    for note in (*problem.warnings, *problem.notes):
        click.echo(f"warning: {note}")
    target = problem.target
    click.echo(f"The CV can be used. It reads {target.cv_dimension} of {target.dimension} coordinates.")


@click.command("train-cv", context_settings={"show_default": True})
@click.argument("folder", type=PATH)
@click.option("--out", type=PATH, required=True, help="The CV checkpoint to write.")
@click.option("--overwrite", is_flag=True, help="Replace that file.")
@options_of(Recipe, ("descriptors",))
@click.option("--method", type=click.Choice(["tica", "discriminant", "regression"]), default="tica")
@click.option("--lag", default=1, help="For tica: the time lag, in kept frames.")
@click.option("--target", help="The CV to learn, or to split in two. [default: the run's]")
@click.option("--threshold", type=float, help="For discriminant: where to split it.")
@training_options
@click.option("--seed", default=0)
def train_cv(
    folder: Path,
    out: Path,
    overwrite: bool,
    descriptors: list[str] | None,
    target: str | None,
    **options: Any,
) -> None:
    """Train a CV on the samples that the run in FOLDER kept. The losses go to its TensorBoard."""
    refuse_existing(out, overwrite)
    samples = load(folder).samples
    saved = RunFolder(folder).read_checkpoint(quietly=True)
    recipe = Recipe(**saved["recipe"])
    if samples is None:
        raise InputError(f"the run in {folder} kept no samples. Run it with --keep-every.")
    if recipe.system == FROM_PYTHON and (descriptors or target):
        raise InputError("this run was started from Python, so its box is not known. Use torchsamp.train_cv().")
    potential = recipe.potential(saved)[0] if descriptors or target else None
    shape = tuple(samples.positions.shape[2:])
    inputs = Recipe(descriptors=descriptors).inputs(potential, shape)
    labels = find_cv(target, potential, shape) if target else None
    out.parent.mkdir(parents=True, exist_ok=True)
    save_cv(
        fitting.train_cv(samples, descriptors=inputs, target=labels, out=folder / f"training-{out.stem}", **options),
        out,
    )
    click.echo(f"To sample with it: {RunFolder(out).command('torchsamp', 'run', '--cv')}")


@click.command("export-cv")
@click.argument("checkpoint", type=PATH)
@click.option("--out", type=PATH, required=True, help="The TorchScript file to write.")
@click.option("--overwrite", is_flag=True, help="Replace that file.")
@click.option("--with-descriptors", is_flag=True, help="Take positions, not descriptor values as from PLUMED.")
def export_cv(checkpoint: Path, out: Path, overwrite: bool, with_descriptors: bool) -> None:
    """Write a learned CV as TorchScript for PLUMED's PYTORCH_MODEL, and beside it the input that feeds it."""
    plumed_input = out.with_suffix(".plumed.dat")
    for path in [out] if with_descriptors else [out, plumed_input]:
        refuse_existing(path, overwrite)
    cv = read_cv(checkpoint)
    export_torchscript(cv, out, with_descriptors=with_descriptors)
    if with_descriptors:
        click.echo(f"wrote {click.format_filename(out)}, which takes positions and so is not for PLUMED")
    elif missing := write_network_input(plumed_input, out.name, describe_descriptors(cv.descriptors), cv.shape):
        click.echo(f"wrote {click.format_filename(out)}, but no input: PLUMED cannot express {', '.join(missing)}")
    else:
        click.echo(
            f"wrote {click.format_filename(out)} and {click.format_filename(plumed_input)}\n"
            "PYTORCH_MODEL needs a PLUMED built with LibTorch, and that one line is untried."
        )


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another --out, or remove it.")
