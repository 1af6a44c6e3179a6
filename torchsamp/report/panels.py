"""What each picture of a run shows. The saved figures and TensorBoard's cards are both made of these."""

import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchsamp.records.profile import Array, Profile
from torchsamp.records.samples import Traces
from torchsamp.report.charts import COLOURS, GREY, LEVELS, Bars, Chart, Curve, Map, Sheet, ticks
from torchsamp.report.status import describe_well
from torchsamp.report.text import place_text, with_unit

LABELS = {
    "free_energy": "free energy F",
    "mean_force": "mean force F′",
    "sigma2": "effective diffusion σ²",
    "drift": "effective drift b",
    "diffusion_factor": "diffusion factor a",
    "count": "samples per bin",
}
#: Those with one number to a cell, whatever the number of CVs.
MAPS = ("free_energy", "diffusion_factor", "count")
#: A production's wells at one step, as its summary lists them.
Wells = tuple[int, list[dict[str, Any]]]

MAX_WELLS, MAX_BARS, MAX_TRACES = 4, 8, 3  # more would crowd a card, so the least are left out
MIN_VISITED_SHARE = 2e-3  # of the fullest bin; the walls beyond, which only warm-up climbed, stay blank
FAINTEST, MIN_FAINT = 0.15, 0.45  # the opacities of the earliest and the latest earlier estimate
MIN_PAUSE = 0.02  # of a trace's length; a shorter gap between its points does not show
#: A map of F has these levels in each decade, so that those at the bottom tell the wells apart.
ENERGY_LEVELS = 1, 1.5, 2, 3, 5, 7
_GREEK = {"phi": "φ", "psi": "ψ", "chi": "χ"}


def labelled(profile: Profile, labels: Mapping[str, str]) -> Profile:
    """With its CVs under the names that people are shown."""
    return dataclasses.replace(profile, z_name=[labels.get(name, name) for name in profile.z_names])


def pairs_of(profile: Profile) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(len(profile.axes)), 2))


def curve(name: str, profile: Profile, diffusion_factor: Array | None = None, earlier: Sequence[Profile] = ()) -> Chart:
    """One of `LABELS` against z, with the `earlier` estimates faintly behind it."""

    def values(each: Profile) -> Array:
        visited = each.count >= MIN_VISITED_SHARE * each.count.max()
        between = np.logical_or.accumulate(visited) & np.logical_or.accumulate(visited[::-1])[::-1]
        return _values(name, each, diffusion_factor, np.isfinite(each.free_energy) & (between | bool(each.period)))

    now, earlier = values(profile), earlier if name != "diffusion_factor" else ()
    opacities = np.linspace(FAINTEST, MIN_FAINT, len(earlier) + 1)[1:]
    curves = [
        Curve(_points(each)[0], values(each), GREY, opacity=x, thin=True)
        for each, x in zip(earlier, opacities, strict=True)
    ]
    curves.append(
        Curve(_points(profile)[0], now, band=2 * profile.free_energy_stderr if name == "free_energy" else None)
    )
    logarithmic, top = _spans_decades(name, now), 1.1 * float(np.nan_to_num(now).max())
    from_zero = name in ("sigma2", "diffusion_factor") and not logarithmic and top > 0
    note = "" if np.isfinite(now).any() else "not known"
    return Chart(
        curves, cv_label(profile, 0), _label(name, profile), logarithmic, (0, top) if from_zero else None, note
    )


def sheet(profiles: Sequence[Profile], earlier: Sequence[Sequence[Profile]] = ()) -> Sheet:
    """F along each of many CVs. Each entry of `earlier` has a profile for each of them."""
    charts = [curve("free_energy", each, None, [past[n] for past in earlier]) for n, each in enumerate(profiles)]
    named = [chart._replace(xlabel=each.z_names[0]) for chart, each in zip(charts, profiles, strict=True)]
    return Sheet(named, _label("free_energy", profiles[0]))


def contours(
    name: str,
    profile: Profile,
    pair: tuple[int, int],
    diffusion_factor: Array | None = None,
    earlier: Sequence[Profile] = (),
) -> Map:
    """Over two CVs, blank where F is unknown. A third CV is at its lowest F."""
    known = np.isfinite(profile.free_energy)
    values, label = _values(name, profile, diffusion_factor, known), _label(name, profile)
    if _spans_decades(name, values):
        values, label = np.log10(values), f"log₁₀ {label}"
    for third in set(range(values.ndim)) - set(pair):
        lowest = np.where(known, profile.free_energy, np.inf).argmin(third, keepdims=True)
        values = np.take_along_axis(values, lowest, third).squeeze(third)
        label = f"{label.replace('free energy ', '')}, best {profile.z_names[third]}"
    points, limits = [_points(profile)[cv] for cv in pair], []
    for axis, cv in enumerate(pair):
        z, reached = points[axis], np.flatnonzero(np.isfinite(values).any(1 - axis))
        ends = z[reached[[0, -1]]] if len(reached) > 1 else z[[0, -1]]
        if period := profile.periods[cv] and len(z) * (z[1] - z[0]):  # one more cell at each end closes the seam
            ends = z[[0, -1]] + np.array([-0.5, 0.5]) * period / len(z)
            points[axis], values = (
                np.r_[z[-1] - period, z, z[0] + period],
                values.take(range(-1, len(z) + 1), axis, mode="wrap"),
            )
        limits.append((float(ends[0]), float(ends[1])))
    levels = np.zeros(0)
    if min(values.shape) > 1 and np.isfinite(values).any():
        # A few cells high on the walls would otherwise take most of the colours.
        low, high = np.nanpercentile(values, [0, 97 if name == "free_energy" else 100])
        levels = ticks(low, high if high > low + 1e-6 * abs(low) else low + 1, LEVELS)
        if name == "free_energy" and high > 0:
            levels = np.outer(10 ** (np.floor(np.log10(high)) + np.arange(-2, 2)), ENERGY_LEVELS).ravel()
            levels = np.r_[0, levels[: np.searchsorted(levels, high) + 1][-LEVELS:]]
    past = [contours(name, each, pair) for each in earlier[-1:] if name == "free_energy"]
    labels = cv_label(profile, pair[0]), cv_label(profile, pair[1]), label
    return Map(points[0], points[1], values, *labels, limits[0], limits[1], levels, name == "free_energy", past)


def traces(kept: Traces, profiles: Sequence[Profile], replicas: int = 2) -> Chart:
    """Several CVs share the panel, for one replica. `profiles` name them."""
    step, cv = kept.step.numpy(), kept.cv.double().numpy()
    units = [unit for profile in profiles for unit in profile.z_units]
    cv = cv * np.squeeze(list(map(shown_factor, units)))
    if len(step) > 2:  # no line is drawn across a stage in which these replicas rest
        pauses = 1 + np.flatnonzero(np.diff(step) > MIN_PAUSE * (step[-1] - step[0]) + 2 * np.median(np.diff(step)))
        step, cv = np.insert(step, pauses, step[pauses]), np.insert(cv, pauses, np.nan, 0)
    if cv.ndim < 3:
        curves = [Curve(step, own, colour, thin=True) for own, colour in zip(cv.T[:replicas], COLOURS, strict=False)]
        return Chart(curves, "step", f"{cv_label(profiles[0], 0)} of single replicas")
    names = [name for profile in profiles for name in profile.z_names]
    shown = zip(cv[:, 0].T[:MAX_TRACES], COLOURS, names, strict=False)
    label = with_unit("CVs of one replica", "°" if set(units[:MAX_TRACES]) == {"rad"} else None)
    return Chart([Curve(step, own, colour, label=name, thin=True) for own, colour, name in shown], "step", label)


def wells(history: Sequence[Wells], along: str = "", units: Sequence[str | None] = ()) -> Chart:
    """The probability of each of the latest wells through production, with two standard errors."""
    labels = "step", f"probability, wells of {along}" if along else "probability of each well"
    latest = [well for well in history[-1][1] if well["probability"] is not None] if history else []
    if not latest:
        return Chart([], *labels, note="measured in production")
    places = np.array([well["place"] for well in latest])
    means, errors = np.full((2, len(history), len(latest)), np.nan)
    for row, (_, found) in enumerate(history):
        for well in found:  # a well's place shifts as F sharpens
            nearest = np.linalg.norm(places - well["place"], axis=1).argmin()
            means[row, nearest], errors[row, nearest] = np.array([well["probability"], well["stderr"]], dtype=float)
    steps, shown = [step for step, _ in history], np.argsort(-means[-1])[:MAX_WELLS]
    curves = [
        Curve(steps, means[:, index], colour, 2 * errors[:, index], describe_well(latest[index], units))
        for index, colour in zip(shown, COLOURS, strict=False)
    ]
    rarest = min(means[-1, shown][means[-1, shown] > 0], default=1)
    return Chart(curves, *labels, rarest < 0.1, (rarest / 4, 1.5) if rarest < 0.1 else (0, 1))


def precision(history: Sequence[tuple[int, float | None]], target: float, unit: str | None) -> Chart:
    steps, worst = np.array(history, dtype=float).reshape(-1, 2).T
    curves = [
        Curve(steps, worst, label="worst error"),
        Curve(steps, 0 * steps + target, GREY, label=f"target {target:g}"),
    ]
    note = "" if np.isfinite(worst).any() else "measured in production"
    return Chart([] if note else curves, "step", with_unit("error of a free energy", unit), True, note=note)


def ladder(summary: Mapping[str, Any]) -> Bars:
    tempering, kelvin = summary["tempering"], summary.get("temperature")
    shares = np.array(tempering["occupancy"] or [0] * len(tempering["temperatures"]), dtype=float)
    groups = np.array_split(np.arange(len(shares)), min(len(shares), MAX_BARS))
    rungs = [f"{kelvin * heat:.0f}" if kelvin else f"{heat:.2f}" for heat in tempering["temperatures"]]
    spans = ("–".join(dict.fromkeys([rungs[group[0]], rungs[group[-1]]])) for group in groups)
    names = [f"{span} K" if kelvin else f"T × {span}" for span in spans]
    caption = f"share of the time; {tempering['round_trips']:,} round trips"
    return Bars(names, [float(np.nansum(shares[group])) for group in groups], caption)


def conformers(summary: Mapping[str, Any]) -> Bars:
    """Each by its number and its place, as far as there is room for that."""
    rows, units = summary["conformers"][:MAX_BARS], summary["units"]["cv"]
    names = [f"{number}: {place_text(row['place'], units, 2)}" for number, row in enumerate(rows, 1)]
    caption = f"probability of each {'state' if summary.get('folding') else 'conformer'}"
    return Bars(names, [row["probability"] for row in rows], caption, [row["stderr"] for row in rows])


def reliance(shares: Mapping[str, float], name: str) -> Bars:
    shown = dict(itertools.islice(((key, x) for key, x in shares.items() if x >= 0.005), MAX_BARS))
    return Bars(list(shown), list(shown.values()), f"what {name} rests on")


def cv_label(profile: Profile, axis: int) -> str:
    name, unit = profile.z_names[axis], "°" if profile.z_units[axis] == "rad" else profile.z_units[axis]
    if greek := re.fullmatch(r"(phi|psi|chi)(\d?):.+", name):
        return f"{_GREEK[greek[1]]}{greek[2]} ({', '.join(filter(None, (name, unit)))})"
    return with_unit("CV value z" if name == "z" else name, unit)


def shown_factor(unit: str | None) -> float:
    """People are shown angles in degrees."""
    return 180 / np.pi if unit == "rad" else 1.0


def _points(profile: Profile) -> list[Array]:
    return [z * shown_factor(unit) for z, unit in zip(profile.axes, profile.z_units, strict=True)]


def _values(name: str, profile: Profile, diffusion_factor: Array | None, known: Any) -> Array:
    values = diffusion_factor if name == "diffusion_factor" else getattr(profile, name)
    values = np.where(known, np.nan if values is None else values, np.nan)
    return np.where(values > 0, values, np.nan) if name in ("diffusion_factor", "count") else values


def _spans_decades(name: str, values: Array) -> bool:
    return bool(
        name in ("diffusion_factor", "count") and (values > 0).any() and np.nanmax(values) > 20 * np.nanmin(values)
    )


def _label(name: str, profile: Profile) -> str:
    unit, z_unit = profile.unit, profile.z_units[0]
    units = {"free_energy": unit, "mean_force": unit and z_unit and f"{unit}/{z_unit}"}
    return with_unit(LABELS[name], units.get(name))
