"""Molecular structures, which OpenMM reads: PDB and GRO."""

import io
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchsamp.errors import InputError, first_line
from torchsamp.formats.text import MIB, read_text
from torchsamp.records.profile import Array

MAX_STRUCTURE_BYTES = 256 * MIB
#: The unit of length that each format prescribes.
STRUCTURE_UNITS = {".pdb": "Å", ".ent": "Å", ".gro": "nm"}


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
    try:
        with warnings.catch_warnings(action="ignore"):
            structure = _parse_gro(app, text) if is_gro else app.PDBFile(io.StringIO(text))
        frames = [structure.getPositions(True, frame) for frame in range(structure.getNumFrames())]
    except Exception as error:  # OpenMM passes on whatever its parsing meets
        raise InputError(
            f"{path} is not a whole {'GRO' if is_gro else 'PDB'} file ({first_line(error)[:120]}). "
            "Its fields stand in fixed columns: save it again from the program that made it."
        ) from error
    counts = sorted({len(frame) for frame in frames})
    if len(counts) != 1 or not counts[0]:
        raise InputError(f"{path} holds frames of {counts or 0} atoms. Give whole frames of one system.")
    from openmm import unit

    return np.array([frame.value_in_unit(unit.nanometer if is_gro else unit.angstrom) for frame in frames])


def _parse_gro(app: Any, text: str) -> Any:
    # This reader takes only a file's name, and neither other encodings nor blank lines at the end.
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "plain.gro"
        plain.write_text(text.rstrip() + "\n", encoding="ascii", errors="replace")
        return app.GromacsGroFile(str(plain))
