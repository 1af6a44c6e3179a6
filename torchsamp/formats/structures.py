"""Molecular structures, which OpenMM reads: PDB and GRO."""

import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchsamp.errors import InputError, first_line
from torchsamp.formats.text import MIB, Line, quote, read_text, split_lines
from torchsamp.records.profile import Array

MAX_STRUCTURE_BYTES = 256 * MIB
#: The unit of length that each format prescribes.
STRUCTURE_UNITS = {".pdb": "Å", ".ent": "Å", ".gro": "nm"}

#: A shifted line would lose signs and digits, and still read as numbers.
_SHIFTED = re.compile(r"(?!REMARK).{1,8}(ATOM|HETATM) *\d+ ")
_FIELD = re.compile(r"(?=.{8}$) *-?\d*\.\d+")


def openmm_app(purpose: str) -> Any:
    try:
        from openmm import app
    except ImportError as error:
        raise InputError(f"{purpose} needs OpenMM. Install the extra torchsamp[openmm].") from error
    return app


def read_structure(path: Path) -> Array:
    """The coordinates of every model or frame, ``(frames, atoms, 3)``, in the format's own unit."""
    app, text = openmm_app(f"reading {path}"), read_text(path, MAX_STRUCTURE_BYTES)
    is_gro = path.suffix.lower() == ".gro"
    lines = list(split_lines(path, text.rstrip()))
    plain = "\n".join(line.text for line in lines) if is_gro else _coordinate_records(lines)
    try:
        with warnings.catch_warnings(action="ignore"):
            structure = _parse_gro(app, plain) if is_gro else app.PDBFile(io.StringIO(plain))
        frames = [structure.getPositions(True, frame) for frame in range(structure.getNumFrames())]
    except Exception as error:  # OpenMM passes on whatever its parsing meets
        raise InputError(
            f"{path} is not a whole {'GRO' if is_gro else 'PDB'} file ({first_line(error)[:120]}). "
            "Its fields stand in fixed columns: save it again from the program that made it."
        ) from error
    counts = sorted({len(frame) for frame in frames})
    if len(counts) != 1 or not counts[0]:
        raise InputError(f"{path} holds frames of {counts or 0} atoms. Give whole frames of one system.")
    if is_gro and len(lines) != len(frames) * (counts[0] + 3):  # OpenMM drops a last frame that is cut short
        raise lines[-1].error("the last frame is cut short. Complete or remove it.")
    from openmm import unit

    return np.array([frame.value_in_unit(unit.nanometer if is_gro else unit.angstrom) for frame in frames])


def _coordinate_records(lines: list[Line]) -> str:
    """The part of a PDB file that holds positions, in a form of which OpenMM loses no atom."""
    for line in lines:
        if _SHIFTED.match(line.text):
            raise line.error(f"{quote(line.text)} does not start in the first column. Correct the line.")
    kept = [line for line in lines if line.text.startswith(("ATOM", "HETATM", "MODEL", "END"))]
    atoms = {line.number for line in kept if line.text.startswith(("ATOM", "HETATM"))}
    # OpenMM keeps one atom of each name in a residue. That chooses among alternate locations, but ASE and others
    # give like atoms one name, so where there is nothing to choose each atom becomes a residue.
    alternates = any(line.text[16:17].strip() for line in kept if line.number in atoms)
    records: list[str] = []
    for line in kept:
        text = line.text
        if line.number in atoms and not all(_FIELD.fullmatch(text[start : start + 8]) for start in (30, 38, 46)):
            raise line.error(f"columns 31 to 54 hold {quote(text[30:54])}, and not x, y and z. Correct the line.")
        if line.number in atoms and not alternates:
            text = f"HETATM    1  C   UNK A{len(records) % 9999 + 1:4d}    {text[30:54]}"
        records.append(f"MODEL     {len(records) % 9999:4d}" if text.startswith("MODEL") else text)
    return "\n".join(records) + "\n"


def _parse_gro(app: Any, text: str) -> Any:
    # This reader takes only a file's name, and neither other encodings nor blank lines at the end.
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "plain.gro"
        plain.write_text(text + "\n", encoding="ascii", errors="replace")
        return app.GromacsGroFile(str(plain))
