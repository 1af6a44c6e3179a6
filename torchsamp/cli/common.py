"""What the commands share: options made from dataclasses, the settings file, and printing."""

import dataclasses
import math
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import click

from torchsamp.cli.recipe import Recipe, anchored
from torchsamp.formats.config import read_config
from torchsamp.formats.run_folder import RunFolder
from torchsamp.records.settings import Settings

Decorator = Callable[[Any], Any]
PATH = click.Path(path_type=Path)


def options_of(cls: Any, only: Collection[str] | None = None) -> Decorator:
    """A flag for each field. One that is not given is None, so that a settings file can fill it."""

    def decorate(command: Any) -> Any:
        for field in reversed(dataclasses.fields(cls)):
            if only is not None and field.name not in only:
                continue
            kind, text, flag = field.metadata["kind"], field.metadata["help"], field.name.replace("_", "-")
            if field.default not in (None, False) and only is None:
                text += f" [default: {field.default}]"
            form: dict[str, Any] = {"type": kind}
            if isinstance(kind, list):
                form = {"type": click.Choice(kind, case_sensitive=False)}
            elif kind is bool:
                flag, form = f"{flag}/--no-{flag}", {}
            elif kind is tuple:
                form = {"type": (float, float), "metavar": "LOW HIGH"}
            elif kind is list:
                form = {"multiple": True, "callback": lambda _, __, values: list(values) or None}
            command = click.option(f"--{flag}", field.name, default=None, help=text, **form)(command)
        return command

    return decorate


def split_options(flags: dict[str, Any], config: Path | None = None) -> tuple[Recipe, dict[str, Any]]:
    """The recipe and the other options, from the flags over the file."""
    given = anchored(read_config(config, Recipe.names() + Settings.names()), config.parent) if config else {}
    given |= anchored({name: value for name, value in flags.items() if value is not None}, Path())
    return Recipe(**{name: given.pop(name) for name in Recipe.names() if name in given}), given


def with_error(mean: float | None, stderr: float | None) -> str:
    """As many digits as the error leaves meaningful."""
    if mean is None:
        return "n/a"
    if not stderr:
        return f"{mean:.6g}"
    digits = max(0, 1 - math.floor(math.log10(stderr)))
    return f"{mean:.{digits}f} ± {stderr:.{digits}f}"


def print_summary(summary: dict[str, Any], folder: RunFolder) -> None:
    def shown(value: float | None, form: str) -> str:
        return "n/a" if value is None else format(value, form)

    time = summary["transition_time"]
    click.echo(f"\n{'':14}{'mean ± error':>22}{'ESS':>12}{'R-hat':>8}")
    for name, entry in summary["observables"].items():
        mean = with_error(entry["mean"], entry["stderr"])
        click.echo(f"{name:14}{mean:>22}{shown(entry['ess'], ',.0f'):>12}{shown(entry['rhat'], '.3f'):>8}")
    click.echo(f"\ntransition time   {with_error(time['mean'], time['stderr'])} steps")
    click.echo(f"effective sample  {shown(summary['steps_per_effective_sample'], ',.0f')} steps")
    click.echo(f"acceptance        {shown(summary['acceptance'], '.3f')}")
    click.echo(
        f"speed             {shown(summary['replica_steps_per_second'], ',.0f')} replica-steps/s ({summary['path']})"
    )
    click.echo("tuning            " + ", ".join(f"{name} {value:.3g}" for name, value in summary["tuning"].items()))
    for message in summary["warnings"]:
        click.echo(f"warning: {message}")
    click.echo(f"\nTo see the run: {folder.command('tensorboard', '--logdir')}")
