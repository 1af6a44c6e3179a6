"""What summary.json holds."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch

from torchsamp.engine.tally import FIRST, OBSERVABLES, SECOND, TRANSITIONS, WEIGHT
from torchsamp.learning.grid import resampled
from torchsamp.learning.terrain import Terrain
from torchsamp.records.profile import Profile
from torchsamp.report import statistics, verdict
from torchsamp.report.verdict import Finding
from torchsamp.run import inspection
from torchsamp.run.production import Production
from torchsamp.run.warmup.phase import Tools

VERSION = 1
#: A hidden motion must have had the time to relax this often.
RELAXATIONS = 5
WITHOUT_EVIDENCE = {
    "explore": "before F and its reach had stopped changing",
    "refine": "before replicas had made round trips under a bias that the histogram agrees with",
    "learn": "before F was sharp",
}


def summarise(run: Tools, production: Production, warmup: int, rerun: str) -> tuple[dict[str, Any], Profile]:
    """The summary, and the profile that agrees with it. Every rank must call it. What cannot be computed is None.

    Args:
        rerun: how to learn a CV that this run's misses.
    """
    problem, chain, found, sums = run.problem, run.chain, run.findings, production.gathered()
    entries, changes = _statistics(run, production, sums)
    summary = _figures(run, production, sums, entries)
    summary["warmup"] = warmup
    findings = list(
        verdict.convergence(summary, entries, changes, found.weighed, not (problem.judge or problem.judged_by_wells))
    )
    crossed = summary["transition_time"]["count"] >= run.ranks.replicas
    in_equilibrium = (crossed or found.weighed) and not any(finding.floors for finding in findings)
    profile, disagreement = run.survey.report(in_equilibrium)
    terrain = Terrain(profile, problem.beta)
    summary["wells"] = _wells(run, terrain, entries)

    # A motion that is slow beside the CV does no harm if it is fast beside the run.
    hidden = found.hidden_time > (warmup + production.step) / RELAXATIONS
    summary["cross_check"] = ("disagreed" if hidden else "agreed") if found.cross_check == "made" else found.cross_check
    mean_weight = sums["totals"][:, WEIGHT].mean() / production.step or 1.0
    findings += [
        *verdict.no_bounds(entries, found.unconfined),
        *verdict.hidden_motion(entries, found.strays * hidden, found.shifts, rerun),
        *verdict.digits(entries, *inspection.rounding(chain), chain.lengths.dtype == torch.float32),
        *verdict.seams(inspection.seams(chain, profile) if summary["finished"] else {}, profile.shape),
        *(() if findings else verdict.isolation(summary, entries, found.weighed)),
        *verdict.traps(summary, entries, sums["longest_wait"], sums["waiting_weight"] / mean_weight),
        *verdict.health(summary),
        *verdict.coverage(terrain, entries, found.explored),
    ]
    if disagreement and problem.target.cv.smooth:
        text = f"the mean force is {disagreement:.2g} kT off the histogram, as where V has a jump or a wall."
        findings.append(Finding(f"{text} F is taken from the histogram."))
    if not problem.target.cv.smooth and not in_equilibrium:
        findings.append(Finding("F is only a guess: this CV needs the histogram for it, and that has not converged."))
    endings = [f"warm-up's phase {name} ended {WITHOUT_EVIDENCE[name]}" for name in found.cut_short]
    notes = [*problem.notes, *found.notes, *(note for note in chain.notes if note not in chain.warnings)]
    notes += [finding.text for finding in findings if finding.aside]
    if run.settings.warmup is None:
        findings += [
            Finding(f"{text}, at its limit. Try a better CV, or give a longer warmup.", {}) for text in endings
        ]
    else:
        notes += [f"{text}, because of the given warmup." for text in endings]
    if found.cross_check in ("off", "skipped"):
        reason = "it was turned off" if found.cross_check == "off" else "the warm-up had no room for it"
        notes.append(f"there was no check for a slow motion that the CV misses: {reason}.")

    verdict.widen_errors(entries, findings)
    if hidden or any(entry["stderr"] == math.inf for entry in entries.values()):
        profile = dataclasses.replace(profile, free_energy_stderr=None)  # type: ignore[arg-type]
    for number, well in enumerate(summary["wells"], 1):
        well |= {"stderr": entries[f"well {number}"]["stderr"]}
        del well["expected"]
    summary["trusted"] = all(finding.floors is None for finding in findings)
    summary["warnings"] = [
        *(finding.text for finding in findings if not finding.aside),
        *problem.warnings,
        *problem.distrust,
        *chain.warnings,
    ]
    return _for_json(summary | {"notes": notes}), profile


def _statistics(run: Tools, production: Production, sums: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Of each observable and each well."""

    def moments(totals: Any, own: Any) -> list[tuple[Any, ...]]:
        stepwise = zip(totals[:, FIRST].T, totals[:, SECOND].T, strict=True)
        return [*((totals[:, WEIGHT], *pair) for pair in stepwise), *map(tuple, own.transpose(1, 2, 0))]

    wells = run.survey.travels.count
    names = [*OBSERVABLES, *production.names[:wells], *(name.partition(" ")[2] for name in production.names[wells:])]
    names = [name + "'" * (name in names[:i]) for i, name in enumerate(names)]  # a user's may be called "well 1"
    centres = [*run.chain.watch.centre.tolist(), *production.own_centre.tolist()]
    whole, early = moments(sums["totals"], sums["own"]), moments(sums["early"], sums["own_early"])
    entries, changes = {}, {}
    for name, (weight, first, second), before, centre in zip(names, whole, early, centres, strict=True):
        entries[name] = statistics.describe(weight, first, second, centre, sums["start"])
        changes[name] = statistics.change(weight, first, *before[:2])
        if production.step < 4:
            entries[name].update(ess=math.nan, rhat=math.nan)
    return entries, changes


def _figures(run: Tools, production: Production, sums: dict[str, Any], entries: dict[str, Any]) -> dict[str, Any]:
    problem, chain, steps, replicas = run.problem, run.chain, production.step, run.ranks.replicas
    travels, crossings = run.survey.travels, sums["totals"][:, TRANSITIONS]
    time, error = statistics.ratio(0 * crossings + steps, crossings)
    described = list(entries.values())
    described = described[: len(OBSERVABLES)] + described[len(OBSERVABLES) + travels.count :]
    effective = entries["upper_state"]["ess"] if crossings.any() or run.findings.weighed else 1.0
    return {
        "format_version": VERSION,
        "finished": steps >= production.length,
        "sampler": run.settings.sampler,
        "beta": problem.beta,
        "bias": run.adaptation.bias,
        "weighted": bool(run.adaptation.bias) and not chain.swapping,
        "masses": problem.masses,
        "replicas": replicas,
        "steps": steps,
        "units": problem.units,
        "observables": dict(zip([*OBSERVABLES, *problem.further_cvs, *problem.observables], described, strict=True)),
        "steps_per_effective_sample": replicas * steps / (effective or math.nan),
        "transition_time": {"mean": time, "stderr": error, "count": int(crossings.sum())},
        "transition_sets": None if problem.judged_by_wells else [float(chain.watch.low), float(chain.watch.high)],
        "judged": problem.judge is not None,
        "well_transitions": run.ranks.sum(travels.hops).view(travels.count, -1).tolist(),
        **statistics.rates(sums["totals"].sum(0)),
        "longest_wait": int(sums["longest_wait"].max()),
        "outside_range": run.survey.estimator.share_outside(),
        "tuning": run.adaptation.reported(),
        "tuned": run.adaptation.free,
        "replica_steps_per_second": replicas * steps / (production.seconds or math.nan),
        "path": chain.stepper.path,
        "ran": chain.stepper.ran | {f"observable {name}": "eager" for name in problem.observables},
    }


def _wells(run: Tools, terrain: Terrain, entries: dict[str, Any]) -> list[dict[str, Any]]:
    """Those that production followed, each at the least F of its basin, with the probability that F gives it too."""
    travels = run.survey.travels
    known = resampled(1.0 * terrain.known, terrain.profile, travels.grid.axes).ravel() > 0.5
    energy = np.where(known, resampled(terrain.free_energy, terrain.profile, travels.grid.axes).ravel(), np.inf)
    basin, mass = travels.basin.cpu().numpy(), np.exp(-energy)
    wells = []
    for number, place in enumerate(travels.places):
        if mass[basin == number].any():
            place = travels.grid.centres[np.where(basin == number, energy, np.inf).argmin()]
        expected = float(mass[basin == number].sum() / (mass.sum() or 1))
        wells.append(
            {"place": place.tolist(), "probability": entries[f"well {number + 1}"]["mean"], "expected": expected}
        )
    return wells


def _for_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_for_json, value))
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
