"""What summary.json holds."""

import math
from typing import Any

from torchsamp.engine.tally import FIRST, OBSERVABLES, SECOND, TRANSITIONS, WEIGHT
from torchsamp.learning.terrain import Terrain
from torchsamp.records.profile import Profile
from torchsamp.report import statistics, verdict
from torchsamp.run.production import Production
from torchsamp.run.warmup import Warmup

VERSION = 1


def summarise(production: Production, warmup: Warmup, profile: Profile) -> dict[str, Any]:
    """Every rank must call it. What cannot be computed is None."""
    adaptation, chain, settings = production.adaptation, production.chain, production.settings
    problem, sums, steps = adaptation.problem, production.gathered(), production.step
    totals, early, replicas = sums["totals"], sums["early"], chain.ranks.replicas

    moments = [(totals[:, WEIGHT], *pair) for pair in zip(totals[:, FIRST].T, totals[:, SECOND].T, strict=True)]
    moments += [tuple(own) for own in sums["own"].transpose(1, 2, 0)]
    centres = [*chain.watch.centre.tolist(), *production.own_centre.tolist()]
    observables = {
        name: statistics.describe(weight, first, second, centre, sums["start"])
        for name, (weight, first, second), centre in zip(
            [*OBSERVABLES, *problem.observables], moments, centres, strict=True
        )
    }
    drifts = {
        name: statistics.drift(totals[:, WEIGHT], totals[:, FIRST][:, i], early[:, WEIGHT], early[:, FIRST][:, i])
        for i, name in enumerate(OBSERVABLES)
    }
    crossings = totals[:, TRANSITIONS]
    time, error = statistics.ratio(0 * crossings + steps, crossings)
    tuning = {name: float(value) for name, value in adaptation.resolved().items() if name != "bias"}
    tuning["kappa"] = tuning.pop("scale")
    summary = {
        "format_version": VERSION,
        "finished": steps >= settings.steps,
        "sampler": settings.sampler,
        "beta": problem.beta,
        "bias": settings.bias,
        "replicas": replicas,
        "warmup": warmup.now.elapsed,
        "steps": steps,
        "observables": observables,
        "transition_time": {"mean": time, "stderr": error, "count": int(crossings.sum())},
        "transition_sets": [float(chain.watch.low), float(chain.watch.high)],
        "judged": problem.judge is not None,
        **statistics.rates(totals.sum(0)),
        "longest_wait": int(sums["longest_wait"].max()),
        "outside_range": adaptation.estimator.share_outside(),
        "tuning": tuning,
        "tuned": adaptation.free,
        "replica_steps_per_second": replicas * steps / (production.seconds or math.nan),
        "path": chain.stepper.path,
    }
    weighed = warmup.now.weighed
    if not crossings.any() and not (weighed and observables["upper_state"]["sd"] > 0):
        weighed = False
        verdict.widen_errors(summary)
    if steps < 4:
        for observable in observables.values():
            observable.update(ess=math.nan, rhat=math.nan)
    summary["steps_per_effective_sample"] = replicas * steps / (observables["upper_state"]["ess"] or math.nan)
    summary["warnings"] = [
        *verdict.convergence(summary, drifts, weighed),
        *verdict.health(summary, sums["longest_wait"]),
        *verdict.coverage(Terrain(profile, problem.beta), warmup.now.explored),
        *problem.notes,
        *chain.stepper.notes,
    ]
    return _for_json(summary)


def _for_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
