"""The commands that check, train and export CVs."""

import warnings
from pathlib import Path
from typing import Any

import click

from torchsamp.cli.common import PATH, options_of, split_options, trust_option
from torchsamp.cli.recipe import SYSTEM_OPTIONS, Recipe
from torchsamp.cvs import Coordinates, Dihedrals
from torchsamp.cvs.network import NeuralCV
from torchsamp.errors import InputError, SamplingWarning
from torchsamp.formats.exports.plumed_input import write_network_input
from torchsamp.formats.models.cv_file import describe_descriptors, export_torchscript, read_cv, save_cv
from torchsamp.formats.models.loading import LoadedCV
from torchsamp.formats.runs.folder import RunFolder
from torchsamp.records.profile import MAX_GRID_CVS
from torchsamp.records.settings import Settings
from torchsamp.report import panels
from torchsamp.report.figures import save_panels
from torchsamp.report.result import Result, load
from torchsamp.run.given import Given
from torchsamp.run.problem import Problem
from torchsamp.training import fitting
from torchsamp.training.selection import in_words, reliance
from torchsamp.workflows.sampling import FROM_PYTHON
from torchsamp.workflows.slow_modes import training_plan


def training_options(command: Any) -> Any:
    def widths(_: Any, __: Any, text: str) -> tuple[int, ...]:
        if not all(part.strip().isdecimal() and int(part) <= 4096 for part in text.split(",") if part):
            raise click.BadParameter("give widths up to 4096 with commas between them, such as 12,12.")
        return tuple(int(part) for part in text.split(",") if part)

    for option in (
        click.option("--hidden", default="12,12", callback=widths, help="The hidden layers' widths."),
        click.option("--linearity", type=float, help="The CV's linear share. [default: 0.5; 0.75 for a protein]"),
        click.option("--epochs", default=40, help="Passes over the samples."),
    ):
        command = option(command)
    return command


@click.command("check-cv")
@trust_option
@options_of(Recipe, set(Recipe.names()) - {"replicas"})
def check_cv(**flags: Any) -> None:
    """Check a CV as every run does first: its shape, its independence of replicas and its derivatives."""
    (potential, cv, reference_cv), positions = split_options(flags)[0].build(compiled=False)
    problem = Problem(Given(potential, positions, Settings(), cv, reference_cv))
    for note in (*(target := problem.target).cv.warnings, *problem.notes):
        click.echo(f"warning: {note}")
    if "CV" not in problem.modules:
        raise InputError("this system has no CV of its own to check. Name one with --cv.")
    click.echo(f"The CV can be used. It reads {target.cv_dimension} of {target.dimension} coordinates.")


@click.command("train-cv", context_settings={"show_default": True})
@click.argument("folder", type=PATH)
@click.option("--out", type=PATH, required=True, help="The CV checkpoint to write.")
@click.option("--overwrite", is_flag=True, help="Replace that file, and its picture.")
@options_of(Recipe, ("descriptors",))
@click.option("--method", type=click.Choice(["tica", "discriminant", "regression"]), default="tica")
@click.option("--lag", type=int, help="For tica: the time lag, in frames. [default: 1 kept sample, or measured]")
@click.option(
    "--outputs", type=int, help="For tica: the number of modes, up to 3. [default: 1, or as many as are slow]"
)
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
    """Train a CV on the run in FOLDER, and say what it learned. The losses go to the run's TensorBoard."""
    picture = out.with_name(f"{out.name}.png")
    for path in (out, picture):
        refuse_existing(path, overwrite)
    result, saved = load(folder), RunFolder(folder).read_checkpoint(quietly=True)
    if not (result.samples or result.frames):
        raise InputError(f"the run in {folder} kept no samples. Run it with --keep-every.")
    words, torsions = result._questions.vocabulary, saved.get("torsions")
    inputs, labels = words.descriptors(descriptors) if descriptors else None, words.find(target) if target else None
    # On a ladder, and among many CVs, kept samples change too seldom to show what is slow.
    from_frames = result.samples is None or result.summary.get("tempering") or len(result.profiles) > MAX_GRID_CVS
    samples = result.frames if from_frames and result.frames else result.samples
    assert samples
    options = {name: value for name, value in options.items() if value is not None}
    options["out"] = losses = folder / f"training-{out.stem}"
    ledger, earlier = RunFolder(folder).ledger, set(losses.glob("events.*"))
    if from_frames and options["method"] == "tica" and not labels:
        offered: list[Any] = [Dihedrals([x], saved["box"]) for x in (torsions or {}).get("torsions", {}).values()]
        candidates, outputs = [inputs] if inputs else offered or [Coordinates()], options.pop("outputs", None)
        plan = training_plan(result, candidates, outputs or MAX_GRID_CVS, torsions, options.pop("lag", None))
        del options["method"]
        cv = plan._replace(outputs=plan.outputs if outputs is None else outputs).train(**options)
    else:
        cv = fitting.train_cv(samples, descriptors=inputs, target=labels, **options)
    ledger.record([f"{losses.name}/{file.name}" for file in set(losses.glob("events.*")) - earlier], sealed=True)
    out.parent.mkdir(parents=True, exist_ok=True)
    save_cv(cv, out)
    _describe(cv, result, reliance(cv, samples.positions, torsions), picture)
    click.echo(f"To sample with it: {_command(saved, out)}")


def system_of(saved: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """The options that say what a saved run sampled, and at which temperature unless the `flags` say that."""
    recipe, settings = saved["recipe"], saved["settings"]
    options = {
        name: recipe.get(name)
        for name in ("system", "smiles", "record", "solvent", *SYSTEM_OPTIONS, "positions", "wall")
    }
    options |= {"dtype": "float64"} if recipe.get("dtype") == "float64" else {}
    if not (flags.get("temperature") or flags.get("beta")):
        kelvin = settings.get("temperature")
        if not kelvin and saved["boltzmann_constant"] != 1:
            kelvin = float(f"{1 / (saved['boltzmann_constant'] * settings['beta']):.12g}")
        options |= {"temperature": kelvin} if kelvin else {"beta": settings["beta"]}
    return {name: value for name, value in options.items() if value is not None}


def _command(saved: dict[str, Any], cv: Path) -> str:
    if saved["recipe"].get("system") == FROM_PYTHON:
        beta = saved["summary"]["beta"]
        return f"torchsamp.sample(potential, positions, cv=torchsamp.load_cv({str(cv)!r}), beta={beta!r})"
    pairs = (
        (name, each)
        for name, value in system_of(saved, {}).items()
        for each in (value if isinstance(value, list) else [value])
    )
    return RunFolder(cv).command(
        "torchsamp", "run", *(word for name, x in pairs for word in (f"--{name}", str(x))), "--cv"
    )


def _describe(cv: NeuralCV, result: Result, shares: list[dict[str, float]], picture: Path) -> None:
    names = [f"output {number + 1}" for number in range(cv.outputs)] if cv.outputs > 1 else ["the CV"]
    click.echo(f"The CV is trained: {cv.report}.")
    drawings: list[Any] = []
    for number, (name, own) in enumerate(zip(names, shares, strict=True)):
        click.echo(f"{name[0].upper()}{name[1:]} rests on {in_words(own)}.")
        with warnings.catch_warnings(action="ignore", category=SamplingWarning):  # any doubt of the run has been said
            profile = result.free_energy(LoadedCV(cv, None, number))
        drawings += [panels.curve("free_energy", profile)._replace(xlabel=name), panels.reliance(own, name)]
    save_panels(picture, drawings, 2)
    click.echo(f"wrote {click.format_filename(picture)}")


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
    elif missing := write_network_input(
        plumed_input, out.name, describe_descriptors(cv.descriptors), cv.shape, cv.outputs
    ):
        click.echo(f"wrote {click.format_filename(out)}, but no input: PLUMED cannot express {', '.join(missing)}")
    else:
        click.echo(
            f"wrote {click.format_filename(out)} and {click.format_filename(plumed_input)}\n"
            "PYTORCH_MODEL needs a PLUMED built with LibTorch, and that one line is untried."
        )


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another --out, or remove it.")
