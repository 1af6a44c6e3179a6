"""Tables with a header row: our CSV, as written or as a spreadsheet saves it."""

import csv
import re

import numpy as np

from torchsamp.formats.cells import Row, Table, to_columns, to_float
from torchsamp.formats.text import Line, quote
from torchsamp.records.profile import COLUMNS, Array

FORMAT_VERSION = 2
HEADER = (*COLUMNS, "period", "format_version")

_NAMES = {name.replace("_", ""): name for name in HEADER} | {
    "xi": "z",
    "cv": "z",
    "a(xi)": "free_energy",
    "f": "free_energy",
    "fes": "free_energy",
    "pmf": "free_energy",
}
_DELIMITERS = (";", ",", "\t", "|", " ")
_STARTS_WITH_NUMBER = re.compile(r"""[\s"',;|]*[-+−]?\.?\d""")
# A spreadsheet's #DIV/0! or #N/A opens a damaged row, not a comment.
_COMMENT = re.compile(r"""[\s"]*(```|#(?![A-Z/0]+[!?]|N/[AV]))""")
_HEADER_WITHIN = 200


def read_delimited(lines: list[Line]) -> Table:
    start, delimiter, names = _find_header(lines)
    header = lines[start]
    for name in HEADER:
        if names.count(name) > 1:
            raise header.error(f"two columns hold {name}. Remove one.")
    places = {name: names.index(name) for name in HEADER if name in names}
    if start and _is_data(lines[start - 1], delimiter):
        raise header.error("rows of numbers stand above this header. Give one table, with its header first.")
    rows = []
    for line in lines[start + 1 :]:
        cells = _split(line, line.text, delimiter)
        units = line is lines[start + 1] and not any(map(_STARTS_WITH_NUMBER.match, cells))
        if not any(cells) or units or _COMMENT.match(line.text) or line.text == header.text:
            continue
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise line.error(
                f"the header has {len(names)} columns and this row {len(cells)}. Complete or remove the row. "
                "Numbers with a decimal comma need semicolons between the columns."
            )
        rows.append(Row(line, cells))
    if not rows:
        raise header.error("no rows follow the header. Add at least two.")
    if "format_version" in places:
        _check_version(rows[0], places.pop("format_version"))
    if not {"free_energy", "mean_force"} & set(places):
        raise header.error(
            f"the header {quote(header.text)} names neither free_energy nor mean_force. Rename a column."
        )
    columns = to_columns(rows, places, semicolons=delimiter == ";")
    row_lines = [row.line for row in rows]
    period = _period(columns.pop("period"), row_lines) if "period" in columns else None
    return Table(columns, row_lines, period)


def _find_header(lines: list[Line]) -> tuple[int, str, list[str]]:
    """The header's place, delimiter and column names. What stands above it is a title."""
    top = lines[:_HEADER_WITHIN]
    candidates = []
    for index, line in enumerate(top):
        for delimiter in _DELIMITERS:
            cells = _split(line, line.text.lstrip(" #"), delimiter)
            while cells and not cells[-1]:
                cells.pop()
            names = [_column_name(cell) for cell in cells]
            if "z" not in names or len(names) < 2:
                continue
            # A title or a comment may mention the columns too, but is not as wide as the numbers below.
            below = next((row for row in top[index + 1 :] if _STARTS_WITH_NUMBER.match(row.text)), None)
            row = _split(below, below.text, delimiter) if below else []
            fits = len(row) >= len(names) and not any(row[len(names) :])
            known = len(set(names) - {""})
            candidates.append(((known > 1, fits, known), index, delimiter, names))
    if not candidates:
        raise lines[0].error(
            "found no PLUMED or Colvars header, and no row that names the columns. "
            "Put a header such as z,free_energy or z,mean_force above the numbers."
        )
    _, index, delimiter, names = max(candidates, key=lambda candidate: candidate[0])
    return index, delimiter, names


def _is_data(line: Line, delimiter: str) -> bool:
    cells = _split(line, line.text, delimiter)
    return len(cells) > 1 and all(to_float(cell.replace(",", ".")) is not None for cell in cells)


def _split(line: Line, text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in text.split()]
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise line.error(f"cannot split the row: {error}. Save the table again as CSV.") from error
    return [cell.strip().strip("'") for cell in cells]


def _column_name(cell: str) -> str:
    """Our name for a header cell such as ``Free energy (kJ/mol)``, or the empty string."""
    key = re.sub(r"[\s_.-]", "", cell.lower())
    return _NAMES.get(key) or _NAMES.get(re.split(r"[(\[]", key)[0], "")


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
