"""Columns of numbers with no header row, as numpy.savetxt and GROMACS write them."""

import math
import re

import numpy as np

from torchsamp.formats.tables.cells import Row, Table, numbered, to_columns
from torchsamp.formats.tables.delimited import COMMENT, DELIMITERS, STARTS_WITH_NUMBER, are_numbers, split
from torchsamp.formats.tables.meaning import UNNAMED, UNUSABLE, cv_unit_in, energy_unit_in, heading, named_in
from torchsamp.formats.text import Line, quote
from torchsamp.records.profile import MAX_GRID_CVS

_XVG_SETTING = re.compile(r'\s*@\s*(title|xaxis\s+label|yaxis\s+label|type)\s+"?([^"]*)', re.IGNORECASE)
_XVG_ESCAPE = re.compile(r"\\f\{[^}]*\}|\\.")
_HEADER_FIX = "Put a header such as z,free_energy or z,free_energy,error above the numbers."


def read_xvg(lines: list[Line]) -> Table | None:
    """A plot for Grace, as from ``gmx wham``, or None if no ``@`` line describes one."""
    found = {match[1].lower().split()[0]: line._replace(text=match[2]) for line, match in _matches(lines)}
    if not found:
        return None
    texts = {name: _XVG_ESCAPE.sub("", line.text) for name, line in found.items()}
    x_label, y_label = texts.get("xaxis", ""), texts.get("yaxis", "")
    name, sign = heading(y_label)
    name = name or named_in(y_label) or named_in(texts.get("title", "")) or ""
    if heading(x_label)[0] == "time":
        raise found["xaxis"].error(f"this is {UNUSABLE['time']}, such as the profile.xvg of gmx wham.")
    if "histograms" in texts.get("title", "").lower():
        raise found["title"].error("these are the histograms of biased windows. Give the profile.xvg of gmx wham.")
    if y_label and not name and not energy_unit_in(y_label):
        raise found["yaxis"].error(f"{quote(y_label)} is no free energy. Give the profile.xvg of gmx wham.")
    rows, delimiter = _rows([line for line in lines if not line.text.lstrip().startswith(("@", "&"))], lines[0])
    errors = texts.get("type", "").strip().lower() == "xydy"
    table = _table(rows, delimiter, name or UNNAMED, errors)
    if sign < 0:
        table.columns[name] *= -1
    return table._replace(unit=energy_unit_in(y_label), z_units=(cv_unit_in(x_label),))


def read_bare(lines: list[Line]) -> Table:
    """Two columns are z and F, and so are more if all but the last span a grid. A title may say otherwise."""
    rows, delimiter = _rows(lines, lines[0])
    title = " ".join(line.text for line in lines if line.number < rows[0].line.number)
    name = named_in(title)
    if name is None and rows[0].line != lines[0]:
        above = lines[lines.index(rows[0].line) - 1]
        cells = split(above, above.text, delimiter)
        if not COMMENT.match(above.text) and sum(map(bool, cells)) == len(rows[0].cells):
            raise above.error(
                f"the header {quote(above.text)} names neither z nor a free_energy after the CVs. Rename the columns."
            )
    table = _table(rows, delimiter, name or UNNAMED, errors=False)
    return table._replace(unit=energy_unit_in(title))


def _matches(lines: list[Line]) -> list[tuple[Line, re.Match[str]]]:
    return [(line, match) for line in lines if (match := _XVG_SETTING.match(line.text))]


def _rows(lines: list[Line], top: Line) -> tuple[list[Row], str]:
    """From the first line of numbers on."""
    for start, line in enumerate(lines):
        if STARTS_WITH_NUMBER.match(line.text):
            delimiter = next((mark for mark in DELIMITERS if are_numbers(split(line, line.text, mark))), None)
            if delimiter:
                break
            if are_numbers(line.text.split() * 2) or (start and STARTS_WITH_NUMBER.match(lines[start - 1].text)):
                raise line.error(f"{quote(line.text)} is not a row of z and F. Correct or remove it.")
    else:
        raise top.error(f"found no PLUMED or Colvars header, and no rows of numbers. {_HEADER_FIX}")
    above = lines[start - 1]
    if start and STARTS_WITH_NUMBER.match(above.text) and len(split(above, above.text, delimiter)) == 2:
        raise above.error(f"{quote(above.text)} is not a row of z and F. Correct it, or start it with #.")
    rows = [Row(line, split(line, line.text, delimiter)) for line in lines[start:] if not COMMENT.match(line.text)]
    rows = [row for row in rows if any(row.cells)]
    width = max(index + 1 for index, cell in enumerate(rows[0].cells) if cell)
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise line.error(f"the first row has {width} columns and this one {len(cells)}. Complete or remove it.")
    return [Row(line, cells[:width]) for line, cells in rows], delimiter


def _table(rows: list[Row], delimiter: str, name: str, errors: bool) -> Table:
    first, name = rows[0].line, "probability" if name == "count" else name
    if name in UNUSABLE:
        raise first.error(f"by the text above, these numbers are {UNUSABLE[name]}.")
    count = len(rows[0].cells) - 1 - errors
    unclear = first.error(f"nothing says what these {len(rows[0].cells)} columns hold. {_HEADER_FIX}")
    if not 1 <= count <= (1 if name == "mean_force" else MAX_GRID_CVS):
        raise unclear
    names = [*numbered("z", count), name, *["free_energy_stderr"] * errors]
    columns = to_columns(rows, {name: place for place, name in enumerate(names)}, semicolons=delimiter == ";")
    sizes = [len(np.unique(columns[name])) for name in names[:count]]
    if count > 1 and (math.prod(sizes) != len(rows) or min(sizes) < 2):
        raise unclear
    return Table(columns, [row.line for row in rows], (None,) * count)
