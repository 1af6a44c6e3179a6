"""A profile on even points with no unknown value, which is all that PLUMED and Colvars read."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchsamp.errors import InputError
from torchsamp.formats.lattice import Mask, fill
from torchsamp.records.profile import Array, Profile

MAX_RESAMPLED_POINTS = 10_000
#: A run in float32 knows the ends of a period to about this many digits.
_DIGITS = 7


class Axis(NamedTuple):
    start: float
    width: float
    size: int
    periodic: bool

    @property
    def points(self) -> Array:
        return self.start + self.width * np.arange(self.size)


class EvenGrid(NamedTuple):
    """`known` is False where F was filled in, and `slopes` has a last axis over the CVs."""

    axes: list[Axis]
    free_energy: Array
    slopes: Array
    samples: Array
    known: Mask

    @classmethod
    def of(cls, profile: Profile) -> "EvenGrid":
        """Unvisited ends are trimmed, unless the CV is periodic."""
        known = np.isfinite(profile.free_energy)
        reached = [np.unique(indices) for indices in np.nonzero(known)]
        if min(map(len, reached)) < 2:
            raise InputError("F is known at fewer than two points along a CV, which is no grid. Sample for longer.")
        periods = profile.periods
        kept = tuple(
            slice(None) if period else slice(i[0], i[-1] + 1) for i, period in zip(reached, periods, strict=True)
        )
        points = [z[part] for z, part in zip(profile.axes, kept, strict=True)]
        axes = list(map(_even_axis, points, periods))

        def resample(values: Array) -> Array:
            for index, (axis, z, period) in enumerate(zip(axes, points, periods, strict=True)):
                if axis.size != len(z) or np.abs(axis.points - z).max() > 1e-3 * axis.width:
                    along = functools.partial(np.interp, axis.points, z, period=period)
                    values = np.apply_along_axis(along, index, values)
            return values

        free_energy = resample(fill(points, periods, profile.free_energy[kept]))
        known = resample(known[kept].astype(float)) > 1 - 1e-6
        measured = resample(profile.mean_force.reshape(*profile.shape, -1)[kept])
        # Within a bridge the slope is the line's, whatever the force is at its ends.
        slopes = np.where(known[..., None] & np.isfinite(measured), measured, differences(axes, free_energy))
        return cls(axes, free_energy, slopes, resample(profile.count[kept].astype(float)), known)

    def on_edges(self) -> "EvenGrid":
        """With the points of each periodic CV moved from the centres of its bins to their lower edges."""
        grid = self
        for index, axis in enumerate(self.axes):
            if axis.periodic:
                axes = [*grid.axes[:index], axis._replace(start=axis.start - axis.width / 2), *grid.axes[index + 1 :]]
                free_energy, slopes = _halfway_back(grid.free_energy, index), _halfway_back(grid.slopes, index)
                grid = EvenGrid(axes, free_energy, slopes, grid.samples, grid.known & np.roll(grid.known, 1, index))
        return grid


def differences(axes: Sequence[Axis], values: Array) -> Array:
    """Central differences along each CV, on a last axis."""
    slopes = [
        (np.roll(values, -1, index) - np.roll(values, 1, index)) / (2 * axis.width)
        if axis.periodic
        else np.gradient(values, axis.width, axis=index)
        for index, axis in enumerate(axes)
    ]
    return np.stack(slopes, -1)


def domain(z: Array, period: float) -> tuple[float, float]:
    """The ends of a periodic CV's range, from the centres of its bins, as round as the user gave them."""
    low = float(z[0] - period / len(z) / 2)
    decimals = _DIGITS - 1 - math.floor(math.log10(period))

    def rounded(end: float) -> float:
        turns = round(12 * end / math.pi) * math.pi / 12
        return turns if abs(end - turns) < 10.0**-decimals and period > 0.5 else round(end, decimals) + 0.0

    return rounded(low), rounded(low + period)


def rows(axes: Sequence[Axis], columns: Sequence[np.ndarray], *, first_fastest: bool) -> Iterator[str]:
    """A line to each point, and a blank one after each run of the fastest CV."""
    columns = [*np.meshgrid(*(axis.points for axis in axes), indexing="ij"), *columns]
    columns = [column.T if first_fastest else column for column in columns]
    for block in np.ndindex(columns[0].shape[:-1]):
        yield number_rows(*(column[block] for column in columns)) + "\n" * (len(axes) > 1)


def number_rows(*columns: np.ndarray) -> str:
    lines = zip(*(column.tolist() for column in columns), strict=True)
    return "".join(" " + " ".join(map(str, line)) + "\n" for line in lines)


def _even_axis(points: Array, period: float | None) -> Axis:
    span = float(points[-1] - points[0]) if period is None else period
    spacing = max(float(np.median(np.diff(points))), span / max(MAX_RESAMPLED_POINTS, len(points)))
    steps = np.diff(points if period is None else np.append(points, points[0] + period))
    intervals = len(steps) if np.ptp(steps) < 0.1 * spacing else max(round(span / spacing), 2)
    if period is None:
        return Axis(float(points[0]), span / intervals, intervals + 1, False)
    low, high = domain(points, period)
    width = (high - low) / intervals
    return Axis(low + width / 2, width, intervals, True)


def _halfway_back(values: Array, axis: int) -> Array:
    """By a cubic, since a straight line would shave the barriers."""
    near, far = values + np.roll(values, 1, axis), np.roll(values, -1, axis) + np.roll(values, 2, axis)
    return (9 * near - far) / 16
