"""A summary in words and tables."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

#: Rows of cells, the headings first.
Table = list[list[str]]
SHOWN_CONFORMERS = 12
SHOWN_INPUTS = 8  # of a network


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


def named_observables(summary: Mapping[str, Any]) -> dict[str, Any]:
    """With each CV under its name. Where V stands in for a CV, it is there once."""
    names = {_cv_key(number): name for number, name in enumerate(summary.get("cv_names") or ())}
    entries = summary["observables"]
    order = sorted((key for key in entries if names.get(key) != "V"), key=lambda key: key not in names)
    return {key if names.get(key, key) in entries else names[key]: entries[key] for key in order}


def wells_of_each_cv(summary: Mapping[str, Any]) -> dict[str, list[dict[str, Any]]]:
    """CVs that share a grid have theirs together."""
    return summary.get("wells_by_cv") or {", ".join(summary.get("cv_names") or ["cv"]): summary.get("wells") or []}


def cv_labels(summary: Mapping[str, Any]) -> list[str]:
    """The CVs as people are shown them, with a molecule's atoms by name."""
    return summary.get("cv_labels") or summary.get("cv_names") or ["cv"]


def place_text(place: Sequence[float], units: Sequence[str | None] = (), digits: int = 3) -> str:
    """With angles in degrees."""
    pairs = zip(place, [*units, *[None] * len(place)], strict=False)
    return ", ".join(f"{math.degrees(z):z.0f}°" if unit == "rad" else f"{z:.{digits}g}" for z, unit in pairs)


def used_tuning(tuning: Mapping[str, Any]) -> dict[str, Any]:
    """Without the shape of a diffusion factor that is 1 everywhere."""
    is_plain = tuning.get("cap") == 1 or (tuning.get("alpha"), tuning.get("balance"), tuning.get("kappa")) == (0, 1, 1)
    return {name: x for name, x in tuning.items() if not (is_plain and name in ("cap", "alpha", "balance", "kappa"))}


def shown_observables(summary: Mapping[str, Any]) -> dict[str, Any]:
    """A molecule has no upper state, unless the user has said what that is. A solvation's averages mean nothing."""
    if summary.get("solvation"):
        return {}
    entries = named_observables(summary)
    return {x: entries[x] for x in entries if x != "upper_state" or not summary.get("molecule") or summary["judged"]}


def tables(summary: Mapping[str, Any]) -> Iterator[Table]:
    """A molecule's conformers, the wells, and the averages."""
    found = _conformers(summary), _rests_on(summary), _wells(summary), _averages(summary)
    return (table for table in found if len(table) > 1)


def _conformers(summary: Mapping[str, Any]) -> Table:
    if not (found := summary.get("conformers")):
        return []
    units, names, is_protein = summary["units"], cv_labels(summary), bool(summary.get("folding"))
    columns = [(axis, unit) for axis, unit in enumerate(units["cv"]) if names != ["V"]]
    heads = [with_unit(names[axis], "°" if unit == "rad" else unit) for axis, unit in columns]
    heads += ["copies"] * (not is_protein)
    table = [["state" if is_protein else "conformer", *heads, "probability", with_unit("ΔF", units.get("energy"))]]
    for number, one in enumerate(found[:SHOWN_CONFORMERS], 1):
        cells = [place_text([one["place"][axis]], [unit]).removesuffix("°") for axis, unit in columns]
        cells += [str(one.get("degeneracy", 1))] * (not is_protein)
        table.append([str(number), *cells, measured(one), with_error(one["delta_f"], one["delta_f_stderr"])])
    further = sum(one["probability"] for one in found[SHOWN_CONFORMERS:])
    span = f"{SHOWN_CONFORMERS + 1}" + f" to {len(found)}" * (len(found) > SHOWN_CONFORMERS + 1)
    rests = {span: further, "others": 1 - sum(x["probability"] for x in found)}
    return table + [[name, *[""] * len(heads), f"{rest:.2g}", ""] for name, rest in rests.items() if rest > 1e-4]


def _rests_on(summary: Mapping[str, Any]) -> Table:
    outputs = (summary.get("folding") or {}).get("rests_on") or {}
    columns = [[f"{name} ({share:.0%})" for name, share in each.items()][:SHOWN_INPUTS] for each in outputs.values()]
    return [[f"{name} rests on" for name in cv_labels(summary)], *map(list, zip(*columns, strict=True))]


def _wells(summary: Mapping[str, Any]) -> Table:
    """Not where they are the conformers over again, or a protein's many torsions'."""
    each, names, units = wells_of_each_cv(summary), cv_labels(summary), (summary.get("units") or {}).get("cv", ())
    is_protein = (summary.get("molecule") or {}).get("is_protein")
    if names == ["V"] or summary.get("solvation") or (summary.get("conformers") and (len(each) == 1 or is_protein)):
        return []
    titles = names if summary.get("wells_by_cv") else [", ".join(names)]
    rows = [
        [title, place_text(well["place"], units[axis:]), measured(well)]
        for axis, (title, wells) in enumerate(zip(titles, each.values(), strict=True))
        for well in wells
    ]
    return [
        ["", with_unit("well at", ", ".join(dict.fromkeys(x for x in units if x and x != "rad"))), "probability"],
        *rows,
    ]


def _averages(summary: Mapping[str, Any]) -> Table:
    """A molecule's torsions have their wells instead."""
    units, names = summary.get("units") or {}, summary.get("cv_names") or []
    unit_of = {"potential": units.get("energy")} | ({"density": "g/cm³"} if summary.get("box") else {})
    for number, unit in enumerate(units.get("cv", ())):
        unit_of |= dict.fromkeys((_cv_key(number), *names[number : number + 1]), unit)
    table, labels = [["", "mean ± error", "ESS", "R-hat", ""]], dict(zip(names, cv_labels(summary), strict=False))
    for name, entry in shown_observables(summary).items():
        unit = unit_of.get(name) or ("rad" if math.isclose(entry.get("period") or 0, math.tau) else None)
        if unit == "rad" and summary.get("molecule"):
            if name in names and summary.get("conformers"):
                continue
            keys = ("mean", "stderr", "unwidened_stderr")
            entry, unit = entry | {key: entry[key] and math.degrees(entry[key]) for key in keys}, "°"
        mean = "no mean direction" if "period" in entry and entry["mean"] is None else measured(entry)
        remark = upper_state(summary) if name == "upper_state" else "(circular)" * ("period" in entry)
        title = with_unit(labels.get(name, name), unit if unit == "°" else unit_of.get(name))
        table.append([title, mean, _shown(entry["ess"], ",.0f"), _shown(entry["rhat"], ".3f"), remark])
    return table


def upper_state(summary: Mapping[str, Any]) -> str:
    """What that observable is the probability of."""
    names, sets = summary.get("cv_names") or ["cv"], summary.get("transition_sets")
    along = names[0] if summary.get("wells_by_cv") else ", ".join(names)
    if number := summary.get("upper_well"):
        return f"(the well at {along} = {place_text(summary['wells'][number - 1]['place'])})"
    if not sets:
        return ""
    along = "the reference CV" if summary.get("judged") else names[0]
    return f"({along} nearer to {sets[1]:.3g} than to {sets[0]:.3g})"


def aligned(table: Table) -> Iterator[str]:
    """The first column to the left, and the others to the right, but for a last one without a heading."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for first, *rest in table:
        cells = (x.rjust(width) if head else x for x, width, head in zip(rest, widths[1:], table[0][1:], strict=True))
        yield "   ".join([first.ljust(widths[0]), *cells]).rstrip()


def lines(summary: Mapping[str, Any]) -> Iterator[str]:
    time, shown = summary["transition_time"], _shown
    for table in tables(summary):
        yield "\n" + "\n".join(aligned(table))
    how = ", with jumps" * summary.get("jumps", False)
    if molecule := summary.get("molecule"):
        held = ", ".join(molecule["held"]) or "nothing"
        at = f", at {summary['temperature']:g} K" if summary.get("temperature") else ""
        yield f"\nThe molecule is {molecule['medium']}{at}. Held fixed: {held}."
    if found := summary.get("solvation"):
        yield f"\nsolvation free energy   {with_error(found['mean'], found['stderr'])} kJ/mol"
    yield ""
    if not molecule or summary["judged"] or (len(summary["cv_names"]) == 1 and summary["cv_names"] != ["V"]):
        yield f"transition time   {with_error(time['mean'], time['stderr'])} steps{how}"
    if "upper_state" in shown_observables(summary):
        yield f"effective sample  {shown(summary['steps_per_effective_sample'], ',.0f')} steps"
    jumps = (summary.get("moves") or {}).get("jump")
    yield f"acceptance        {shown(summary['acceptance'], '.3f')}" + (
        f", and {jumps['acceptance']:.3f} of jumps" if jumps else ""
    )
    yield f"speed             {shown(summary['replica_steps_per_second'], ',.0f')} replica-steps/s ({summary['path']})"
    yield "tuning            " + ", ".join(
        f"{name} {value:.3g}" for name, value in used_tuning(summary["tuning"]).items()
    )
    if ladder := summary.get("tempering"):
        rungs = ladder["temperatures"]
        kelvin = summary.get("temperature")
        top = f"{kelvin * rungs[-1]:.0f} K" if kelvin else f"{rungs[-1]:.3g} times the temperature"
        yield f"ladder            {len(rungs)} rungs up to {top}"
    if precision := summary.get("precision"):
        yield f"precision         {shown(precision['worst'], '.2g')} at worst, of {precision['target']:g} asked for"
    yield f"verdict           {'trusted' if summary['trusted'] else 'NOT to be trusted'}"
    for found in summary["diagnostics"]:
        text = f"{found['message']} {found['cure']}".strip()
        yield f"{'note' if found['severity'] == 'note' else 'warning'}: {text}"
    if codes := list(dict.fromkeys(found["code"] for found in summary["diagnostics"])):
        yield f"The manual's page on diagnostics explains: {', '.join(codes)}"


def _shown(value: float | None, form: str) -> str:
    return "n/a" if value is None else format(value, form)


def _cv_key(number: int) -> str:
    return f"cv{number + 1}" if number else "cv"


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name
