"""Did the replicas forget where they began? Only production's own samples may answer that."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from torchsamp.report.diagnostics import Diagnostic, Severity
from torchsamp.report.evidence import Evidence, State
from torchsamp.report.statistics import SUPERCHAINS, Estimate, student_limit

MIN_REPLICAS = 8  # with fewer, a mean is 5 errors off by chance more than twice in a thousand
MIN_STEPS = 4
MIN_RELAXATIONS = 2.0  # of each state's population; over a shorter time, a wrong start shows as no drift
MIN_ENTRIES = 25  # into a state, by all replicas; fewer events give an error that is itself a guess
MAX_RHAT_SQUARED = 1.02  # an R-hat of 1.01, the usual limit
MAX_MEMORY = 0.6  # a chain of two relaxation times leaves about this much, by either measure of memory
MIN_MEMORY_Z_SCORE = 5.0  # so that a correlation rests on 25 replicas or more
MAX_DRIFT_Z_SCORE = 4.0  # a sound quantity exceeds it once in 16,000 runs
MIN_ESS = 100
COUNT_MARGIN = 2.0  # by which a run that plans its length exceeds those counts, since it only estimates them
MIN_ESS_PER_REPLICA = 6  # in such a run, so that no replica seems to remember its start
RARE_PROBABILITY = 1e-3  # a well below it can shift no bounded average by much
TAIL_REPLICAS = 0.1  # a quantity has a heavy tail if this share of the replicas
TAIL_VARIANCE = 0.7  # brings this share of its squared error; for normal errors it brings 0.44


def few_replicas(run: Evidence) -> Iterator[Diagnostic]:
    """Every error and every check rests on the spread between replicas."""
    if run.replicas < MIN_REPLICAS or run.steps < MIN_STEPS:
        cure = f"Use {MIN_REPLICAS} replicas or more." if run.replicas < MIN_REPLICAS else "Run for longer."
        yield Diagnostic(
            "few_replicas",
            Severity.ERROR,
            f"with {run.replicas} replica(s) and {run.steps} step(s), reliable errors and checks cannot be computed.",
            cure,
            list(run.estimates),
            {"replicas": run.replicas, "steps": run.steps},
        )


def few_transitions(run: Evidence) -> Iterator[Diagnostic]:
    """Replicas that stay in their states agree with each other, whatever the true populations are."""
    isolated = [state for state in run.states if _is_isolated(run, state) and not _is_rare(run, state)]
    if not isolated:
        return
    if isolated[0] is run.upper_state:
        count = round(2 * isolated[0].entries)
        finding = f"only {count} transitions among {run.replicas} replicas" if count else "no replica crossed"
    else:
        finding = f"{run.well_name(isolated[0])} was entered {isolated[0].entries:.0f} times"
    # A state that no replica was in has told nothing of its own averages.
    unseen = any(not run.estimates[state.name].sd > 0 for state in isolated)
    floors = {name: math.inf if unseen else estimate.sd for name, estimate in run.estimates.items()}
    floors |= {state.name: 0.5 for state in run.states}
    if run.cv_gap and "cv" in floors:
        floors["cv"] = max(run.estimates["cv"].sd, run.cv_gap / 2)
    yield Diagnostic(
        "few_transitions",
        Severity.ERROR,
        f"not converged: {finding} in production, so the states keep the populations that warm-up gave them. "
        f"The errors are widened{' or withheld' * unseen}.",
        faster_mixing(run),
        list(floors),
        {"entries": {state.name: state.entries for state in isolated}, "replicas": run.replicas},
        floors,
        spoils_profile=unseen,
    )


def memory(run: Evidence) -> Iterator[Diagnostic]:
    """A replica's averages must not depend on where it began."""
    if slow := _failing(run, _remembers):
        rhat = max(estimate.rhat for estimate in slow.values())
        kept = {name: _memory(estimate) for name, estimate in slow.items()}
        states_mix = not any(state.name in slow or _is_isolated(run, state) for state in run.states)
        yield Diagnostic(
            "memory",
            Severity.ERROR,
            f"not converged: replicas remember their start in {run.listed(slow)}, where up to "
            f"{max(kept.values()):.0%} of the variance lies between them (R-hat {rhat:.3f})."
            + " The CV's own states mix, so the CV misses a slow motion."
            * states_mix,
            "Run for longer, or add that motion as a further CV." if states_mix else faster_mixing(run),
            list(slow),
            {"rhat": rhat, "memory": kept},
            {name: slow[name].sd * share**0.5 for name, share in kept.items()},
        )


def drift(run: Evidence) -> Iterator[Diagnostic]:
    """The early and the late part of production must agree."""
    if moving := _failing(run, _drifts):
        given = run.settings.warmup is not None
        yield Diagnostic(
            "drift",
            Severity.ERROR,
            f"not converged: the mean of {run.listed(moving)} drifts during production.",
            "Lengthen the warm-up, or leave warmup unset." if given else faster_mixing(run),
            list(moving),
            {"z_score": {name: estimate.halves.z_score for name, estimate in moving.items()}},
            {name: estimate.halves.difference for name, estimate in run.estimates.items()},
        )


def low_ess(run: Evidence) -> Iterator[Diagnostic]:
    if scarce := _failing(run, _is_scarce):
        yield Diagnostic(
            "low_ess",
            Severity.ERROR,
            f"not converged: there are fewer than {MIN_ESS} effective samples of {run.listed(scarce)}.",
            "Run for longer, or use more replicas.",
            list(scarce),
            {"ess": {name: estimate.ess for name, estimate in scarce.items()}},
        )


def heavy_tail(run: Evidence) -> Iterator[Diagnostic]:
    """Far out on a long tail a few replicas stay for long, which spoils only the means that grow out there."""
    if names := [name for name, estimate in run.estimates.items() if _in_tail(run, name) and _is_slow(run, estimate)]:
        yield Diagnostic(
            "heavy_tail",
            Severity.WARNING,
            f"the mean of {run.listed(names)} rests on a few replicas far out on a tail, and may not exist. "
            "Its error is withheld.",
            "Average a bounded function of it, such as an indicator.",
            names,
            {"outside_range": run.outside_range},
            dict.fromkeys(names, math.inf),
        )


def rare_well(run: Evidence) -> Iterator[Diagnostic]:
    """A well of next to no weight that is poorly sampled puts only its own probability in doubt."""
    for well in run.wells:
        estimate = run.estimates[well.name]
        if _is_rare(run, well) and (_is_isolated(run, well) or _is_slow(run, estimate)):
            yield Diagnostic(
                "rare_well",
                Severity.NOTE,
                f"{run.well_name(well)} has little weight and was entered {well.entries:.0f} times, so only "
                "the order of magnitude of its probability is known.",
                quantities=[well.name],
                evidence={"entries": well.entries, "expected": well.expected},
                min_stderr={well.name: max(estimate.mean, well.expected) or math.inf},
            )


def relaxations(run: Evidence, state: State) -> float:
    """The length of production in relaxation times of a state's population, as a two-state model has it."""
    shares = run.estimates[state.name].mean, state.expected, state.occupancy
    variance = max(share * (1 - share) for share in shares)
    return state.undercount * state.entries / (run.replicas * variance) if variance > 0 else math.inf


def shortfall(run: Evidence) -> float:
    """How many times as long production must be for the counts that the checks need, with a margin on each."""
    needed = max(COUNT_MARGIN * MIN_ESS, MIN_ESS_PER_REPLICA * run.replicas)
    factors = [needed / each.ess for each in _failing(run, lambda _, each: each.ess > 0).values()]
    for state in run.states:
        if run.siblings(state) > 1 and not _is_rare(run, state):
            least = min(state.entries / MIN_ENTRIES, relaxations(run, state) / MIN_RELAXATIONS)
            factors.append(COUNT_MARGIN / least if least else math.inf)
    return max(factors, default=0.0)


def populations_converged(run: Evidence) -> bool:
    """Whether production's histogram along the CVs can be taken for the equilibrium one."""
    moving = _failing(run, _remembers) | _failing(run, _drifts)
    along_cv = {"cv", *(state.name for state in run.states)}
    return not any(few_transitions(run)) and not any(run.owners.get(name, name) in along_cv for name in moving)


def faster_mixing(run: Evidence) -> str:
    """The cure for states that exchange too slowly, from what this run was given."""
    settings = run.settings
    if run.bias < 1 and any(run.siblings(well) > 1 for well in run.wells):
        return "Use --bias 1 (bias=1), or run for longer."
    if settings.diffusion not in ("adaptive", "constant"):
        return "Check the table of F and its unit (energy_unit), or leave diffusion unset so that F is learned."
    if settings.warmup is not None and run.cut_short:
        return "Lengthen the warm-up or leave warmup unset, so that F is learned in full."
    return "Run for longer, or try a better CV."


def _failing(run: Evidence, test: Callable[[Evidence, Estimate], bool]) -> dict[str, Estimate]:
    """Those that fail, but for the quantities that `heavy_tail` and `rare_well` answer for."""
    rare = {well.name for well in run.wells if _is_rare(run, well)}
    return {
        name: estimate
        for name, estimate in run.estimates.items()
        if test(run, estimate) and name not in rare and not _in_tail(run, name)
    }


def _memory(estimate: Estimate) -> float:
    return float(np.nanmax([0, estimate.between, estimate.halves.correlation]))


def _remembers(run: Evidence, estimate: Estimate) -> bool:
    halves = estimate.halves
    return (
        (estimate.ess > 0 and estimate.rhat**2 > MAX_RHAT_SQUARED + 3 * SUPERCHAINS / estimate.ess)
        or (halves.correlation > MAX_MEMORY and halves.correlation_z_score > MIN_MEMORY_Z_SCORE)
        or estimate.between > MAX_MEMORY
    )


def _drifts(run: Evidence, estimate: Estimate) -> bool:
    return estimate.halves.z_score > student_limit(MAX_DRIFT_Z_SCORE, run.replicas)


def _is_scarce(run: Evidence, estimate: Estimate) -> bool:
    return estimate.ess < MIN_ESS


def _is_slow(run: Evidence, estimate: Estimate) -> bool:
    return any(test(run, estimate) for test in (_remembers, _drifts, _is_scarce))


def _is_isolated(run: Evidence, state: State) -> bool:
    if run.siblings(state) == 1 and state is not run.upper_state:
        return False
    # Sets on the flanks of one well may lie far out, and are then seldom reached however well the replicas mix.
    on_flanks = run.siblings(state) == 1 and run.cv_gap > 0
    return state.entries < MIN_ENTRIES or (relaxations(run, state) < MIN_RELAXATIONS and not on_flanks)


def _is_rare(run: Evidence, state: State) -> bool:
    return state is not run.upper_state and max(run.estimates[state.name].mean, state.expected) < RARE_PROBABILITY


def _in_tail(run: Evidence, name: str) -> bool:
    """Whether the CV reaches far out, and a few replicas bring most of this quantity's error."""
    far = run.long_tail or run.outside_range > 0
    if not far or name in run.owners or any(name == state.name for state in run.states):
        return False
    squares = np.sort(run.estimates[name].influence ** 2)[::-1]
    return bool(squares[: math.ceil(TAIL_REPLICAS * len(squares))].sum() > TAIL_VARIANCE * squares.sum())
