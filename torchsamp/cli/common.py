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
from torchsamp.records.settings import Masses, Settings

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
            elif kind is Masses:
                form = {"type": str}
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
    if stderr is None:  # withheld, so the mean must not look exact
        return f"{mean:.4g} ± ?"
    if not stderr:
        return f"{mean:.6g}"
    digits = max(0, 1 - math.floor(math.log10(stderr)))
    return f"{mean:.{digits}f} ± {stderr:.{digits}f}"


def print_summary(summary: dict[str, Any], folder: RunFolder) -> None:
    def shown(value: float | None, form: str) -> str:
        return "n/a" if value is None else format(value, form)

    time, units = summary["transition_time"], summary.get("units") or {}
    rows = {_with_unit(name, _unit_of(name, units)): entry for name, entry in summary["observables"].items()}
    width = max(14, *(len(name) + 1 for name in rows))
    click.echo(f"\n{'':{width}}{'mean ± error':>22}{'ESS':>12}{'R-hat':>8}")
    for name, entry in rows.items():
        mean = with_error(entry["mean"], entry["stderr"])
        click.echo(f"{name:{width}}{mean:>22}{shown(entry['ess'], ',.0f'):>12}{shown(entry['rhat'], '.3f'):>8}")
    if wells := summary.get("wells"):
        places = [", ".join(f"{z:.3g}" for z in well["place"]) for well in wells]
        title = _with_unit("well at", ", ".join(dict.fromkeys(filter(None, units.get("cv", ())))))
        width = max(width, *(len(text) + 1 for text in (title, *places)))
        click.echo(f"\n{title:{width}}{'probability':>22}")
        for place, well in zip(places, wells, strict=True):
            click.echo(f"{place:{width}}{with_error(well['probability'], well['stderr']):>22}")
    click.echo(f"\ntransition time   {with_error(time['mean'], time['stderr'])} steps")
    click.echo(f"effective sample  {shown(summary['steps_per_effective_sample'], ',.0f')} steps")
    click.echo(f"acceptance        {shown(summary['acceptance'], '.3f')}")
    click.echo(
        f"speed             {shown(summary['replica_steps_per_second'], ',.0f')} replica-steps/s ({summary['path']})"
    )
    click.echo("tuning            " + ", ".join(f"{name} {value:.3g}" for name, value in summary["tuning"].items()))
    for kind in ("note", "warning"):
        for message in summary.get(f"{kind}s", ()):
            click.echo(f"{kind}: {message}")
    click.echo("\nTensorBoard does not reload by itself until you tick Reload data under its gear icon.")
    click.echo(f"To see the run: {folder.command('tensorboard', '--logdir')}")


def _unit_of(observable: str, units: dict[str, Any]) -> str | None:
    known = dict(zip(("cv", "cv2", "cv3"), units.get("cv", ()), strict=False))
    return (known | {"potential": units.get("energy")}).get(observable)


def _with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name
