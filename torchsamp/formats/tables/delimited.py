"""Tables with a header row: our CSV, as written or as a spreadsheet saves it."""

import csv
import re
from typing import NamedTuple

import numpy as np

from torchsamp.formats.tables.cells import Row, Table, is_number, numbered, to_columns, to_float
from torchsamp.formats.tables.meaning import UNUSABLE, cv_unit_in, energy_unit_in, heading
from torchsamp.formats.text import Line, quote
from torchsamp.records.profile import MAX_GRID_CVS, Array

FORMAT_VERSION = 2
DELIMITERS = (";", ",", "\t", "|", " ")
STARTS_WITH_NUMBER = re.compile(r"""[\s"',;|]*[-+−]?\.?\d""")
# A spreadsheet's #DIV/0! or #N/A opens a damaged row, not a comment.
COMMENT = re.compile(r"""[\s"]*(```|%|#(?![A-Z/0]+[!?]|N/[AV]))""")

_HEADER_WITHIN = 200
#: F is one of these or follows from it.
_SOURCES = {"free_energy", "mean_force", "mean_force_1", "probability", "count"}


class _Header(NamedTuple):
    place: int
    delimiter: str
    cells: list[str]
    names: list[str]


def read_delimited(lines: list[Line]) -> Table | None:
    """The table, or None if no row names its columns."""
    if not (found := _find_header(lines)):
        return None
    start, delimiter, cells, names = found
    header = lines[start]
    if start and are_numbers(split(lines[start - 1], lines[start - 1].text, delimiter)):
        raise header.error("rows of numbers stand above this header. Give one table, with its header first.")
    rows, units = _rows(lines[start:], delimiter, len(names))
    if "format_version" in names:
        _check_version(rows[0], names.index("format_version"))
    places = _places(header, cells, names)
    count = sum(name in places for name in ("z", *numbered("z", MAX_GRID_CVS)))

    def unit(column: str, name: str) -> str | None:
        """From a column of its own, or else from the heading or the row below it."""
        if column in names:
            return rows[0].cells[names.index(column)] or None
        words = " ".join(row[places[name]] for row in (cells, units) if places.get(name, len(row)) < len(row))
        return (energy_unit_in if column == "energy_unit" else cv_unit_in)(words)

    z_units = tuple(map(unit, numbered("z_unit", count), numbered("z", count)))
    columns = to_columns(rows, places, semicolons=delimiter == ";")
    for name in columns.keys() & {"free_energy", "mean_force"}:
        columns[name] *= heading(cells[places[name]])[1]
    row_lines = [row.line for row in rows]
    periods = (_period(columns.pop(name), row_lines) if name in columns else None for name in numbered("period", count))
    return Table(columns, row_lines, tuple(periods), unit("energy_unit", "free_energy"), z_units)


def split(line: Line, text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in text.split()]
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise line.error(f"cannot split the row: {error}. Save the table again as CSV.") from error
    # Only an apostrophe that opens a cell is a quotation mark: the one in F' is a prime.
    return [cell[1:].removesuffix("'") if cell.startswith("'") else cell for cell in map(str.strip, cells)]


def are_numbers(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and all(map(is_number, filled))


def _find_header(lines: list[Line]) -> _Header | None:
    """What stands above the header is a title."""
    top = lines[:_HEADER_WITHIN]
    candidates = []
    for place, line in enumerate(top):
        if are_numbers(re.split(r"[\s,;|]+", line.text)):
            continue
        text = line.text.lstrip(" #%")
        below = next((row for row in top[place + 1 :] if STARTS_WITH_NUMBER.match(row.text)), None)
        readings = [(delimiter, split(line, text, delimiter)) for delimiter in DELIMITERS]
        # Between columns set apart by spaces, a heading may have its unit, or several words.
        readings += [(" ", re.split(gap, text.strip())) for gap in (r"\s+(?![\s(\[])(?![^(]*\))", r"\s{2,}|\t")]
        for delimiter, cells in readings:
            while cells and not cells[-1]:
                cells.pop()
            names = [heading(cell[:100])[0] for cell in cells]
            # A title or a comment may mention the columns too, but is not as wide as the numbers below.
            row = split(below, below.text, delimiter) if below else []
            fits = len(row) >= len(names) and not any(row[len(names) :])
            has_z, known = bool({"z", "z_1"} & set(names)), len(set(names) - {""})
            has_values = bool(set(names[1:]) & {*_SOURCES, *UNUSABLE}) and names[0] not in _SOURCES
            if len(names) > 1 and (has_z or has_values) and (fits or (has_z and delimiter != " ")):
                candidates.append(((known > 1, fits, known), _Header(place, delimiter, cells, names)))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else None


def _rows(lines: list[Line], delimiter: str, width: int) -> tuple[list[Row], list[str]]:
    """The rows below the header, which comes first, and the row of units if there is one."""
    header, rows, units = lines[0], [], []
    for line in lines[1:]:
        if COMMENT.match(line.text) or line.text == header.text:
            continue
        cells = split(line, line.text, delimiter)
        if line is lines[1] and not any(map(STARTS_WITH_NUMBER.match, cells)):
            units = cells
        elif any(cells):
            if len(cells) < width or any(cells[width:]):
                raise line.error(
                    f"the header has {width} columns and this row {len(cells)}. Complete or remove the row. "
                    "Numbers with a decimal comma need semicolons between the columns."
                )
            rows.append(Row(line, cells))
    if not rows:
        raise header.error("no rows follow the header. Add at least two.")
    return rows, units


def _places(header: Line, cells: list[str], names: list[str]) -> dict[str, int]:
    """Where each column of numbers stands."""
    first = next((place for place, name in enumerate(names) if name in _SOURCES), None)
    unusable = next((name for name in ("force", "bias") if name in names), None)
    if unusable and not {"free_energy", "mean_force", "mean_force_1"} & set(names):
        raise header.error(f"this table holds {UNUSABLE[unusable]}.")
    if first is None:
        raise header.error(
            f"the header {quote(header.text)} names neither free_energy nor mean_force. Rename a column."
        )
    if names[0] == "time" and not {"z", "free_energy"} <= set(names):
        raise header.error(f"this table holds {UNUSABLE['time']}.")
    names = list(names)
    if not {"z", "z_1"} & set(names):  # the CVs go by names of their own, and stand before the values
        if first > MAX_GRID_CVS or any(names[:first]):
            raise header.error("no column is named z. Name the CV's column z, or those of several z_1, z_2.")
        names[:first] = numbered("z", first)
    if "z_2" not in names:
        names = [name.removesuffix("_1") for name in names]
    # An error that does not name F belongs to the column before it.
    for place, name in enumerate(names[1:], 1):
        if name == "free_energy_stderr" and names[place - 1] in ("mean_force", "probability", "z", *UNUSABLE):
            source = names[place - 1] == "probability" and not {"free_energy", "mean_force"} & set(names)
            names[place] = name if source or "free" in cells[place].lower() else ""
    ignored = ("", "format_version", "energy_unit", *UNUSABLE)
    places = {name: place for place, name in enumerate(names) if name not in ignored and "z_unit" not in name}
    for name in places:
        if names.count(name) > 1:
            raise header.error(f"two columns hold {name}. Remove one.")
    axes = sorted(name for name in places if re.fullmatch(r"z(_\d)?", name))
    if axes != numbered("z", min(len(axes), MAX_GRID_CVS)):
        raise header.error(f"the CVs' columns are {', '.join(axes)}. Name them z, or z_1 up to z_{MAX_GRID_CVS}.")
    return places


def _check_version(row: Row, place: int) -> None:
    cell = row.cells[place]
    version = to_float(cell.replace(",", ".") or "1")
    if version is not None and version > FORMAT_VERSION:
        raise row.line.error(
            f"the table has format version {cell}, and this torchsamp reads up to {FORMAT_VERSION}. Upgrade torchsamp."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise row.line.error(f"{quote(cell)} is not a format version. Write {FORMAT_VERSION}.")


def _period(column: Array, lines: list[Line]) -> float | None:
    given = np.flatnonzero(~np.isnan(column))
    for index in given:
        if column[index] != column[given[0]] or not 0 < column[index] < np.inf:
            raise lines[index].error(
                f"the period is {column[index]:g}. Give one positive period for all rows, or nan for none."
            )
    return float(column[given[0]]) if len(given) else None
