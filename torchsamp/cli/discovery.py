"""The command that learns CVs from the potential alone."""

import contextlib
import dataclasses
import logging
from pathlib import Path
from typing import Any

import click

from torchsamp.cli.common import PATH, options_of, split_options, trust_option
from torchsamp.cli.networks import refuse_existing, system_of, training_options
from torchsamp.cli.recipe import Recipe
from torchsamp.cli.runs import next_free_folder, sample_into
from torchsamp.cli.saved import as_settings_show
from torchsamp.formats.models.cv_file import save_cv
from torchsamp.formats.runs.folder import RunFolder
from torchsamp.language.vocabulary import Vocabulary
from torchsamp.records.settings import Settings
from torchsamp.report.result import load
from torchsamp.workflows.discovery import ROUND_SETTINGS, discover_cv
from torchsamp.workflows.rounds import CV_FILES


@click.command()
@click.argument("config", required=False, type=PATH)
@click.option(
    "--out", type=PATH, help="The folder for the rounds, cv.pt and the last run. [default: the next free runs/N]"
)
@click.option("--rounds", type=int, help="Of sampling and training, at most. [default: until nothing is missed]")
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
    learning = {name: flags.pop(name) for name in ("rounds", "lag", "heat", "network", "hidden", "linearity", "epochs")}
    if config and config.is_dir():
        learning["run"] = load(config)
        saved = RunFolder(config).read_checkpoint(quietly=True)
        click.get_current_context().with_resource(as_settings_show(config, saved))
        flags = system_of(saved, flags) | {name: value for name, value in flags.items() if value is not None}
    recipe, options = split_options(flags, None if "run" in learning else config)
    settings, plain = Settings.of(options), dataclasses.replace(recipe, descriptors=None, cv_output=None)
    (potential, given, _), positions = plain.build()
    learning |= {"descriptors": recipe.inputs(Vocabulary.of(potential, positions)), "progress": True}
    in_rounds = ("beta", "temperature", "seed", *ROUND_SETTINGS)
    learning |= {name: getattr(settings, name) for name in in_rounds}
    if others := [f"--{name.replace('_', '-')}" for name in options if name not in in_rounds]:
        logging.getLogger("torchsamp").info(f"for the last run only, and not for the rounds: {', '.join(others)}")
    with contextlib.nullcontext(out) if out else next_free_folder() as folder:
        for name in CV_FILES:
            refuse_existing(folder / name, False)
        RunFolder(folder / "final").refuse_if_used()
        found, specs = discover_cv(potential, positions, cv=given, out=folder, **learning), list(plain.cv or ())
        for number, cv in enumerate((found if isinstance(found, list) else [found])[len(specs) :]):
            save_cv(cv, path := folder / CV_FILES[number])
            specs.append(str(path.resolve()))
        sample_into(folder / "final", dataclasses.replace(plain, cv=specs), options, False)
