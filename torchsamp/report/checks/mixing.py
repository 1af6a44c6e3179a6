"""Did the replicas forget where they began? Only production's own samples may answer that."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from torchsamp.report.diagnostics import Diagnostic, Severity
from torchsamp.report.evidence import Evidence, State
from torchsamp.report.statistics import SUPERCHAINS, Estimate, student_limit

MIN_REPLICAS = 8  # with fewer, a mean is 5 errors off by chance more than twice in a thousand
MIN_WITNESSES = 5  # effective replicas; what fewer show, a correlation or the weight of a region, may be chance
MIN_ENTRIES = 25  # into a state, by all replicas; fewer events give an error that is itself a guess
MIN_ESS = 100
MIN_RELAXATIONS = 2.0  # of any quantity in production; over a shorter time, a wrong start shows as no drift
AMPLE_RELAXATIONS = 12.0  # a production this long keeps no trace of its start
MAX_RHAT_SQUARED = 1.02  # an R-hat of 1.01, the usual limit
MAX_Z_SCORE = 4.0  # a sound quantity exceeds it once in 16,000 runs
MAX_KURTOSIS = 5.0  # of the replicas' shares of an error; it is 3 if they are normal, and more if a few bring most
COMMON_FOLD = 0.05  # of the probability; twice as much would move a folding free energy by 0.05 kT
MIN_FRAMES = 3 * MIN_WITNESSES
RARE_PROBABILITY = 1e-3  # a well below it can shift no bounded average by much


def few_replicas(run: Evidence) -> Iterator[Diagnostic]:
    """Every error and every check rests on the spread between replicas."""
    if run.replicas < MIN_REPLICAS:
        message = f"with {run.replicas} replica(s), reliable errors and checks cannot be computed."
        cure, evidence = f"Use {MIN_REPLICAS} replicas or more.", {"replicas": run.replicas}
        yield Diagnostic("few_replicas", Severity.ERROR, message, cure, list(run.estimates), evidence)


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
    yield Diagnostic.not_converged(
        "few_transitions",
        f"{finding} in production, so the states keep the populations that warm-up gave them. "
        f"The errors are widened{' or withheld' * unseen}.",
        faster_mixing(run),
        list(floors),
        {"entries": {state.name: state.entries for state in isolated}, "replicas": run.replicas},
        floors,
        profile_up_to=0 if unseen else math.inf,
    )


def scarce_fold(run: Evidence) -> Iterator[Diagnostic]:
    """A fold that the CVs do not lead to is entered a few times by luck, which tells little of its weight."""
    if scarce := [fold for fold in _common_folds(run) if fold[1] < _wanted_witnesses(run)]:
        probability, witnesses = max(scarce)
        yield Diagnostic.not_converged(
            "scarce_fold",
            f"a fold that holds about {probability:.0%} has its weight from {witnesses:.0f} replica(s), so that "
            "weight is a guess. The errors are withheld.",
            "Run for longer, or let torchsamp discover learn a CV that leads there.",
            list(run.estimates),
            {"probability": probability, "replicas": witnesses},
            dict.fromkeys(run.estimates, math.inf),
        )


def memory(run: Evidence) -> Iterator[Diagnostic]:
    """A replica's averages must not depend on where it began."""
    if slow := _failing(run, _remembers):
        rhat = max(estimate.rhat for estimate in slow.values())
        kept = {name: _memory(estimate) for name, estimate in slow.items()}
        states_mix = not any(state.name in slow or _is_isolated(run, state) for state in run.states)
        yield Diagnostic.not_converged(
            "memory",
            f"replicas remember their start in {run.listed(slow)}, where up to "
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
        yield Diagnostic.not_converged(
            "drift",
            f"the mean of {run.listed(moving)} drifts during production.",
            "Lengthen the warm-up, or leave warmup unset." if given else faster_mixing(run),
            list(moving),
            {"z_score": {name: estimate.halves.z_score for name, estimate in moving.items()}},
            {name: estimate.halves.difference for name, estimate in run.estimates.items()},
        )


def low_ess(run: Evidence) -> Iterator[Diagnostic]:
    if scarce := _failing(run, _is_scarce):
        yield Diagnostic.not_converged(
            "low_ess",
            f"there are fewer than {MIN_ESS} effective samples of {run.listed(scarce)}.",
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
            transient=True,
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


def side_averages(run: Evidence) -> Iterator[Diagnostic]:
    """A solvation's weighted averages rest on the few couplings at which F is least, and it does not wait for them."""
    others = (name for name in run.estimates if run.solvation not in ("", name))
    if names := [name for name in others if _is_slow(run, run.estimates[name])]:
        message = "some averages beside the solvation free energy have too few samples, so their errors are withheld."
        yield Diagnostic("side_averages", Severity.NOTE, message, "", names, {}, dict.fromkeys(names, math.inf))


def relaxations(run: Evidence, state: State) -> float:
    """The length of production in relaxation times of a state's population, as a two-state model has it."""
    shares = run.estimates[state.name].mean, state.expected, state.occupancy
    variance = max(share * (1 - share) for share in shares)
    return state.undercount * state.entries / (run.replicas * variance) if variance > 0 else math.inf


def most_memory() -> float:
    """The share of the variance that lies between the means of chains of the fewest relaxation times."""
    return 2 * (MIN_RELAXATIONS + math.expm1(-MIN_RELAXATIONS)) / MIN_RELAXATIONS**2


def shortfall(run: Evidence, margin: float) -> float:
    """How many times as long production must be to forget its start, and to exceed the counts that the checks need."""
    needed = max(
        margin * MIN_ESS, run.replicas * AMPLE_RELAXATIONS / 2
    )  # an effective sample takes two relaxation times
    factors = [needed / each.ess for each in _failing(run, lambda _, each: each.ess > 0).values()]
    for state in run.states:
        if (run.siblings(state) > 1 or run.solvation) and not _is_rare(run, state):
            least = min(state.entries / MIN_ENTRIES, relaxations(run, state) / MIN_RELAXATIONS)
            factors.append(margin / least if least else math.inf)
    factors += [_wanted_witnesses(run) / witnesses for _, witnesses in _common_folds(run)]
    return max(factors, default=0.0)


def populations_converged(run: Evidence) -> bool:
    """Whether production's histogram along the CVs can be taken for the equilibrium one."""
    if run.solvation:  # it ends long before that
        return False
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
    """Those that fail, but for the quantities that `heavy_tail`, `rare_well` and `side_averages` answer for."""
    rare = {well.name for well in run.wells if _is_rare(run, well)}
    return {
        name: estimate
        for name, estimate in run.estimates.items()
        if test(run, estimate) and name not in rare and not _in_tail(run, name) and run.solvation in ("", name)
    }


def _common_folds(run: Evidence) -> list[tuple[float, float]]:
    """With their witnesses. A cluster of a few stored frames has few of those however long the run is."""
    return [(share, replicas) for share, replicas, frames in run.folds if share >= COMMON_FOLD and frames >= MIN_FRAMES]


def _wanted_witnesses(run: Evidence) -> float:
    return min(MIN_WITNESSES, run.replicas / 2)


def _memory(estimate: Estimate) -> float:
    return float(np.nanmax([0, estimate.between, estimate.halves.correlation]))


def _remembers(run: Evidence, estimate: Estimate) -> bool:
    """A correlation counts if Fisher's z sets it apart from half the limit, and more than a few replicas show it.

    Those that `stalls` answers for do not count. One that is trapped for half of production may be in both its parts.
    """
    most, few = most_memory(), MIN_WITNESSES - 1 + 2 * run.stalls.share * run.replicas
    by_chance = math.tanh(math.atanh(most / 2) + MAX_Z_SCORE / math.sqrt(max(run.replicas - 3, 1)))
    return (
        (estimate.ess > 0 and estimate.rhat**2 > MAX_RHAT_SQUARED + 3 * SUPERCHAINS / estimate.ess)
        or (estimate.halves.correlation > max(most, by_chance) and estimate.halves.witnesses > few)
        or estimate.between > most
    )


def _drifts(run: Evidence, estimate: Estimate) -> bool:
    return estimate.halves.z_score > student_limit(MAX_Z_SCORE, run.replicas)


def _is_scarce(run: Evidence, estimate: Estimate) -> bool:
    """That includes a quantity that varies, in a production too short to count its samples."""
    return estimate.stderr > 0 and not estimate.ess >= MIN_ESS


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
    bounded = name in run.owners or any(name == state.name for state in run.states)
    return far and not bounded and rests_on_few(run.estimates[name])


def rests_on_few(estimate: Estimate) -> bool:
    squares = estimate.influence**2
    return bool((squares**2).mean() > MAX_KURTOSIS * squares.mean() ** 2)
