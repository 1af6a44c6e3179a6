"""A summary in words, for a terminal."""

import math
from collections.abc import Iterator, Mapping
from typing import Any


def with_error(mean: float | None, stderr: float | None, unwidened: float | None = None, digits: int = 2) -> str:
    """So many `digits` of the error, and the mean to match. Doubt widens an error, but takes no digit off the mean."""
    if mean is None:
        return "n/a"
    if stderr == 0:
        return f"{mean:.6g}"

    def shown(value: float, error: float | None) -> str:
        if not error:
            return f"{value:.4g}"
        return f"{value:.{max(0, digits - 1 - math.floor(math.log10(error)))}f}"

    if stderr is None:  # withheld, so the mean must not look exact
        return f"{shown(mean, unwidened)} ± ?"
    return f"{shown(mean, stderr if unwidened is None else unwidened)} ± {shown(stderr, stderr)}"


def measured(entry: Mapping[str, Any], digits: int = 2) -> str:
    """The mean of an observable or the probability of a well, with its error."""
    value = entry["mean"] if "mean" in entry else entry["probability"]
    return with_error(value, entry["stderr"], entry.get("unwidened_stderr"), digits)


def distrust(summary: Mapping[str, Any]) -> str | None:
    """The first reason not to trust a run, or None if there is none. The first release stored only warnings."""
    warnings = summary.get("warnings", [])
    if summary.get("trusted", not warnings):
        return None
    return warnings[0] if warnings else "its summary gives no reason."


def lines(summary: Mapping[str, Any]) -> Iterator[str]:
    def shown(value: float | None, form: str) -> str:
        return "n/a" if value is None else format(value, form)

    time, units = summary["transition_time"], summary.get("units") or {}
    rows = {_with_unit(name, _unit_of(name, units)): entry for name, entry in summary["observables"].items()}
    width = max(14, *(len(name) + 1 for name in rows))
    yield f"\n{'':{width}}{'mean ± error':>22}{'ESS':>12}{'R-hat':>8}"
    for name, entry in rows.items():
        circular = "period" in entry
        mean = "no mean direction" if circular and entry["mean"] is None else measured(entry)
        mixing = f"{shown(entry['ess'], ',.0f'):>12}{shown(entry['rhat'], '.3f'):>8}"
        yield f"{name:{width}}{mean:>22}{mixing}" + "  (circular)" * circular
    if wells := summary.get("wells"):
        places = [", ".join(f"{z:.3g}" for z in well["place"]) for well in wells]
        title = _with_unit("well at", ", ".join(dict.fromkeys(filter(None, units.get("cv", ())))))
        width = max(width, *(len(text) + 1 for text in (title, *places)))
        yield f"\n{title:{width}}{'probability':>22}"
        for place, well in zip(places, wells, strict=True):
            yield f"{place:{width}}{measured(well):>22}"
    yield f"\ntransition time   {with_error(time['mean'], time['stderr'])} steps"
    yield f"effective sample  {shown(summary['steps_per_effective_sample'], ',.0f')} steps"
    yield f"acceptance        {shown(summary['acceptance'], '.3f')}"
    yield f"speed             {shown(summary['replica_steps_per_second'], ',.0f')} replica-steps/s ({summary['path']})"
    yield "tuning            " + ", ".join(f"{name} {value:.3g}" for name, value in summary["tuning"].items())
    yield f"verdict           {'trusted' if summary['trusted'] else 'NOT to be trusted'}"
    for found in summary["diagnostics"]:
        text = f"{found['message']} {found['cure']}".strip()
        yield f"{'note' if found['severity'] == 'note' else 'warning'}: {text}"
    if codes := list(dict.fromkeys(found["code"] for found in summary["diagnostics"])):
        yield f"The manual's page on diagnostics explains: {', '.join(codes)}"


def _unit_of(observable: str, units: dict[str, Any]) -> str | None:
    known = dict(zip(("cv", "cv2", "cv3"), units.get("cv", ()), strict=False))
    return (known | {"potential": units.get("energy")}).get(observable)


def _with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name
