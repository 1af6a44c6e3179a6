"""What summary.json holds."""

import dataclasses
import math
from typing import Any

import numpy as np

from torchsamp.engine.tally import OBSERVABLES, TRANSITIONS
from torchsamp.learning.terrain import Terrain
from torchsamp.records.profile import Profile
from torchsamp.report import statistics
from torchsamp.report.checks import diagnose
from torchsamp.report.checks.mixing import populations_converged
from torchsamp.report.diagnostics import Diagnostic, Severity, least_errors, verdict, widened
from torchsamp.run import quantities
from torchsamp.run.evidence import Collected, collect, energy_on, well_transitions
from torchsamp.run.production import Production
from torchsamp.run.warmup.phase import Tools

VERSION = 1


def summarise(run: Tools, production: Production, warmup: int, rerun: str) -> tuple[dict[str, Any], Profile]:
    """The summary, and the profile that agrees with it. Every rank must call it. What cannot be computed is None.

    Args:
        rerun: how to learn a CV that this run's misses.
    """
    problem, chain, steps, replicas = run.problem, run.chain, production.step, run.ranks.replicas
    collected = collect(run, production, warmup, rerun)
    evidence = collected.evidence
    diagnostics = [*diagnose(evidence), *_relayed(run)]
    floors, profile = least_errors(diagnostics, evidence.estimates), _profile(run, collected, diagnostics)
    names = [*OBSERVABLES, *problem.further_cvs, *problem.observables]
    observables = {name: quantities.entry(name, problem, evidence.estimates, floors) for name in names}
    crossings = collected.totals[:, TRANSITIONS]
    time, error = statistics.ratio(0 * crossings + steps, crossings)
    summary = {
        "format_version": VERSION,
        "finished": steps >= production.length,
        "sampler": run.settings.sampler,
        "beta": problem.beta,
        "bias": run.adaptation.bias,
        "weighted": bool(run.adaptation.bias) and not chain.swapping,
        "masses": problem.masses,
        "replicas": replicas,
        "warmup": warmup,
        "steps": steps,
        "units": problem.units,
        "observables": observables,
        "wells": _wells(run, collected, profile, floors),
        "well_transitions": well_transitions(run, collected.groups).tolist(),
        "steps_per_effective_sample": replicas * steps / (observables["upper_state"]["ess"] or math.nan),
        "transition_time": {"mean": time, "stderr": error, "count": int(crossings.sum())},
        "transition_sets": None if problem.judged_by_wells else [float(chain.watch.low), float(chain.watch.high)],
        "judged": problem.judge is not None,
        **statistics.rates(collected.totals.sum(0)),
        "longest_wait": evidence.longest_wait,
        "outside_range": evidence.outside_range,
        "tuning": evidence.tuning,
        "tuned": run.adaptation.free,
        "cross_check": evidence.cross_check,
        "replica_steps_per_second": replicas * steps / (production.seconds or math.nan),
        "path": chain.stepper.path,
        "ran": chain.stepper.ran | {f"observable {name}": "eager" for name in problem.observables},
        **verdict(diagnostics, evidence.owners),
    }
    return _for_json(summary), profile


def _relayed(run: Tools) -> list[Diagnostic]:
    """What was said of the input, of warm-up and of the kernels, on the way."""
    problem, chain = run.problem, run.chain
    said = (
        ("input", Severity.WARNING, problem.warnings),
        ("wrong_kernel", Severity.WARNING, problem.distrust),
        ("slow_path", Severity.WARNING, chain.warnings),
        ("input", Severity.NOTE, problem.notes),
        ("warmup", Severity.NOTE, run.findings.notes),
        ("slow_path", Severity.NOTE, [note for note in chain.notes if note not in chain.warnings]),
    )
    return [Diagnostic(code, severity, text) for code, severity, texts in said for text in texts]


def _profile(run: Tools, collected: Collected, diagnostics: list[Diagnostic]) -> Profile:
    """F has an error only where production has samples, since nothing else vouches for warm-up's."""
    evidence = collected.evidence
    profile = collected.with_histogram if populations_converged(evidence) else evidence.profile
    assert profile is not None
    vouched = (run.survey.estimator.visits() > 0) & (not any(found.spoils_profile for found in diagnostics))
    return dataclasses.replace(profile, free_energy_stderr=np.where(vouched, profile.free_energy_stderr, np.nan))


def _wells(run: Tools, collected: Collected, profile: Profile, floors: dict[str, float]) -> list[dict[str, Any]]:
    """Each at the least F of its basin."""
    travels, grid = run.survey.travels, run.survey.travels.grid
    energy = energy_on(travels, Terrain(profile, run.problem.beta))
    basin, wells = collected.groups[travels.basin.cpu().numpy()], []
    for number, well in enumerate(collected.evidence.wells):
        own, estimate = np.where(basin == number, energy, np.inf), collected.evidence.estimates[well.name]
        place = grid.centres[own.argmin()].tolist() if np.isfinite(own).any() else well.place
        wells.append(
            widened({"place": place, "probability": estimate.mean, "stderr": estimate.stderr}, floors[well.name])
        )
        if grid.periodic == (False,):
            edges = np.r_[-np.inf, grid.axes[0][:-1] + grid.width[0] / 2, np.inf]
            wells[-1]["basin"] = edges[np.flatnonzero(basin == number)[[0, -1]] + [0, 1]].tolist()
    return wells


def _for_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_for_json, value))
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
