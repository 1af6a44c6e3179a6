"""Says what is wrong with a run, and what to do about it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchsamp.learning.terrain import Terrain
from torchsamp.records.profile import Array
from torchsamp.report.statistics import SUPERCHAINS


def widen_errors(summary: dict[str, Any]) -> None:
    """Replicas that never crossed agree with each other, not with the truth: count them as one sample."""
    low, high = summary["transition_sets"]
    for name, observable in summary["observables"].items():
        floor = {"upper_state": 0.5, "cv": 0 if summary["judged"] else (high - low) / 2}.get(name, 0)
        observable.update(stderr=max(observable["sd"], floor), ess=1.0)


def convergence(summary: dict[str, Any], drifts: dict[str, float], weighed: bool) -> Iterator[str]:
    replicas, steps, observables = summary["replicas"], summary["steps"], summary["observables"]
    crossings = summary["transition_time"]["count"]
    cure = "Run for longer, or try a better CV." if summary["bias"] else "Use --bias 1 (bias=1), or run for longer."
    if replicas < 4 or steps < 4:
        yield (
            f"with {replicas} replica(s) and {steps} step(s), some diagnostics cannot be computed: errors need "
            "2 replicas, R-hat 4, and both need 4 steps."
        )
    if crossings < replicas / 2:
        happened = f"only {crossings} transitions among {replicas} replicas" if crossings else "no replica crossed"
        if weighed:
            meaning = "The weights of the states come from the warm-up's biased sampling."
        else:
            meaning = "The averages may miss a state, and their errors " + (
                "are too small." if crossings else "are widened."
            )
        yield f"not converged: {happened} in production. {meaning} {cure}"
        return
    noise = {name: 3 * SUPERCHAINS / entry["ess"] for name, entry in observables.items() if entry["ess"] > 0}
    if slow := [name for name in noise if observables[name]["rhat"] ** 2 > 1.02 + noise[name]]:
        worst = max(observables[name]["rhat"] for name in slow)
        yield f"not converged: replicas remember their start (R-hat {worst:.3f} for {', '.join(slow)}). {cure}"
    if replicas >= 16 and (moving := [name for name, errors in drifts.items() if errors > 4.5]):
        yield f"not converged: the mean of {', '.join(moving)} drifts during production. Lengthen the warm-up."
    if observables["upper_state"]["ess"] < 100:
        yield f"not converged: the upper state has fewer than 100 effective samples. {cure}"


def health(summary: dict[str, Any], longest_wait: Array) -> Iterator[str]:
    limit = min(2000, max(summary["steps"], 200)) * summary["tuning"].get("leaps", 1) ** 0.5
    if trapped := np.flatnonzero(longest_wait >= limit).tolist():
        yield (
            f"{len(trapped)} replica(s) were trapped, for up to {longest_wait.max():.0f} steps in a row "
            f"(the first is number {trapped[0]}). Lower the step size, alpha or the cap."
        )
    if summary["acceptance"] < 0.05:
        yield f"only {summary['acceptance']:.1%} of the proposals were accepted. Lower the step size."
    if (failed := sum(summary["rejections"].values()) - summary["rejections"]["metropolis"]) > 0.3:
        yield f"the implicit solves failed for {failed:.0%} of the proposals. Lower the step size, or raise sweeps."
    if summary["non_finite"] > 1e-6:  # less is a repulsive core that overflows now and then
        yield f"the potential was not finite at {summary['non_finite']:.2g} of the proposals, which were rejected."
    if summary["outside_range"] > 0.01:
        yield f"{summary['outside_range']:.1%} of the samples lie outside the bins. Widen cv_range."
    for name, observable in summary["observables"].items():
        if not math.isfinite(observable["mean"]):
            yield f"the observable {name} was NaN or infinite for some samples, so it has no mean."


def coverage(terrain: Terrain, explored: bool) -> Iterator[str]:
    wells = terrain.wells
    if not terrain.period and len(wells) > 1 and (~terrain.known[min(wells) : max(wells)]).sum() > 3:
        yield "F has unvisited bins between its wells, so their difference is a guess. Lengthen the warm-up."
    if len(wells) == 1 and not explored:
        yield (
            "only one well was found, and warm-up did not finish looking for others. "
            "Leave warmup and preset unset, so that it can."
        )
