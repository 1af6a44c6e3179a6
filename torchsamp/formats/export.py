"""Results in the formats of other tools."""

import io
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsamp.errors import InputError, warn
from torchsamp.formats.atomic import write_atomically
from torchsamp.formats.positions import NPZ_VERSION
from torchsamp.records.profile import Array, Profile
from torchsamp.records.samples import Samples

MAX_RESAMPLED_POINTS = 10_000


class _Grid(NamedTuple):
    z: Array
    width: float
    free_energy: Array
    mean_force: Array


def write_plumed_grid(path: Path | str, profile: Profile) -> None:
    """Write F and F′ in the layout of ``plumed sum_hills``."""
    # PLUMED lays a periodic grid on the variable's own domain, which for an angle starts at −π.
    angle = profile.period is not None and math.isclose(profile.period, 2 * math.pi, rel_tol=1e-6)
    grid = _even_grid(path, profile, start=-math.pi if angle else None)
    upper = grid.z[-1] if profile.period is None else grid.z[0] + profile.period
    header = (
        "#! FIELDS cv file.free der_cv\n"
        f"#! SET min_cv {'-pi' if angle else float(grid.z[0])}\n"
        f"#! SET max_cv {'pi' if angle else float(upper)}\n"
        f"#! SET nbins_cv {len(grid.z)}\n"
        f"#! SET periodic_cv {'false' if profile.period is None else 'true'}\n"
    )
    write_atomically(Path(path), header + _rows(grid.z, grid.free_energy, grid.mean_force))


def write_colvars_pmf(path: Path | str, profile: Profile) -> None:
    """Write F as a Colvars grid, whose points are the centres of its bins."""
    grid = _even_grid(path, profile)
    lower = float(grid.z[0]) - grid.width / 2
    header = f"# 1\n# {lower} {grid.width} {len(grid.z)} {int(profile.period is not None)}\n\n"
    write_atomically(Path(path), header + _rows(grid.z, grid.free_energy))


def write_colvar(
    path: Path | str, step: Tensor | ArrayLike, cv: Tensor | ArrayLike, log_weight: Tensor | ArrayLike
) -> None:
    """Write one replica's trace as a PLUMED COLVAR file, whose time is the step."""
    columns = [_numpy(column) for column in (step, cv, log_weight)]
    shapes = [column.shape for column in columns]
    if len(set(shapes)) > 1 or len(shapes[0]) != 1:
        raise InputError(f"cannot write {path} from shapes {shapes}. Give 1-D arrays of one length.")
    write_atomically(Path(path), "#! FIELDS time cv log_weight\n" + _rows(*columns))


def write_npz(path: Path | str, samples: Samples) -> None:
    """Write every field of ``samples``, and ``weights`` that sum to one over frames and replicas."""
    arrays = {name: _numpy(field) for name, field in samples._asdict().items()}
    arrays |= {"weights": _weights(samples), "format_version": np.array(NPZ_VERSION)}
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    write_atomically(Path(path), buffer.getvalue())


def write_extxyz(path: Path | str, samples: Samples, *, box: float | None) -> None:
    """Write one structure for each frame and replica, the replicas of a frame following each other.

    Args:
        box: the side of the periodic square or cube, or None.
    """
    atoms, dimension = _as_atoms(_numpy(samples.positions))
    cell = 'pbc="F F F"'
    if box is not None:
        if not 0 < box < math.inf:
            raise InputError(f"cannot write {path} with a box of {box}. Give a positive length, or None.")
        side, flags = float(box), " ".join("T" if axis < dimension else "F" for axis in range(3))
        cell = f'Lattice="{side} 0.0 0.0 0.0 {side} 0.0 0.0 0.0 {side}" pbc="{flags}"'
    step, cv, energy = (field.tolist() for field in (samples.step, samples.cv, samples.potential))
    weights = _weights(samples).tolist()
    count = atoms.shape[2]
    digits = 17 if atoms.dtype == np.float64 else 9
    rows = f"X %.{digits}g %.{digits}g %.{digits}g\n" * count
    structures = [
        f"{count}\nProperties=species:S:1:pos:R:3 {cell} step={step[frame]} replica={replica} "
        f"cv={cv[frame][replica]} energy={energy[frame][replica]} weight={weights[frame][replica]}\n"
        + rows
        % tuple(atoms[frame, replica].ravel().tolist())
        for frame, replica in np.ndindex(atoms.shape[:2])
    ]
    write_atomically(Path(path), "".join(structures))


def _even_grid(path: Path | str, profile: Profile, start: float | None = None) -> _Grid:
    """The profile on even points with no unknown value, which is all that either tool reads."""
    known = np.flatnonzero(np.isfinite(profile.free_energy))
    if len(known) < 2:
        raise InputError(f"cannot write {path}: F is known at fewer than two points. Sample for longer.")
    period = profile.period
    kept = slice(known[0], known[-1] + 1) if period is None else slice(None)
    points = profile.z[kept]
    if len(points) > len(known):
        warn(f"{path}: F is unknown at {len(points) - len(known)} points, which are bridged by a line.")
    span = float(points[-1] - points[0]) if period is None else float(period)
    spacing = max(float(np.median(np.diff(points))), span / max(MAX_RESAMPLED_POINTS, len(points)))
    steps = np.diff(points if period is None else np.append(points, points[0] + period))
    intervals = len(steps) if np.ptp(steps) < 0.1 * spacing else max(round(span / spacing), 2)
    width = span / intervals
    z = (points[0] if start is None else start) + width * np.arange(intervals + (period is None))

    def resample(values: Array) -> Array:
        return np.interp(z, profile.z[known], values[known], period=period)

    free_energy = resample(profile.free_energy)
    if period is None:
        slope = np.gradient(free_energy, width)
    else:
        slope = (np.roll(free_energy, -1) - np.roll(free_energy, 1)) / (2 * width)
    # Within a bridge the slope is the line's, whatever the force is at its ends.
    bridged = np.interp(z, profile.z, np.isnan(profile.free_energy), period=period) > 1e-6
    mean_force = resample(profile.mean_force)
    return _Grid(z, width, free_energy, np.where(bridged | ~np.isfinite(mean_force), slope, mean_force))


def _as_atoms(positions: np.ndarray) -> tuple[np.ndarray, int]:
    """Positions as ``(frames, replicas, atoms, 3)``, and the number of dimensions that are not padding."""
    leading, shape = positions.shape[:2], positions.shape[2:]
    if len(shape) != 2 or shape[1] > 3:
        shape = (math.prod(shape),)
        positions = positions.reshape(*leading, *shape)
    padded = np.pad(positions, [(0, 0)] * (positions.ndim - 1) + [(0, -shape[-1] % 3)])
    return padded.reshape(*leading, math.prod(padded.shape[2:]) // 3, 3), min(shape[-1], 3)


def _weights(samples: Samples) -> Array:
    log_weight = samples.log_weight.double()
    return _numpy(torch.softmax(log_weight.flatten(), 0).reshape(log_weight.shape))


def _numpy(values: Tensor | ArrayLike) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def _rows(*columns: np.ndarray) -> str:
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return "".join(" " + " ".join(map(str, row)) + "\n" for row in rows)
