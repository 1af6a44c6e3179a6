"""The command that goes on with whatever a folder holds."""

from pathlib import Path
from typing import Any

import click

from torchsamp.cli.common import PATH, options_of, print_summary, split_options, trust_option
from torchsamp.cli.discovery import JOB, resume_discovery
from torchsamp.cli.lists import sample_list
from torchsamp.cli.recipe import Recipe, anchored
from torchsamp.cli.runs import carry_on, sample_member
from torchsamp.engine.ranks import leads
from torchsamp.errors import InputError
from torchsamp.formats.runs.folder import RunFolder
from torchsamp.formats.runs.molecule_list import MoleculeList
from torchsamp.records.settings import Settings


@click.command()
@click.argument("folder", type=PATH)
@click.option("--steps", type=int, help="A new total of production steps, to extend the run.")
@trust_option
@options_of(Settings, ("precision",))
@options_of(Recipe, ("observable", "device", "threads"))
def resume(folder: Path, steps: int | None, precision: float | None, **flags: Any) -> None:
    """Continue the run in FOLDER from its last checkpoint, or the list of molecules or the `discover` there.

    It keeps its observables. Give --observable, for all of them, only once after their files have moved.
    """
    given = anchored({name: value for name, value in flags.items() if value is not None}, Path())
    if (place := MoleculeList(folder)).exists():
        if steps or precision:
            raise InputError("a list goes on as it began. Give --steps or --precision to one molecule's folder.")
        return sample_list(place, *split_options(given, folder / "settings.toml"), sample_member)
    if (folder / JOB).exists() and not place.has_checkpoint():
        return resume_discovery(folder, given, (steps, precision))
    summary = carry_on(RunFolder(folder), given, (steps, precision), progress=True)
    return print_summary(summary, place) if leads() else None
