"""Single panels, which the saved figures and TensorBoard's cards are made of."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsamp.records.profile import Array, Profile
from torchsamp.records.samples import Traces
from torchsamp.report.status import UNDECIDED, describe_well

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LABELS = {
    "free_energy": "free energy F",
    "mean_force": "mean force F′",
    "sigma2": "effective diffusion σ²",
    "drift": "effective drift b",
    "boost": "boost a",
    "count": "samples per bin",
}
#: Those with one number to a cell, whatever the number of CVs.
MAPS = ("free_energy", "boost", "count")
#: A production's wells at one step, as its summary lists them.
Wells = tuple[int, list[dict[str, Any]]]

_SUBSCRIPTS = "₁₂₃"
#: More would crowd a card, so the least probable are left out.
_MOST_WELLS = 6


def plain(text: str) -> str:
    """Text that matplotlib shows as it stands, and not as a formula."""
    return text.replace("$", r"\$")


def pairs_of(profile: Profile) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(len(profile.axes)), 2))


def draw_curve(axes: "Axes", name: str, profile: Profile, boost: Array | None = None, **style: Any) -> None:
    """One of `LABELS` against z. Unknown bins stay blank, and so do the walls that only warm-up climbed."""
    visited = profile.count >= 2e-3 * profile.count.max()
    between = np.logical_or.accumulate(visited) & np.logical_or.accumulate(visited[::-1])[::-1]
    known = np.isfinite(profile.free_energy) & (between | bool(profile.period))
    values = _values(name, profile, boost, known)
    if _spans_decades(name, values):
        _logarithmic(axes)
    (line,) = axes.plot(profile.z, values, **style)
    if name == "free_energy":
        band = 2 * profile.free_energy_stderr
        axes.fill_between(profile.z, values - band, values + band, color=line.get_color(), alpha=0.3, linewidth=0)
    elif name in ("sigma2", "boost") and axes.get_yscale() == "linear":
        axes.update_datalim(
            [(profile.z[known.argmax()], 0), (profile.z[known.argmax()], 1.1 * np.nan_to_num(values).max())]
        )
        axes.autoscale_view()
    axes.set(xlabel=_cv_label(profile, 0), ylabel=_label(name, profile))
    axes.grid(alpha=0.3)


def draw_map(
    axes: "Axes", name: str, profile: Profile, pair: tuple[int, int], boost: Array | None = None, bar: Any = None
) -> None:
    """Contours over two CVs, blank where F is unknown. A third CV is at its lowest F.

    Args:
        bar: the axes for the colour bar, which otherwise takes its room from ``axes``.
    """
    from matplotlib.ticker import MaxNLocator

    known = np.isfinite(profile.free_energy)
    values, label = _values(name, profile, boost, known), _label(name, profile)
    if _spans_decades(name, values):
        values, label = np.log10(values), f"log₁₀ {label}"
    for third in set(range(values.ndim)) - set(pair):
        lowest = np.where(known, profile.free_energy, np.inf).argmin(third, keepdims=True)
        values = np.take_along_axis(values, lowest, third).squeeze(third)
        label += f", best z{_SUBSCRIPTS[third]}"
    points = [profile.axes[cv] for cv in pair]
    for axis, cv in enumerate(pair):
        if period := profile.periods[cv]:  # one more cell at each end closes the seam
            z, half = points[axis], period / len(points[axis]) / 2
            (axes.set_xlim, axes.set_ylim)[axis](z[0] - half, z[-1] + half)
            points[axis] = np.r_[z[-1] - period, z, z[0] + period]
            values = values.take(range(-1, len(z) + 1), axis, mode="wrap")
        elif len(reached := np.flatnonzero(np.isfinite(values).any(1 - axis))) > 1:
            (axes.set_xlim, axes.set_ylim)[axis](*points[axis][reached[[0, -1]]])
    axes.set(xlabel=_cv_label(profile, pair[0]), ylabel=_cv_label(profile, pair[1]))
    if min(values.shape) < 2 or not np.isfinite(values).any():
        return
    # A few cells high on the walls would otherwise take most of the colours.
    low, high = np.nanpercentile(values, [0, 97 if name == "free_energy" else 100])
    levels = MaxNLocator(12).tick_values(low, high if high > low + 1e-6 * abs(low) else low + 1)
    above = "max" if np.nanmax(values) > levels[-1] else "neither"
    filled = axes.contourf(*points, values.T, levels, extend=above)
    if name == "free_energy" and high > low:
        axes.contour(filled, colors="black", linewidths=0.3, linestyles="solid")
    axes.figure.colorbar(filled, ax=axes, cax=bar, label=label)


def draw_traces(axes: "Axes", traces: Traces, profile: Profile, replicas: int = 2, **style: Any) -> None:
    """Several CVs share the panel, for one replica."""
    several = traces.cv.ndim == 3
    if len(traces.step):
        values = traces.cv[:, 0] if several else traces.cv[:, :replicas]
        lines = axes.plot(traces.step.numpy(), values.numpy(), linewidth=0.5, alpha=0.8, **({} if several else style))
        if several:
            names = [_cv_label(profile, cv) for cv in range(len(lines))]
            axes.legend(lines, names, loc="upper right", ncols=len(lines), fontsize="x-small", handlelength=1)
    axes.locator_params(axis="x", nbins=4)
    unit = None if several else profile.z_units[0]
    axes.set(xlabel="step", ylabel="ξ of one replica" if several else _with_unit("ξ of single replicas", unit))


def draw_wells(axes: "Axes", history: Sequence[Wells]) -> None:
    """The probability of each of the latest wells through production, with two standard errors."""
    axes.set(xlabel="step", ylabel="probability of each well")
    latest = [well for well in history[-1][1] if well["probability"] is not None] if history else []
    if not latest:
        axes.text(0.5, 0.5, "measured in production", ha="center", color=UNDECIDED, transform=axes.transAxes)
        return
    places = np.array([well["place"] for well in latest])
    means, errors = np.full((2, len(history), len(latest)), np.nan)
    for row, (_, wells) in enumerate(history):
        for well in wells:  # a well's place shifts as F sharpens
            nearest = np.linalg.norm(places - well["place"], axis=1).argmin()
            means[row, nearest], errors[row, nearest] = np.array([well["probability"], well["stderr"]], dtype=float)
    steps = [step for step, _ in history]
    shown = np.argsort(-means[-1])[:_MOST_WELLS]
    for index in shown:
        mean, band = means[:, index], 2 * errors[:, index]
        (line,) = axes.plot(steps, mean, marker=".", markevery=[-1], label=describe_well(latest[index]))
        axes.fill_between(steps, mean - band, mean + band, color=line.get_color(), alpha=0.3, linewidth=0)
    rarest = min(means[-1, shown][means[-1, shown] > 0], default=1)
    if rarest < 0.1:
        _logarithmic(axes)
        axes.set_ylim(rarest / 4, 1.5)
    else:
        axes.set_ylim(0, 1)
    axes.legend(fontsize="small", handlelength=1, labelspacing=0.2, borderpad=0.3)
    axes.grid(alpha=0.3)


def _logarithmic(axes: "Axes") -> None:
    """With plain labels and no minor ticks, since formulas and ticks take most of a picture's time."""
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()


def _values(name: str, profile: Profile, boost: Array | None, known: Any) -> Array:
    values = boost if name == "boost" else getattr(profile, name)
    values = np.where(known, np.nan if values is None else values, np.nan)
    return np.where(values > 0, values, np.nan) if name in ("boost", "count") else values


def _spans_decades(name: str, values: Array) -> bool:
    return bool(name in ("boost", "count") and (values > 0).any() and np.nanmax(values) > 20 * np.nanmin(values))


def _label(name: str, profile: Profile) -> str:
    unit, z_unit = profile.unit, profile.z_units[0]
    units = {"free_energy": unit, "mean_force": unit and z_unit and f"{unit}/{z_unit}"}
    return _with_unit(LABELS[name], units.get(name))


def _cv_label(profile: Profile, cv: int) -> str:
    return _with_unit("CV value z" if len(profile.axes) == 1 else f"z{_SUBSCRIPTS[cv]}", profile.z_units[cv])


def _with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({plain(unit)})" if unit else label
