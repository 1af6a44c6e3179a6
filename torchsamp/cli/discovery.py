"""The command that learns CVs from the potential alone."""

import contextlib
import dataclasses
import logging
import signal
from pathlib import Path
from typing import Any

import click

from torchsamp.cli.common import PATH, options_of, print_summary, split_options, trust_option
from torchsamp.cli.networks import refuse_existing, system_of, training_options
from torchsamp.cli.recipe import Recipe, anchored
from torchsamp.cli.runs import carry_on, next_free_folder, sample_into
from torchsamp.cli.saved import as_settings_show
from torchsamp.errors import InputError
from torchsamp.formats.models.cv_file import save_cv
from torchsamp.formats.runs.config import read_config, write_config
from torchsamp.formats.runs.folder import RunFolder
from torchsamp.language.vocabulary import Vocabulary
from torchsamp.records.settings import Settings
from torchsamp.report.result import load
from torchsamp.run.supervisor import Stopped
from torchsamp.trust import named_by
from torchsamp.workflows.discovery import ROUND_SETTINGS, discover_cv, refuse_ranks
from torchsamp.workflows.rounds import CV_FILES
from torchsamp.workflows.sampling import locked

#: What a folder's `discover` was asked for, from which it is resumed.
JOB = "discovery.toml"
LEARNING = "rounds", "round_steps", "lag", "heat", "network", "hidden", "linearity", "epochs", "learn_from"
PRECISION = 1.0  # kJ/mol, of a protein's last run, whose length nothing else foretells


@click.command()
@click.argument("config", required=False, type=PATH)
@click.option(
    "--out", type=PATH, help="The folder for the rounds, cv.pt and the last run. [default: the next free runs/N]"
)
@click.option("--rounds", type=int, help="Of sampling and training, at most. [default: as needed; 4 for a protein]")
@click.option("--round-steps", type=int, help="Of each round's production, for a protein. [default: 500 an atom]")
@click.option("--lag", type=int, help="The time lag, in steps. [default: measured]")
@click.option("--heat", type=float, help="The ladder's top rung, over the true temperature. [default: chosen]")
@click.option("--network", is_flag=True, help="End in one network of up to three outputs, even for plain torsions.")
@training_options
@trust_option
@options_of(Recipe, set(Recipe.names()) - {"cv_output"})
@options_of(Settings)
def discover(config: Path | None, out: Path | None, **flags: Any) -> None:
    """Learn a CV from the potential alone, or what --cv misses, and then sample with it.

    CONFIG is a TOML file of settings, or the folder of a finished run, whose system and frames are then used.
    """
    learning = {name: flags.pop(name, None) for name in LEARNING}
    if config and config.is_dir():
        learning["learn_from"], saved = str(config.resolve()), RunFolder(config).read_checkpoint(quietly=True)
        click.get_current_context().with_resource(as_settings_show(config, saved))
        flags = system_of(saved, flags) | {name: value for name, value in flags.items() if value is not None}
    recipe, options = split_options(flags, None if learning["learn_from"] else config)
    with contextlib.nullcontext(out) if out else next_free_folder() as folder:
        if (folder / JOB).exists():
            command = RunFolder(folder).command("torchsamp", "resume")
            raise InputError(
                f"{folder} already holds a discover. Continue it with `{command}`, or choose another --out."
            )
        for name in CV_FILES:
            refuse_existing(folder / name, False)
        RunFolder(folder / "final").refuse_if_used()
        _discover(folder, recipe, options, learning, resume=False)


def resume_discovery(folder: Path, given: dict[str, Any], ending: tuple[int | None, float | None]) -> None:
    """`given` replace options of the recipe, and `ending` has the steps and the precision of the last run."""
    if (final := RunFolder(folder / "final")).has_checkpoint():
        return print_summary(carry_on(final, given, ending, progress=True), final)
    click.get_current_context().with_resource(named_by(folder / JOB, shown=True))
    options = anchored(read_config(folder / JOB, [*Recipe.names(), *Settings.names(), *LEARNING]), folder) | given
    options |= dict(zip(("steps", "precision"), ending, strict=True)) if any(ending) else {}
    learning = {name: options.pop(name) for name in LEARNING if name in options}
    recipe = Recipe(**{name: options.pop(name) for name in Recipe.names() if name in options})
    return _discover(folder, recipe, options, learning, resume=True)


def _discover(folder: Path, recipe: Recipe, options: dict[str, Any], learning: dict[str, Any], resume: bool) -> None:
    refuse_ranks()
    job = recipe.as_dict() | options | learning
    settings, plain = Settings.of(options), dataclasses.replace(recipe, descriptors=None, cv_output=None)
    (potential, given, _), positions = plain.build()
    source, in_rounds = learning.pop("learn_from", None), ("beta", "temperature", "seed", *ROUND_SETTINGS)
    learning |= {"descriptors": recipe.inputs(Vocabulary.of(potential, positions)), "run": source and load(source)}
    learning = {name: value for name, value in learning.items() if value is not None}
    learning |= {name: getattr(settings, name) for name in in_rounds}
    if others := [f"--{name.replace('_', '-')}" for name in options if name not in in_rounds]:
        logging.getLogger("torchsamp").info(f"for the last run only, and not for the rounds: {', '.join(others)}")
    earlier, place = set(folder.glob("round-*")), RunFolder(folder)
    with locked(place, True):
        write_config(folder / JOB, job)
        try:
            found = discover_cv(potential, positions, cv=given, out=folder, progress=True, resume=resume, **learning)
        except KeyboardInterrupt as stop:
            message = f"stopped and saved. Continue with: {place.command('torchsamp', 'resume')}"
            raise Stopped(getattr(stop, "number", signal.SIGINT), message) from None
        except InputError:
            if not resume and set(folder.glob("round-*")) == earlier:  # it was refused before it began
                (folder / JOB).unlink()
            raise
        specs, starts = list(plain.cv or ()), getattr(found, "starts", None)
        for number, cv in enumerate((found if isinstance(found, list) else [found])[len(specs) :]):
            save_cv(cv, path := folder / CV_FILES[number])
            specs.append(str(path.resolve()))
        ending = {"precision": PRECISION} if starts is not None and not (settings.steps or settings.precision) else {}
        sample_into(folder / "final", dataclasses.replace(plain, cv=specs), options | ending, False, starts)
