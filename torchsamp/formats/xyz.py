"""Reading XYZ and extended XYZ."""

import math
import re
from array import array
from itertools import islice
from pathlib import Path

import numpy as np

from torchsamp.errors import InputError
from torchsamp.formats.cells import to_float
from torchsamp.formats.text import MIB, Line, quote, read_text, split_lines
from torchsamp.records.profile import Array

MAX_XYZ_BYTES = 256 * MIB

_PROPERTIES = re.compile(r"""(?<!\S)properties\s*=\s*["']?(\w+:[^\s"']*)""", re.IGNORECASE)


def read_xyz(path: Path) -> Array:
    """The coordinates, ``(frames, atoms, 3)``. Species, the cell and other columns are ignored."""
    lines = split_lines(path, read_text(path, MAX_XYZ_BYTES))
    filled = (line for line in lines if line.text.strip())
    coordinates = array("d")
    atoms = 0
    for opening in filled:
        count = _atom_count(opening)
        if atoms and count != atoms:
            raise opening.error(f"this frame has {count} atoms and the first {atoms}. Give one system.")
        atoms = count
        # The comment may be blank, so it comes from all lines and not from the filled ones.
        first, width = _layout(next(lines, opening))
        before = len(coordinates)
        for line in islice(filled, atoms):
            coordinates.extend(_position(line, first, width))
        if (found := (len(coordinates) - before) // 3) < atoms:
            raise opening.error(
                f"this frame declares {atoms} atoms and has {found} below its comment line. "
                "Complete or remove the frame."
            )
    if not atoms:
        raise InputError(f"{path} is empty. Give a file with at least one configuration.")
    return np.frombuffer(coordinates).reshape(-1, atoms, 3)


def _atom_count(line: Line) -> int:
    text = line.text.strip()
    if not re.fullmatch("[0-9]{1,9}", text) or int(text) == 0:
        raise line.error(
            f"an XYZ frame starts with its number of atoms, not {quote(text)}. "
            "Correct the file, or give the positions as .npy, .npz or .pt."
        )
    return int(text)


def _layout(comment: Line) -> tuple[int, int | None]:
    """The column of x, and the number of columns if the frame declares it."""
    declared = _PROPERTIES.search(comment.text)
    if not declared:
        return 1, None
    first, width = None, 0
    words = declared[1].lower().split(":")
    if len(words) % 3 == 0 and all(re.fullmatch("[0-9]{1,4}", size) for size in words[2::3]):
        for name, size in zip(words[::3], words[2::3], strict=True):
            if name in ("pos", "positions") and size == "3":
                first = width
            width += int(size)
    if first is None:
        raise comment.error(f"Properties={quote(declared[1])} gives no positions. Write it as species:S:1:pos:R:3.")
    return first, width


def _position(line: Line, first: int, width: int | None) -> list[float]:
    cells = line.text.split(maxsplit=width or 4)
    if len(cells) < first + 3 or width not in (None, len(cells)):
        expected = f"the {width} columns that Properties declares" if width else "a name and then x, y and z"
        raise line.error(f"expected {expected}, and found {quote(line.text)}. Correct the row or the number of atoms.")
    position = []
    for cell in cells[first : first + 3]:
        value = to_float(cell.replace(",", "."))
        if value is None or not math.isfinite(value):
            raise line.error(f"{quote(cell)} is not a finite number. Correct the coordinate.")
        position.append(value)
    return position
