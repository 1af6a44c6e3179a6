"""Free-energy tables: reading any known layout into a ``Profile``, and writing our CSV."""

import csv
import io
import math
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchsamp.errors import InputError
from torchsamp.formats.atomic import write_atomically
from torchsamp.formats.cells import Table, numbered
from torchsamp.formats.delimited import FORMAT_VERSION, read_delimited
from torchsamp.formats.grids import read_colvars, read_plumed
from torchsamp.formats.text import MIB, Line, read_text, split_lines
from torchsamp.records.profile import COLUMNS, PER_CV, Array, Profile

MAX_TABLE_BYTES = 64 * MIB
MAX_TABLE_LINES = 200_000
MAX_LINE_LENGTH = 10_000

_ENERGIES = ("free_energy", "mean_force", "drift", "free_energy_stderr")


def read_profile(path: Path | str, *, energy_unit: float = 1.0) -> Profile:
    """Read our CSV, a PLUMED grid, or a Colvars ``.pmf`` or ``.grad``.

    Args:
        energy_unit: the file's unit of energy in the potential's units. It multiplies F, F′, b and the
            standard error of F.

    F is not shifted. A table with F′ alone is integrated to an F whose minimum is zero.
    """
    path = Path(path)
    if not 0 < energy_unit < math.inf:
        raise InputError(f"the energy unit is {energy_unit}. Give a positive number, such as 4.184.")
    lines = _read_lines(path)
    table = read_plumed(lines) or read_colvars(lines) or read_delimited(lines)
    # Overflow leaves infinities, which are refused by name.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        _check_values(table)
        columns = _ascending(path, table)
        if np.isnan(columns["free_energy"]).all():
            columns["free_energy"] = _integrate(columns["z"], columns["mean_force"], table.period)
        for name in _ENERGIES:
            columns[name] = columns[name] * energy_unit
            if np.isinf(columns[name]).any():
                raise InputError(f"{path}: {name} overflows. Check its values and the energy unit.")
    count = np.nan_to_num(columns.pop("count")).astype(np.int64)
    return Profile(**columns, count=count, period=table.period)


def write_profile(path: Path | str, profile: Profile) -> None:
    """Write our CSV: a plain header, then numbers that read back exactly, with the last CV running fastest."""
    count = len(profile.axes)
    each = {"z": list(np.meshgrid(*profile.axes, indexing="ij"))}
    each |= {name: list(getattr(profile, name).reshape(-1, count).T) for name in PER_CV}
    columns: dict[str, Iterable[object]] = {}
    for name in COLUMNS:
        names, values = (numbered(name, count), each[name]) if name in each else ([name], [getattr(profile, name)])
        columns |= {name: column.ravel().tolist() for name, column in zip(names, values, strict=True)}
    periods = [math.nan if period is None else period for period in profile.periods]
    constants: dict[str, object] = dict(zip(numbered("period", count), periods, strict=True))
    units = zip(["energy_unit", *numbered("z_unit", count)], [profile.unit, *profile.z_units], strict=True)
    texts = {name: _as_text(unit) for name, unit in units if unit}
    # A table that version 1 can hold keeps that version, so that older readers take it.
    constants |= {"format_version": FORMAT_VERSION if texts or count > 1 else 1} | texts
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*columns, *constants])
    writer.writerows((*row, *constants.values()) for row in zip(*columns.values(), strict=True))
    write_atomically(Path(path), text.getvalue())


def _as_text(unit: str) -> str:
    """On one line, and marked as text where a spreadsheet would see a formula."""
    unit = " ".join(unit.split())
    return "'" + unit if unit.startswith(("=", "+", "-", "@")) else unit


def _read_lines(path: Path) -> list[Line]:
    lines = list(islice(split_lines(path, read_text(path, MAX_TABLE_BYTES).rstrip("\n")), MAX_TABLE_LINES + 1))
    if len(lines) > MAX_TABLE_LINES:
        raise lines[-1].error(f"a table may have {MAX_TABLE_LINES:,} lines at most. Use a coarser 1-D grid.")
    for line in lines:
        if len(line.text) > MAX_LINE_LENGTH:
            raise line.error(
                f"a line may have {MAX_LINE_LENGTH:,} characters at most. Give each value of z its own row."
            )
    lines = [line for line in lines if line.text.strip()]
    if not lines:
        raise InputError(f"{path} is empty. Give a table of z and the free energy.")
    return lines


def _check_values(table: Table) -> None:
    def refuse(name: str, wrong: NDArray[np.bool_], expected: str) -> None:
        if wrong.any():
            index = wrong.argmax()
            raise table.lines[index].error(f"{name} is {table.columns[name][index]:g}. Give {expected}.")

    for name, values in table.columns.items():
        if name == "z":
            refuse(name, ~np.isfinite(values), "a finite value, or remove the row")
        elif name == "count":
            refuse(name, (values < 0) | (values >= 2.0**63) | (values % 1 > 0), "a whole number of samples")
        elif name in ("sigma2", "free_energy_stderr", "probability"):
            refuse(name, values < 0, "a value that is not negative, or nan")


def _ascending(path: Path, table: Table) -> dict[str, Array]:
    """Every column in the order of z, with NaN for all that is not known."""
    order = np.argsort(table.columns["z"], kind="stable")
    z = table.columns["z"][order]
    if len(z) < 2 or np.isinf(z[-1] - z[0]):
        raise InputError(f"{path}: z spans no finite range. Give at least two rows.")
    steps = np.diff(z)
    if not steps.all():
        index = steps.argmin()
        first, second = (table.lines[row] for row in order[index : index + 2])
        raise second.error(
            f"z = {z[index]:g} already stands on line {first.number}. "
            "The table must be 1-D, not 2-D, with one row for each z."
        )
    if table.period is not None:
        # Coordinates are rounded in print, so the closing point is recognised within a part of a step.
        excess = z[-1] - z[0] - table.period
        if not math.isfinite(excess) or excess > 0.1 * steps.min():
            raise table.lines[order[-1]].error(
                f"z spans {z[-1] - z[0]:g} and the period is {table.period:g}. Give one period at most."
            )
        if excess > -0.1 * steps.min():
            order = order[:-1]
    columns = {name: np.full(len(order), np.nan) for name in COLUMNS}
    for name, values in table.columns.items():
        columns[name] = np.where(np.isfinite(values), values, np.nan)[order]
    source = "mean_force" if np.isnan(columns["free_energy"]).all() else "free_energy"
    if np.isfinite(columns[source]).sum() < 2:
        raise InputError(f"{path}: fewer than two rows have a finite free energy or mean force. Give a fuller table.")
    return columns


def _integrate(z: Array, mean_force: Array, period: float | None) -> Array:
    """The trapezoidal integral through the known points, NaN at the others."""
    known = np.isfinite(mean_force)
    z, force = z[known], mean_force[known]
    integral = np.append(0.0, np.cumsum(np.diff(z) * (force[1:] + force[:-1]) / 2))
    if period is not None and known.all():
        # Noise leaves a net force around the circle, and F closes only without it.
        turn = integral[-1] + (z[0] + period - z[-1]) * (force[0] + force[-1]) / 2
        integral -= turn * (z - z[0]) / period
    free_energy = np.full(len(known), np.nan)
    free_energy[known] = integral - integral.min() if np.isfinite(integral).all() else np.inf
    return free_energy
