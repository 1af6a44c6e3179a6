"""The commands that read finished runs."""

from pathlib import Path

import click

from torchsamp.cli.common import PATH
from torchsamp.formats import export as writers
from torchsamp.formats.run_folder import CHECKPOINTS, RunFolder
from torchsamp.formats.tables import read_profile
from torchsamp.records.profile import Profile
from torchsamp.report.figures import save_overview
from torchsamp.report.result import Result, load


@click.command()
@click.argument("sources", nargs=-1, required=True, type=PATH)
@click.option("--out", type=PATH, help="The picture. [default: plot.png in a single run's folder, or else here]")
@click.option("--energy-unit", default=1.0, help="The tables' unit of energy.")
def plot(sources: tuple[Path, ...], out: Path | None, energy_unit: float) -> None:
    """Draw run folders and free-energy tables, together."""

    def read(source: Path) -> Result | Profile:
        if not source.is_dir():
            return read_profile(source, energy_unit=energy_unit)
        table_only = (source / "free_energy.csv").exists() and not any((source / x).exists() for x in CHECKPOINTS)
        return read_profile(source / "free_energy.csv") if table_only else load(source, samples=False)

    runs = {click.format_filename(source): read(source) for source in sources}
    out = out or (sources[0] if len(sources) == 1 and sources[0].is_dir() else Path()) / "plot.png"
    save_overview(out, runs)
    click.echo(f"wrote {click.format_filename(out)}")


@click.command()
@click.argument("folder", type=PATH)
@click.option("--out", type=PATH, help="Where to write. [default: FOLDER/export]")
def export(folder: Path, out: Path | None) -> None:
    """Write a run's F for PLUMED and Colvars, its traces as COLVAR, and its samples as .npz and XYZ."""
    result, out = load(folder), out or folder / "export"
    out.mkdir(parents=True, exist_ok=True)
    writers.write_plumed_grid(out / "fes.dat", result.profile)
    writers.write_colvars_pmf(out / "free_energy.pmf", result.profile)
    step = result.traces.step - result.summary.get("warmup", result.traces.step[-1:].sum())
    for replica, (cv, log_weight) in enumerate(zip(result.traces.cv.T, result.traces.log_weight.T, strict=True)):
        writers.write_colvar(out / f"COLVAR.{replica}", step[step > 0], cv[step > 0], log_weight[step > 0])
    if result.samples is None:
        click.echo("The run kept no samples. To export them, run it with --keep-every.")
    else:
        writers.write_npz(out / "samples.npz", result.samples)
        writers.write_extxyz(out / "samples.extxyz", result.samples, box=RunFolder(folder).read_checkpoint(True)["box"])
    click.echo(f"wrote {click.format_filename(out)}")
