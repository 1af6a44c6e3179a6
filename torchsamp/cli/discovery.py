"""The command that learns a CV from the potential alone."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from torchsamp.cli.common import PATH, options_of, split_options
from torchsamp.cli.networks import refuse_existing, training_options
from torchsamp.cli.recipe import Recipe
from torchsamp.cli.runs import sample_into
from torchsamp.formats.cv_file import save_cv
from torchsamp.records.settings import Settings
from torchsamp.workflows.discovery import discover_cv


@click.command()
@click.argument("config", required=False, type=PATH)
@click.option("--out", type=PATH, required=True, help="The folder for the rounds, cv.pt and the last run.")
@click.option("--rounds", default=2, show_default=True, help="Of sampling and training.")
@click.option("--lag", default=40, show_default=True, help="The time lag, in steps.")
@click.option("--heat", default=2.0, show_default=True, help="The first round's temperature, over the true one.")
@training_options
@options_of(Recipe, set(Recipe.names()) - {"cv", "cv_output"})
@options_of(Settings)
def discover(config: Path | None, out: Path, **flags: Any) -> None:
    """Learn a CV from the potential alone, then sample with it."""
    learning = {name: flags.pop(name) for name in ("rounds", "lag", "heat", "hidden", "linearity", "epochs")}
    recipe, options = split_options(flags, config)
    settings, plain = (
        Settings.of(options),
        dataclasses.replace(recipe, descriptors=None, cv=None, cv_output=None),
    )
    refuse_existing(out / "cv.pt", False)
    (potential, _, _), positions = plain.build()
    inputs = recipe.inputs(potential, tuple(positions.shape[1:]))
    cv = discover_cv(
        potential,
        positions,
        descriptors=inputs,
        beta=settings.beta,
        seed=settings.seed,
        out=out,
        progress=True,
        **learning,
    )
    save_cv(cv, out / "cv.pt")
    sample_into(out / "final", dataclasses.replace(plain, cv=str((out / "cv.pt").resolve())), options, False)
