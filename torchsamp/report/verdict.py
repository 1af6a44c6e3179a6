"""Says what is wrong with a run, what to do about it, and what is left of its error bars."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchsamp.learning.terrain import Terrain
from torchsamp.records.profile import Array
from torchsamp.report.statistics import SUPERCHAINS, Change

Entries = Mapping[str, dict[str, float]]
#: R-hat², beyond its noise, and the standard errors between the early and the late mean.
MOST_RHAT2, MOST_DRIFT = 1.02, 4.5
#: A replica's early and late means may be this much correlated, or else by fewer standard errors than that.
MOST_MEMORY, MEMORY_ERRORS = 0.6, 5.0
FEWEST_EFFECTIVE = 100
#: A well that the replicas hardly ever enter is no fault if it has less probability than this. Nor is a trap that has
#: less than this share of the mean weight, while such traps take less than that share of all steps.
SLIGHT, MOST_IDLE = 1e-3, 0.05
#: An unvisited share of a period that is wider than the top of one barrier.
WIDE_GAP = 1 / 8
#: The kT that a last digit may be worth. The bias is about a twelfth of its square.
MOST_ROUNDING = 0.03
FROM_WARM_UP = "The weights of the states come from the warm-up's biased sampling."


class Finding(NamedTuple):
    """A warning. With `floors`, the run is not to be trusted, and no error that they name is below its entry.

    An infinite entry withholds that error.
    """

    text: str
    floors: Mapping[str, float] | None = None
    aside: bool = False  #: a note, and no warning


def widen_errors(entries: Entries, findings: Iterable[Finding]) -> None:
    for name, entry in entries.items():
        floor = max((finding.floors.get(name, 0) for finding in findings if finding.floors), default=0)
        if floor > entry["stderr"] or floor == math.inf:
            entry.update(
                stderr=floor, ess=min(max((entry["sd"] / floor) ** 2, 1.0), entry["ess"]) if entry["ess"] > 1 else 1.0
            )


def _withheld(entries: Entries) -> dict[str, float]:
    return dict.fromkeys(entries, math.inf)


def convergence(
    summary: dict[str, Any], entries: Entries, changes: Mapping[str, Change], weighed: bool, sets_of_cv: bool
) -> Iterator[Finding]:
    """`entries` holds the observables and the wells."""
    replicas, steps, crossings = summary["replicas"], summary["steps"], summary["transition_time"]["count"]
    cure = "Run for longer, or try a better CV." if summary["bias"] else "Use --bias 1 (bias=1), or run for longer."
    if replicas < 4 or steps < 4:
        yield Finding(
            f"with {replicas} replica(s) and {steps} step(s), some diagnostics cannot be computed: errors need "
            "2 replicas, R-hat 4, and both need 4 steps."
        )
    if crossings < replicas / 2:
        happened = f"only {crossings} transitions among {replicas} replicas" if crossings else "no replica crossed"
        text = f"not converged: {happened} in production."
        if weighed and entries["upper_state"]["sd"] > 0:
            yield Finding(f"{text} {FROM_WARM_UP} {cure}")
            return
        # Replicas that never crossed agree with each other, not with the truth: they count as one sample.
        low, high = summary["transition_sets"] if sets_of_cv else (0, 0)
        floors = {name: entry["sd"] if crossings else math.inf for name, entry in entries.items()}
        floors |= {"upper_state": 0.5} | ({"cv": max(entries["cv"]["sd"], (high - low) / 2)} if sets_of_cv else {})
        yield Finding(f"{text} The averages may miss a state, and their errors are widened or withheld. {cure}", floors)
        return

    def remembers(name: str) -> bool:
        entry, change = entries[name], changes[name]
        spread = entry["ess"] > 0 and entry["rhat"] ** 2 > MOST_RHAT2 + 3 * SUPERCHAINS / entry["ess"]
        return spread or (change.memory > MOST_MEMORY and change.memory_errors > MEMORY_ERRORS)

    if slow := list(filter(remembers, entries)):
        worst = max(entries[name]["rhat"] for name in slow)
        text = f"not converged: replicas remember their start (R-hat {worst:.3f} for {', '.join(slow)})."
        if weighed and "upper_state" in slow:  # they began at equilibrium, so the errors hold
            yield Finding(f"{text} {FROM_WARM_UP} {cure}")
        else:
            kept = {name: max(1 - entries[name]["rhat"] ** -2, np.nan_to_num(changes[name].memory)) for name in slow}
            cause = "" if "upper_state" in slow else " The CV's own states mix, so the CV misses a slow motion."
            yield Finding(f"{text}{cause} {cure}", {name: entries[name]["sd"] * kept[name] ** 0.5 for name in slow})
    if replicas >= 16 and (moving := [name for name, change in changes.items() if change.errors > MOST_DRIFT]):
        floors = {name: np.nan_to_num(change.size) for name, change in changes.items()}
        yield Finding(
            f"not converged: the mean of {', '.join(moving)} drifts during production. Lengthen the warm-up.", floors
        )
    if entries["upper_state"]["ess"] < FEWEST_EFFECTIVE:
        yield Finding(f"not converged: the upper state has fewer than {FEWEST_EFFECTIVE} effective samples. {cure}", {})


def isolation(summary: dict[str, Any], entries: Entries, weighed: bool) -> Iterator[Finding]:
    """A third state must not hide behind two that mix."""
    wells, hops = summary["wells"], np.array(summary["well_transitions"])
    for number, well in enumerate(wells if len(wells) > 2 else ()):
        visits, probability = hops[:, number].sum(), well["probability"]
        # At equilibrium it must be entered more often than replicas are found in it.
        if (
            visits < summary["replicas"] * min(max(probability, well["expected"]), 0.5) / 2
            and max(probability, well["expected"]) > SLIGHT
        ):
            source = FROM_WARM_UP if weighed else "Its weight is a guess."
            place = ", ".join(f"{z:.3g}" for z in well["place"])
            floors = None if weighed else _withheld(entries)
            yield Finding(f"not converged: the well at {place} was entered {visits} times. {source} Run on.", floors)


def traps(summary: dict[str, Any], entries: Entries, longest_wait: Array, weight: Array) -> Iterator[Finding]:
    """`weight` is that of the point where each replica waited, over the mean."""
    limit = min(2000, max(summary["steps"], 200)) * summary["tuning"].get("leaps", 1) ** 0.5
    if trapped := np.flatnonzero(longest_wait >= limit).tolist():
        share = float(longest_wait[trapped].sum()) / (summary["replicas"] * summary["steps"])
        text = f"{len(trapped)} replica(s) were trapped, for up to {longest_wait.max():.0f} steps in a row"
        if share < MOST_IDLE and (weight[trapped] < SLIGHT).all():
            yield Finding(f"{text}, where the bias had lifted them too high to count in any average.", aside=True)
        else:
            yield Finding(
                f"{text} (the first is number {trapped[0]}). Lower the step size, alpha or the cap.",
                {name: share * entry["sd"] for name, entry in entries.items()},
            )


def health(summary: dict[str, Any]) -> Iterator[Finding]:
    if summary["acceptance"] < 0.05:
        yield Finding(f"only {summary['acceptance']:.1%} of the proposals were accepted. Lower the step size.")
    if (failed := sum(summary["rejections"].values()) - summary["rejections"]["metropolis"]) > 0.3:
        yield Finding(
            f"the implicit solves failed for {failed:.0%} of the proposals. Lower the step size, or raise sweeps."
        )
    if summary["non_finite"] > 1e-6:  # less is a repulsive core that overflows now and then
        yield Finding(
            f"the potential was not finite at {summary['non_finite']:.2g} of the proposals, which were rejected."
        )
    if summary["outside_range"] > 0.01:
        yield Finding(f"{summary['outside_range']:.1%} of the samples lie outside the bins. Widen cv_range.")
    for name, observable in summary["observables"].items():
        if not math.isfinite(observable["mean"]):
            yield Finding(f"the observable {name} was NaN or infinite for some samples, so it has no mean.")


def coverage(terrain: Terrain, entries: Entries, explored: bool) -> Iterator[Finding]:
    cells, grid = terrain.wells.cells, terrain.grid
    for axis, period in enumerate(grid.periods):
        seen = np.unique((terrain.profile.count > 0).nonzero()[axis])
        gap = (np.diff(seen, append=seen[0] + grid.shape[axis]).max() - 1) / grid.shape[axis] if len(seen) else 0
        if period and gap > WIDE_GAP:
            yield Finding(
                f"{gap:.0%} of the period of {_cv(axis, grid.shape)} was never visited, which could hide a well, so "
                "the errors are withheld. " + ("Raise explore_depth." if explored else "Lengthen the warm-up."),
                _withheld(entries),
            )
    if grid.periodic == (False,) and (~terrain.known[min(cells) : max(cells)]).sum() > 3:
        yield Finding("F has unvisited bins between its wells, so their difference is a guess. Lengthen the warm-up.")
    if len(cells) == 1 and not explored:
        yield Finding(
            "only one well was found, and warm-up did not finish looking for others. Leave warmup and preset unset, "
            "so that it can.",
            {},
        )


def no_bounds(entries: Entries, unconfined: bool) -> Iterator[Finding]:
    if unconfined:
        yield Finding(
            "F rises too little, over hundreds of times the width of the first well, to confine the CV. The errors are "
            "withheld. If parts can drift apart for good, add a wall to the potential. If there is one, give more "
            "bins. If the potential is a log-density, change its sign.",
            _withheld(entries),
        )


def hidden_motion(entries: Entries, strays: int, shifts: Mapping[str, float], command: str) -> Iterator[Finding]:
    if strays:
        spreads = {name: abs(shift) / (entries[name]["sd"] or 1e-300) for name, shift in shifts.items()}
        largest = ", ".join(
            f"{name} by {shifts[name]:+.3g}" for name in sorted(spreads, key=spreads.__getitem__)[::-1][:3]
        )
        floors = {name: max(entry["sd"], abs(shifts.get(name, 1.0)) / 2) for name, entry in entries.items()}
        yield Finding(
            f"the CV misses a slow motion: {strays} independently prepared replicas stay different from the others, "
            f"in the mean of {largest}. F and the averages may give their state a wrong weight, so the errors "
            f"are widened. Add that motion as a further CV, or learn it: {command}",
            floors,
        )


def digits(entries: Entries, energy: float, position: float, single: bool) -> Iterator[Finding]:
    wider = ", or use float64" * single
    if energy > MOST_ROUNDING:
        text = f"V is rounded by {energy:.2g} kT, too few digits for the Metropolis test. The errors are withheld."
        cure = f"Take the constant out of the potential, and any large terms that cancel{wider}."
        yield Finding(f"{text} {cure}", _withheld(entries))
    elif position > MOST_ROUNDING:
        text = f"the last digit of a coordinate is worth {position:.2g} kT, too few digits for the Metropolis test."
        yield Finding(f"{text} The errors are withheld. Move the system to the origin{wider}.", _withheld(entries))


def seams(found: Mapping[int, tuple[float, float]], shape: tuple[int, ...]) -> Iterator[Finding]:
    for axis, (low, high) in found.items():
        yield Finding(
            f"{_cv(axis, shape)} jumps between {low:.4g} and {high:.4g}, as an angle does at its seam, so wells and "
            f"transitions are miscounted. Declare it periodic: give it a periodic_range, or use --periodic "
            f"--cv-range {low:.4g} {high:.4g}.",
            {},
        )


def _cv(axis: int, shape: tuple[int, ...]) -> str:
    return "the CV" if len(shape) == 1 else f"CV {axis + 1}"
