"""From the cells of a table to numbers, however they are spelled."""

import contextlib
import math
import re
from typing import NamedTuple

import numpy as np

from torchsamp.formats.text import Line, quote
from torchsamp.records.profile import Array

_UNKNOWN = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "–", "—"}
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.ASCII)
_PLAIN = re.compile(r"[-+.0-9einaf]*")
_EITHER_MARK = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")


class Row(NamedTuple):
    line: Line
    cells: list[str]


class Table(NamedTuple):
    """Columns named as in our CSV, in the file's order and units, and the line of each row."""

    columns: dict[str, Array]
    lines: list[Line]
    periods: tuple[float | None, ...]  #: one for each CV
    unit: str | None = None
    z_units: tuple[str | None, ...] = ()
    total: float = 1.0  #: what the file says that a histogram would add up to


def numbered(name: str, count: int) -> list[str]:
    """The names of something that each of ``count`` CVs has: z alone, or z_1, z_2."""
    return [name] if count == 1 else [f"{name}_{number + 1}" for number in range(count)]


def to_float(cell: str) -> float | None:
    """A number with a decimal point, or None. Unlike ``float``, it takes 1d-3 and refuses 1_0."""
    cell = cell.lower().replace("−", "-")
    return float(cell.replace("d", "e")) if _NUMBER.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    """With either decimal mark, and with or without thousands set apart."""
    return to_float(cell.replace(",", ".")) is not None or bool(_GROUPED.fullmatch(cell.replace("−", "-")))


def to_columns(rows: list[Row], places: dict[str, int], *, semicolons: bool = False) -> dict[str, Array]:
    """The named columns as numbers, with one decimal mark for the whole table."""
    mark = _decimal_mark(rows, [place for name, place in places.items() if name != "count"], semicolons)
    return {name: _column(rows, place, name, mark) for name, place in places.items()}


def _column(rows: list[Row], place: int, name: str, mark: str) -> Array:
    cells = [row.cells[place] for row in rows]
    if mark == "." and _PLAIN.fullmatch("".join(cells)):  # ten times faster, which a 3-D grid needs
        with contextlib.suppress(ValueError):
            return np.array([float(cell) for cell in cells])
    return np.array([_number(row.line, cell, name, mark) for row, cell in zip(rows, cells, strict=True)])


def _decimal_mark(rows: list[Row], places: list[int], semicolons: bool) -> str:
    """The mark of the first number that can be read in one way only."""
    doubtful = None
    for line, cells in rows:
        for cell in (cells[place] for place in places):
            marks = re.findall("[.,]", cell)
            if _EITHER_MARK.fullmatch(cell):
                doubtful = doubtful or ((line, cell) if "," in cell else None)
            elif marks and marks.count(marks[-1]) == 1:
                return marks[-1]
    if doubtful and not semicolons:
        line, cell = doubtful
        raise line.error(f"the comma in {quote(cell)} may mark decimals or thousands. Write numbers as 1234.5.")
    return "," if doubtful else "."


def _number(line: Line, cell: str, column: str, mark: str) -> float:
    if cell.lower() in _UNKNOWN:
        return math.nan
    plain = cell.replace("−", "-")
    grouped = _GROUPED.fullmatch(plain)
    # A lone 1,234 among decimal points may be a slip of the hand, unless it is a count.
    if grouped and grouped[1] != mark and (column == "count" or not _EITHER_MARK.fullmatch(plain)):
        plain = plain.replace(grouped[1], "")
    value = to_float(plain.replace(",", "."))
    if value is None:
        raise line.error(f"{quote(cell)} is not a number. Write {column} as 1234.5, or nan if it is unknown.")
    if ("," if mark == "." else ".") in plain:
        raise line.error(
            f"{quote(cell)} does not use the decimal mark {mark!r} of the other numbers. "
            "Use one mark throughout, and no thousands separator."
        )
    return value
