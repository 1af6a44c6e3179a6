"""The one-dimensional grids of PLUMED and Colvars."""

import math
import re

from torchsamp.formats.cells import Row, Table, to_columns, to_float
from torchsamp.formats.text import Line, quote

_PLUMED_FIELDS = re.compile(r"\s*#!\s*fields\s", re.IGNORECASE)
_COLVARS_DIMENSION = re.compile(r"\s*#\s*(\d{1,3})\s*")
_MULTIPLE_OF_PI = re.compile(r"([+-]?)(?:([\d.]+)\*?)?pi(?:/([\d.]+))?")
_FLAGS = {"true": True, "false": False}


def read_plumed(lines: list[Line]) -> Table | None:
    """A PLUMED grid, or None if the file has no ``#! FIELDS`` line."""
    start = next((index for index, line in enumerate(lines) if _PLUMED_FIELDS.match(line.text)), None)
    if start is None:
        return None
    header = lines[start]
    fields = _words(header)[1:]
    settings = {}
    for line in lines:
        words = _words(line) if line.text.lstrip().startswith("#!") else []
        if len(words) == 3 and words[0] == "set":
            settings[words[1]] = line._replace(text=words[2])
    variables = [field for field in fields if f"nbins_{field}" in settings]
    if len(variables) > 1:
        raise header.error(
            f"this is a {len(variables)}-D PLUMED grid, over {' and '.join(variables)}, and the table must "
            "be 1-D. Integrate the other variables out, as plumed sum_hills --idw does."
        )
    if len(fields) < 2 or variables != fields[:1]:
        raise header.error(
            "this PLUMED file is not a grid: it lacks a value column or the line '#! SET nbins_...'. "
            "Give the output of sum_hills or DUMPGRID, not a COLVAR or HILLS file."
        )
    variable, value = fields[:2]
    if value.endswith(".bias"):
        raise header.error(
            f"the column {value} is a bias, which differs from the free energy in sign and scale. "
            "Give the output of sum_hills or CONVERT_TO_FES."
        )

    def setting(name: str) -> Line:
        if f"{name}_{variable}" not in settings:
            raise header.error(f"the header lacks '#! SET {name}_{variable}'. Restore that line.")
        return settings[f"{name}_{variable}"]

    flag = setting("periodic")
    if flag.text not in _FLAGS:
        raise flag.error(f"periodic_{variable} is {quote(flag.text)}. Write true or false.")
    period = _header_number(setting("max")) - _header_number(setting("min")) if _FLAGS[flag.text] else None
    places = {"z": 0, "free_energy": 1}
    for name in (f"der_{variable}", f"d{value}_{variable}"):
        if name in fields:
            places["mean_force"] = fields.index(name)
    rows = _rows(lines[start:], len(fields))
    # sum_hills counts points and DUMPGRID counts intervals.
    bins = _header_number(setting("nbins"))
    if len(rows) not in (bins, bins + 1):
        raise _wrong_length(setting("nbins"), bins, len(rows))
    return Table(to_columns(rows, places), [row.line for row in rows], period)


def read_colvars(lines: list[Line]) -> Table | None:
    """A Colvars grid, or None if the file has no ``# N`` line followed by an axis."""
    for start in range(len(lines) - 1):
        dimension = _COLVARS_DIMENSION.fullmatch(lines[start].text)
        axis = lines[start + 1]
        if dimension and axis.text.lstrip().startswith("#") and len(_words(axis)) == 4:
            break
    else:
        return None
    assert dimension
    if int(dimension[1]) != 1:
        raise lines[start].error(
            f"this is a {dimension[1]}-D Colvars grid, and the table must be 1-D. Integrate the other variables out."
        )
    _, width, points, periodic = (_header_number(axis._replace(text=word)) for word in _words(axis))
    if periodic not in (0, 1):
        raise axis.error(f"the periodic flag is {periodic:g}. Write 0 or 1.")
    column = _colvars_column(lines[start])
    rows = _rows(lines[start:], 2)
    if len(rows) != points:
        raise _wrong_length(axis, points, len(rows))
    columns = to_columns(rows, {"z": 0, column: 1})
    return Table(columns, [row.line for row in rows], width * points if periodic else None)


def _colvars_column(header: Line) -> str:
    """Colvars gives all its grids the same header, so only the file's name tells what one holds."""
    for suffix in reversed(header.path.name.lower().split(".")[1:]):
        if suffix in ("pmf", "grad"):
            return "free_energy" if suffix == "pmf" else "mean_force"
        if suffix in ("count", "zcount"):
            raise header.error("this Colvars grid holds sample counts. Give the .pmf or .grad beside it.")
    raise header.error(
        "a Colvars header does not say what the grid holds. "
        "End the file's name in .pmf for a free energy, or in .grad for its gradient."
    )


def _words(line: Line) -> list[str]:
    return line.text.lower().lstrip().lstrip("#!").split()


def _header_number(word: Line) -> float:
    """A number, or a multiple of π as PLUMED spells it."""
    text = word.text.replace(",", ".").replace("−", "-")
    value = to_float(text)
    if match := _MULTIPLE_OF_PI.fullmatch(text):
        factor, divisor = to_float(match[1] + (match[2] or "1")), to_float(match[3] or "1")
        value = factor * math.pi / divisor if factor and divisor else None
    if value is None or not math.isfinite(value):
        raise word.error(f"{quote(word.text)} is not a finite number. Correct the header.")
    return value


def _rows(lines: list[Line], width: int) -> list[Row]:
    rows = [Row(line, cells) for line in lines if (cells := line.text.partition("#")[0].split())]
    for line, cells in rows:
        if len(cells) != width:
            raise line.error(f"the grid has {width} columns and this row {len(cells)}. Complete or remove the row.")
    return rows


def _wrong_length(header: Line, declared: float, found: int) -> Exception:
    return header.error(
        f"the header declares {declared:g} points and the file has {found}. "
        "It is cut short or holds several grids: give one whole grid."
    )
