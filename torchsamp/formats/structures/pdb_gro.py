"""PDB and GRO files, as their atoms' names, positions and boxes.

OpenMM's readers keep one atom of each name in a residue and one box for all frames, so the columns are read here.
"""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsamp.errors import InputError
from torchsamp.formats.text import MIB, Line, quote, read_text, split_lines
from torchsamp.records.profile import Array

MAX_STRUCTURE_BYTES = 256 * MIB
#: The unit of length that each format prescribes.
STRUCTURE_UNITS = {".pdb": "Å", ".ent": "Å", ".gro": "nm"}

#: A shifted line would lose signs and digits, and still read as numbers.
_SHIFTED = re.compile(r"(?!REMARK).{1,8}(ATOM|HETATM) *\d+ ")
_FIELD = re.compile(r" *-?[0-9]*\.[0-9]+")
#: Where each of the nine numbers of a GRO file's box stands in the matrix of its vectors.
_GRO_BOX = [0, 4, 8, 1, 2, 3, 5, 6, 7]


class Label(NamedTuple):
    """What a file says of an atom. `residue_id` is whatever tells its residue from the others."""

    residue_id: str
    residue: str
    name: str
    element: str = ""


class Structures(NamedTuple):
    """Attributes:
    positions: (frames, atoms, 3).
    boxes: (frames, 3, 3), each with its vectors as rows, and zero where the file gives none.
    labels: of each atom, if the format names them.
    """

    positions: Array
    boxes: Array
    labels: Sequence[Label] = ()

    def scaled(self, factor: float) -> "Structures":
        return Structures(factor * self.positions, factor * self.boxes, self.labels)


def read_structure(path: Path) -> Structures:
    """Every model or frame, in the format's own unit."""
    lines = list(split_lines(path, read_text(path, MAX_STRUCTURE_BYTES).rstrip()))
    frames, boxes, labels = (_read_gro if path.suffix.lower() == ".gro" else _read_pdb)(lines)
    if len(counts := sorted(set(map(len, frames)))) != 1:
        raise InputError(f"{path} holds frames of {counts} atoms. Give whole frames of one system.")
    return Structures(np.array(frames), np.array(boxes), labels)


def _read_pdb(lines: list[Line]) -> tuple[list[list[list[float]]], list[Array], list[Label]]:
    frames, boxes, labels = list[list[list[float]]](), list[Array](), list[Label]()
    box, ended, chains = np.zeros((3, 3)), True, 0
    locations: dict[str, str] = {}  # of each residue that has alternate ones, the first
    for line in lines:
        text = line.text
        if _SHIFTED.match(text):
            raise line.error(f"{quote(text)} does not start in the first column. Correct the line.")
        if text.startswith("CRYST1"):
            box = _cell(line)
        ended |= text.startswith(("MODEL", "END"))
        chains += text.startswith("TER")
        if not text.startswith(("ATOM", "HETATM")):
            continue
        position = _position(line, 30, 8)
        if ended:
            frames.append([])
            boxes.append(box)
            ended = False
        residue, location = f"{chains}/{text[21:27]}", text[16].strip()
        if location and locations.setdefault(residue, location) != location:
            continue
        frames[-1].append(position)
        if len(frames) == 1:
            element = text[76:78].strip().capitalize()
            labels.append(Label(residue, text[17:21].strip(), text[12:16].strip(), element * element.isalpha()))
    if not frames:
        raise InputError(f"{lines[0].path} is not a whole PDB file: it has no ATOM or HETATM record. Check the path.")
    return frames, boxes, labels


def _cell(line: Line) -> Array:
    """The vectors of a CRYST1 record, with the first along x and the second in the xy plane."""
    columns = [line.text[start:end] for start, end in ((6, 15), (15, 24), (24, 33), (33, 40), (40, 47), (47, 54))]
    for fields in (line.text.split()[1:7], columns):
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):
            a, b, c, *degrees = map(float, fields)
            alpha, beta, gamma = np.cos(np.radians(degrees)).round(12)
            y = (alpha - beta * gamma) / np.sqrt(1 - gamma**2)
            directions = [[1, 0, 0], [gamma, np.sqrt(1 - gamma**2), 0], [beta, y, np.sqrt(1 - beta**2 - y**2)]]
            vectors = np.array([[a], [b], [c]]) * directions
            return vectors if np.isfinite(vectors).all() else np.zeros((3, 3))
    raise line.error(f"{quote(line.text)} does not hold three sides and three angles. Correct or remove the line.")


def _read_gro(lines: list[Line]) -> tuple[list[list[list[float]]], list[Array], list[Label]]:
    frames, boxes, labels, start = list[list[list[float]]](), list[Array](), list[Label](), 0
    while start < len(lines):
        head = lines[min(start + 1, len(lines) - 1)]
        if not re.fullmatch(r"\s*0*[1-9][0-9]{0,8}\s*", head.text):
            raise head.error(f"this is not a whole GRO file: {quote(head.text)} should be the number of atoms.")
        end = start + 2 + int(head.text)
        if end >= len(lines):
            raise lines[-1].error("the last frame is cut short. Complete or remove it.")
        rows = lines[start + 2 : end]
        # GROMACS writes any number of decimals, and tells the width of a column from the distance between points.
        points = [match.start() for match in re.finditer(r"\.", rows[0].text[20:])]
        width = points[1] - points[0] if len(points) > 2 else 8
        frames.append([_position(row, 20, width, "This is not a whole GRO frame. ") for row in rows])
        boxes.append(_gro_box(lines[end]))
        labels = labels or [Label(*(row.text[first : first + 5].strip() for first in (0, 5, 10))) for row in rows]
        start = end + 1
    return frames, boxes, labels


def _gro_box(line: Line) -> Array:
    fields, box = line.text.split(), np.zeros(9)
    with contextlib.suppress(ValueError):
        if len(fields) in (3, 9):
            box[_GRO_BOX[: len(fields)]] = list(map(float, fields))
            return box.reshape(3, 3)
    raise line.error(f"{quote(line.text)} should be the box, as 3 or 9 numbers. Check the number of atoms.")


def _position(line: Line, first: int, width: int, hint: str = "") -> list[float]:
    last = first + 3 * width
    fields = [line.text[start : start + width] for start in range(first, last, width)]
    if not all(len(field) == width and _FIELD.fullmatch(field) for field in fields):
        raise line.error(
            f"columns {first + 1} to {last} hold {quote(line.text[first:last])}, and not x, y and z. "
            f"{hint}Correct the line."
        )
    return list(map(float, fields))
