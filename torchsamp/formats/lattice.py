"""A function on a grid from its differences between neighbours: to integrate F′, and to fill the gaps in F."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchsamp.records.profile import Array

Mask = NDArray[np.bool_]
#: Conjugate gradients stop when the residual has fallen by this factor.
_TOLERANCE = 1e-10


def integrate(axes: Sequence[Array], periods: Sequence[float | None], slopes: Array) -> Array:
    """The F, with a minimum of zero, whose differences best match the trapezoids of ``slopes``, ``(*grid, CVs)``.

    Noise leaves a net force around a period, which this spreads evenly so that F closes. F is NaN where the slope
    is unknown. With one CV a gap is spanned by one trapezoid; with more, only the largest connected part is kept.
    """
    known = np.asarray(np.isfinite(slopes).all(-1))
    free_energy = np.full(known.shape, np.nan)
    if len(axes) == 1:
        z, slope = axes[0][known], slopes[known, 0]
        integral = np.append(0.0, np.cumsum(np.diff(z) * (slope[1:] + slope[:-1]) / 2))
        if (period := periods[0]) is not None and known.all():
            turn = integral[-1] + (z[0] + period - z[-1]) * (slope[0] + slope[-1]) / 2
            integral -= turn * (z - z[0]) / period
    else:
        known = _largest_part(known, _conductances(axes, periods))
        slopes = np.where(known[..., None], slopes, 0)
        links, rises = _conductances(axes, periods), []
        for axis, link in enumerate(links):
            mean = (slopes[..., axis] + np.roll(slopes[..., axis], -1, axis)) / 2
            rises.append(mean / np.where(link > 0, link, np.inf))
            links[axis] = link * (known & np.roll(known, -1, axis))
        integral = _relax(np.zeros(known.shape), known, links, rises)[known]
    free_energy[known] = integral - integral.min() if np.isfinite(integral).all() else np.inf
    return free_energy


def fill(axes: Sequence[Array], periods: Sequence[float | None], values: Array) -> Array:
    """With each NaN replaced as smoothly as can be, which along one CV is by a straight line."""
    unknown = np.isnan(values)
    start = np.where(unknown, np.nanmax(values), values)
    return _relax(start, unknown, _conductances(axes, periods), [np.zeros(())] * len(axes))


def _conductances(axes: Sequence[Array], periods: Sequence[float | None]) -> list[Array]:
    """For each axis, one over the distance to the next point, and 0 where there is none."""
    steps = [np.diff(z, append=z[0] + (period or np.inf)) for z, period in zip(axes, periods, strict=True)]
    return [1 / step for step in np.meshgrid(*steps, indexing="ij", sparse=True)]


def _relax(values: Array, free: Mask, links: list[Array], rises: list[Array]) -> Array:
    """Minimise Σ link · (next value − value − rise)² over the free points, by conjugate gradients."""

    def gradient(field: Array, rises: Sequence[Array | float]) -> Any:
        flows = (link * (np.roll(field, -1, axis) - field - rises[axis]) for axis, link in enumerate(links))
        return free * sum(np.roll(flow, 1, axis) - flow for axis, flow in enumerate(flows))

    residual = direction = -gradient(values, rises)
    size = first_size = np.vdot(residual, residual)
    for _ in range(2 * free.sum()):
        if not size > _TOLERANCE**2 * first_size:
            break
        pushed = gradient(direction, [0.0] * len(links))
        step = size / np.vdot(direction, pushed)
        values, residual = values + step * direction, residual - step * pushed
        size, last_size = np.vdot(residual, residual), size
        direction = residual + size / last_size * direction
    return values if np.isfinite(first_size) else values + np.inf


def _largest_part(known: Mask, links: list[Array]) -> Mask:
    parts, before = np.where(known, 1 + np.arange(known.size).reshape(known.shape), 0), None
    while before is None or (parts != before).any():
        before = parts
        for axis, link in enumerate(links):
            neighbours = np.maximum(np.roll(parts, -1, axis) * (link > 0), np.roll(parts * (link > 0), 1, axis))
            parts = known * np.maximum(parts, neighbours)
    return parts == np.bincount(parts[known]).argmax()
