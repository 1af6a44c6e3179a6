"""The command that asks a finished run."""

import csv
import io
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from torchsamp.cli.common import PATH, echo_tables
from torchsamp.errors import InputError
from torchsamp.formats.atomic import write_atomically
from torchsamp.formats.runs.folder import RunFolder, plain_name
from torchsamp.formats.tables.profiles import as_text, write_profile
from torchsamp.records.settings import Kelvin
from torchsamp.report.figures import save_panels
from torchsamp.report.melting import Melting
from torchsamp.report.result import load
from torchsamp.report.reweighting import Average
from torchsamp.report.text import tables, with_unit

FIRST_FOLD = "fold"


@click.command()
@click.argument("folder", type=PATH)
@click.option("--average", multiple=True, metavar="CV", help="A CV to average, or a region for its probability.")
@click.option("--delta-f", multiple=True, metavar="REGION", help="Its free energy, as in '0 < phi:2 < 2.2'.")
@click.option("--reference", metavar="REGION", help="What each --delta-f is measured from. [default: all the rest]")
@click.option("--free-energy", multiple=True, metavar="CV", help="F along it, or over two as in 'phi:2 vs psi:2'.")
@click.option("--pose", multiple=True, type=PATH, help="Structures, each for the ΔF of the conformer that it is in.")
@click.option(
    "--melting",
    is_flag=False,
    flag_value=FIRST_FOLD,
    metavar="[REGION|NUMBER]",
    help="The folding free energy and the melting curve, of this region or state. [default: the most probable fold]",
)
@click.option("--bins", type=int, help="Along each coordinate of F. [default: 72; 36 for two]")
@click.option("--temperature", type=Kelvin.of, metavar="KELVIN", help="Reweight to it. [default: the run's]")
@click.option("--out", type=PATH, help="Where to write the tables and figures. [default: FOLDER/analysis]")
def analyze(
    folder: Path, out: Path | None, temperature: Any, reference: str | None, bins: int | None, **asked: Any
) -> None:
    """Ask the run in FOLDER. Each question may be repeated. With none, the run's own tables are shown."""
    if reference and not asked["delta_f"]:
        raise InputError("--reference is what a --delta-f is measured from. Give that too.")
    result = load(folder, samples=False)
    if not any(asked.values()):
        if temperature is not None or not result.summary:
            raise InputError(
                "there is nothing to show. Ask a finished run with --average, --delta-f, --free-energy or --pose."
            )
        echo_tables(tables(result.summary))
        if result.summary.get("folding") and len(result.summary["conformers"] or ()) > 1:
            click.echo()
            _echo_melting(result.melting(), result.summary["units"].get("energy"))
        return
    if (folded := asked["melting"]) and temperature is not None:
        raise InputError("a melting curve has every temperature that the run covers. Leave out --temperature.")
    result = result if result.frames else load(folder)
    unit, out = (result.summary.get("units") or {}).get("energy"), out or folder / "analysis"
    answers = [(f"mean of {text}", result.average(text, temperature)) for text in asked["average"]]
    answers += [
        (
            with_unit(f"ΔF of {text}" + f" above {reference}" * bool(reference), unit),
            result.delta_f(text, reference, temperature),
        )
        for text in asked["delta_f"]
    ]
    if asked["pose"] and temperature is not None:
        raise InputError("a pose's strain is that at the run's temperature. Leave out --temperature.")
    for name, conformer, delta_f in (strain for file in asked["pose"] for strain in result.strain(file)):
        row = f"conformer {conformer}" if conformer else "too rare for the table"
        answers.append((with_unit(f"ΔF of pose {name}, {row}", unit), delta_f))
    profiles = {text: result.free_energy(text.split(" vs "), bins, temperature) for text in asked["free_energy"]}
    melting = folded and result.melting(None if folded == FIRST_FOLD else int(folded) if folded.isdecimal() else folded)
    suffix = "" if temperature is None else f"_{temperature:g}K"
    with RunFolder(folder).adding(out) as staging:
        if answers:
            echo_tables([[["", "value ± error"], *([question, repr(answer)] for question, answer in answers)]])
            rows = ([as_text(text), *_cells(answer)] for text, answer in answers)
            _write_table(staging / f"answers{suffix}.csv", ["question", "mean", "stderr"], rows)
        if melting:
            _echo_melting(melting, unit)
            _write_melting(staging, melting)
        for number, (text, profile) in enumerate(profiles.items(), 1):
            stem = f"free_energy_{number}_{plain_name(text)}{suffix}"
            write_profile(staging / f"{stem}.csv", profile)
            profile.plot(staging / f"{stem}.png")
    click.echo(f"wrote {click.format_filename(out)}")


def _echo_melting(melting: Melting, unit: str | None) -> None:
    click.echo(f"Folded means {melting.state}.")
    echo_tables([melting.table(unit)])
    if melting.midpoint:
        click.echo(f"It melts at about {melting.midpoint:.0f} K.")


def _write_melting(folder: Path, melting: Melting) -> None:
    rows = ([kelvin, *_cells(share), *_cells(energy)] for kelvin, share, energy in zip(*melting[1:], strict=True))
    _write_table(folder / "melting.csv", ["temperature", "probability", "stderr", "delta_f", "delta_f_stderr"], rows)
    save_panels(folder / "melting.png", [melting.chart()], 1)


def _cells(answer: Average) -> list[float | str]:
    return [answer.mean, answer.stderr if answer.stderr < math.inf else ""]


def _write_table(path: Path, headings: list[str], rows: Iterable[list[Any]]) -> None:
    writer = csv.writer(table := io.StringIO(), lineterminator="\n")
    writer.writerows([[*headings, "format_version"], *([*row, 1] for row in rows)])
    write_atomically(path, table.getvalue())
