"""Reading the grids of PLUMED and Colvars."""

import itertools
import math
import re

from torchsamp.formats.tables.cells import Row, Table, numbered, to_columns, to_float
from torchsamp.formats.tables.meaning import SLOPE, UNNAMED, UNUSABLE, heading, named_in
from torchsamp.formats.text import Line, quote
from torchsamp.records.profile import MAX_GRID_CVS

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
    count = len(variables)
    if count > MAX_GRID_CVS:
        raise header.error(
            f"this is a {count}-D PLUMED grid, and a table has at most {MAX_GRID_CVS} CVs. "
            "Integrate the other variables out, as plumed sum_hills --idw does."
        )
    if not 0 < count < len(fields) or variables != fields[:count]:
        raise header.error(
            "this PLUMED file is not a grid: it lacks a value column or the line '#! SET nbins_...'. "
            "Give the output of sum_hills or DUMPGRID, not a COLVAR or HILLS file."
        )

    def setting(name: str) -> Line:
        if name not in settings:
            raise header.error(f"the header lacks '#! SET {name}'. Restore that line.")
        return settings[name]

    periods = []
    for variable in variables:
        flag, low, high = (f"{name}_{variable}" for name in ("periodic", "min", "max"))
        if setting(flag).text not in _FLAGS:
            raise setting(flag).error(f"{flag} is {quote(setting(flag).text)}. Write true or false.")
        periodic = _FLAGS[setting(flag).text]
        periods.append(_header_number(setting(high)) - _header_number(setting(low)) if periodic else None)
    rows = _rows(lines[start:], len(fields))
    # sum_hills counts points and DUMPGRID counts intervals.
    bins = [_header_number(setting(f"nbins_{variable}")) for variable in variables]
    if len(rows) not in map(math.prod, itertools.product(*((size, size + 1) for size in bins))):
        raise _wrong_length(setting(f"nbins_{variables[0]}"), math.prod(bins), len(rows))
    total = to_float(settings["normalisation"].text) if "normalisation" in settings else None
    columns = to_columns(rows, _plumed_places(header, fields, count))
    return Table(columns, [row.line for row in rows], tuple(periods), total=total or 1.0)


def _plumed_places(header: Line, fields: list[str], count: int) -> dict[str, int]:
    label = fields[count]
    # A label is the user's own, and only the longer words in it tell anything.
    kind = named_in(label) or {"ff": "free_energy", "hh": "probability"}.get(label.split(".")[0], UNNAMED)
    if label.endswith("bias") or kind in UNUSABLE:
        raise header.error(f"the column {label} is {UNUSABLE.get(kind, UNUSABLE['bias'])}, as from CONVERT_TO_FES.")
    places = {name: place for place, name in enumerate([*numbered("z", count), kind])}
    for prefix in ("der", f"d{label}"):
        slopes = [f"{prefix}_{variable}" for variable in fields[:count]]
        if set(slopes) <= set(fields):
            places |= dict(zip(numbered(SLOPE, count), map(fields.index, slopes), strict=True))
    errors = [place for place in range(count + 1, len(fields)) if heading(fields[place])[0] == "free_energy_stderr"]
    return places | ({"free_energy_stderr": errors[0]} if errors else {})


def read_colvars(lines: list[Line]) -> Table | None:
    """A Colvars grid, or None if the file has no ``# N`` line followed by an axis."""
    for start in range(len(lines) - 1):
        dimension = _COLVARS_DIMENSION.fullmatch(lines[start].text)
        if dimension and _is_axis(lines[start + 1]):
            break
    else:
        return None
    assert dimension
    count = int(dimension[1])
    axes = lines[start + 1 : start + 1 + count]
    if not 1 <= count <= MAX_GRID_CVS:
        raise lines[start].error(
            f"this is a {count}-D Colvars grid, and a table has 1 to {MAX_GRID_CVS} CVs. Integrate the others out."
        )
    if len(axes) < count or not all(map(_is_axis, axes)):
        raise lines[start].error(f"{count} lines '# lower width points periodic' must follow. Restore them.")
    periods, size = [], 1.0
    for axis in axes:
        _, width, points, periodic = (_header_number(axis._replace(text=word)) for word in _words(axis))
        if periodic not in (0, 1):
            raise axis.error(f"the periodic flag is {periodic:g}. Write 0 or 1.")
        periods.append(width * points if periodic else None)
        size *= points
    values = ["free_energy"] if _holds_free_energy(lines[start]) else numbered("mean_force", count)
    rows = _rows(lines[start:], count + len(values))
    if len(rows) != size:
        raise _wrong_length(axes[0], size, len(rows))
    columns = to_columns(rows, {name: place for place, name in enumerate([*numbered("z", count), *values])})
    return Table(columns, [row.line for row in rows], tuple(periods))


def _is_axis(line: Line) -> bool:
    return line.text.lstrip().startswith("#") and len(_words(line)) == 4


def _holds_free_energy(header: Line) -> bool:
    """Or else its gradient. Colvars gives all its grids the same header, so only the file's name tells."""
    suffixes = header.path.name.lower().split(".")[1:]
    for suffix in reversed(suffixes):
        if suffix == "force" or (suffix == "grad" and "ti" in suffixes):
            raise header.error(
                "a grid from Colvars' thermodynamic integration may hold the force on the CV, which has the "
                "opposite sign to F′. Give the .ti.pmf that writeTIPMF makes."
            )
        if suffix in ("pmf", "grad"):
            return suffix == "pmf"
        if suffix in ("count", "zcount"):
            raise header.error("this Colvars grid holds sample counts. Give the .pmf or .grad beside it.")
    raise header.error(
        "a Colvars header does not say whether the grid holds F, its gradient, a force of the opposite sign or a "
        "histogram. End the file's name in .pmf only if it is F, or in .grad only if it is +dF/dz."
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
