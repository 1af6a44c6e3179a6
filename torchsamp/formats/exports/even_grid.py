"""A profile on even points with no unknown value, which is all that PLUMED and Colvars read."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchsamp.errors import InputError
from torchsamp.learning.grid import Grid, resampled
from torchsamp.records.profile import Array, Profile

MAX_RESAMPLED_POINTS = 10_000
#: A run in float32 knows the ends of a period to about this many digits.
_DIGITS = 7


class EvenGrid(NamedTuple):
    """Tables at the centres of `bins`. `known` is False where F was filled in, and `slopes` ends in the CVs."""

    bins: Grid
    free_energy: Array
    slopes: Array
    samples: Array
    known: NDArray[np.bool_]

    @classmethod
    def of(cls, profile: Profile) -> "EvenGrid":
        """Unvisited ends are trimmed, unless the CV is periodic."""
        known = np.isfinite(profile.free_energy)
        reached = [np.unique(indices) for indices in np.nonzero(known)]
        if min(map(len, reached)) < 2:
            raise InputError("F is known at fewer than two points along a CV, which is no grid. Sample for longer.")
        each = zip(profile.axes, reached, profile.periods, strict=True)
        points = [z if period else z[indices[0] : indices[-1] + 1] for z, indices, period in each]
        bins = Grid(*zip(*map(_even_bins, points, profile.periods), strict=True))
        # Points that are even but for their rounding keep their values exactly.
        axes = tuple(
            z if len(z) == len(even) and np.abs(z - even).max() < 1e-3 * width else even
            for z, even, width in zip(points, bins.axes, bins.width, strict=True)
        )
        free_energy = resampled(Grid.of(profile).filled(profile.free_energy), profile, axes)
        known = resampled(known.astype(float), profile, axes) > 1 - 1e-6
        measured = resampled(profile.mean_force.reshape(*profile.shape, -1), profile, axes)
        # Within a bridge the slope is the line's, whatever the force is at its ends.
        slopes = np.where(known[..., None] & np.isfinite(measured), measured, bins.gradient(free_energy))
        return cls(bins, free_energy, slopes, resampled(profile.count.astype(float), profile, axes), known)

    def on_edges(self) -> "EvenGrid":
        """With the points of each periodic CV moved from the centres of its bins to their lower edges."""
        bins, free_energy, slopes, samples, known = self
        for axis in np.flatnonzero(bins.periodic).tolist():
            bins = bins.with_axis(axis, bins.lower[axis] - bins.width[axis] / 2, bins.width[axis])
            free_energy, slopes = _halfway_back(free_energy, axis), _halfway_back(slopes, axis)
            known = known & np.roll(known, 1, axis)
        return EvenGrid(bins, free_energy, slopes, samples, known)


def domain(z: Array, period: float) -> tuple[float, float]:
    """The ends of a periodic CV's range, from the centres of its bins, as round as the user gave them."""
    low = float(z[0] - period / len(z) / 2)
    decimals = _DIGITS - 1 - math.floor(math.log10(period))

    def rounded(end: float) -> float:
        turns = round(12 * end / math.pi) * math.pi / 12
        return turns if abs(end - turns) < 10.0**-decimals and period > 0.5 else round(end, decimals) + 0.0

    return rounded(low), rounded(low + period)


def rows(bins: Grid, columns: Sequence[np.ndarray], *, first_fastest: bool) -> Iterator[str]:
    """A line to each point, and a blank one after each run of the fastest CV."""
    columns = [*np.meshgrid(*bins.axes, indexing="ij"), *columns]
    columns = [column.T if first_fastest else column for column in columns]
    for block in np.ndindex(columns[0].shape[:-1]):
        yield number_rows(*(column[block] for column in columns)) + "\n" * (len(bins.shape) > 1)


def number_rows(*columns: np.ndarray) -> str:
    lines = zip(*(column.tolist() for column in columns), strict=True)
    return "".join(" " + " ".join(map(str, line)) + "\n" for line in lines)


def _even_bins(points: Array, period: float | None) -> tuple[float, float, int, bool]:
    """The fields of a `Grid` along one CV."""
    span = float(points[-1] - points[0]) if period is None else period
    spacing = max(float(np.median(np.diff(points))), span / max(MAX_RESAMPLED_POINTS, len(points)))
    steps = np.diff(points if period is None else np.append(points, points[0] + period))
    intervals = len(steps) if np.ptp(steps) < 0.1 * spacing else max(round(span / spacing), 2)
    if period is None:
        return float(points[0]) - span / intervals / 2, span / intervals, intervals + 1, False
    low, high = domain(points, period)
    return low, (high - low) / intervals, intervals, True


def _halfway_back(values: Array, axis: int) -> Array:
    """By a cubic, since a straight line would shave the barriers."""
    near, far = values + np.roll(values, 1, axis), np.roll(values, -1, axis) + np.roll(values, 2, axis)
    return (9 * near - far) / 16
