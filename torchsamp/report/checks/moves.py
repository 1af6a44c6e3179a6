"""Did the proposals work, everywhere that has weight?"""

import math
from collections.abc import Iterator

import numpy as np

from torchsamp.report.diagnostics import Diagnostic, Severity
from torchsamp.report.evidence import Evidence, Rounding

MAX_ROUNDING = 0.03  # kT; the bias of an average is about a twelfth of its square
MAX_STALLED = 5e-4  # of the probability; the steep walls of an ordinary well hold less
MAX_STALLED_PER_ERROR = 0.1  # times √ESS; what lies beyond is several times more, and several sd out
LONG_WAIT = 2000  # steps
MIN_ACCEPTANCE = 0.05
MAX_FAILED_SOLVES = 0.3
MAX_NON_FINITE = 1e-6  # less is a repulsive core that overflows now and then


def stalls(run: Evidence) -> Iterator[Diagnostic]:
    """Where nothing is accepted, replicas neither leave nor enter, and what lies beyond is missing from the samples."""
    share = run.stalls.share
    ess = float(np.nanmax([run.replicas, *(estimate.ess for estimate in run.estimates.values())]))
    evidence = {"share": share, "min_wait": run.stalls.min_wait, "longest_wait": run.longest_wait}
    if share > max(MAX_STALLED, MAX_STALLED_PER_ERROR / math.sqrt(ess)):
        place = ", ".join(f"{z:.3g}" for z in run.stalls.place)
        yield Diagnostic(
            "stalls",
            Severity.ERROR,
            f"the acceptance collapses where the CV is about {place}: {share:.2%} of the probability is trapped there, "
            f"for up to {run.longest_wait} steps in a row. The sampler cannot enter what lies beyond, as in the neck "
            "of a funnel, so the errors are widened.",
            _shorter_step(run),
            list(run.estimates),
            evidence | {"place": list(run.stalls.place)},
            {name: math.sqrt(share) * estimate.sd for name, estimate in run.estimates.items()},
            spoils_profile=True,
        )
    elif run.longest_wait >= LONG_WAIT * run.tuning.get("leaps", 1) ** 0.5:
        message = f"a replica was trapped for {run.longest_wait} steps, but with too little weight to shift an average."
        yield Diagnostic("stalls", Severity.NOTE, message, evidence=evidence)


def step_cycle(run: Evidence) -> Iterator[Diagnostic]:
    if run.shortest_step < 1:
        yield Diagnostic(
            "step_cycle",
            Severity.NOTE,
            f"some places are too stiff for the tuned step, so replicas take turns at steps down to "
            f"1/{1 / run.shortest_step:.0f} of it.",
            evidence={"shortest_step": run.shortest_step},
        )


def rounding(run: Evidence) -> Iterator[Diagnostic]:
    if found := too_few_digits(run.rounding):
        yield Diagnostic(
            "rounding",
            Severity.ERROR,
            f"{found[0]} The errors are withheld.",
            found[1],
            list(run.estimates),
            {"energy": run.rounding.energy, "position": run.rounding.position},
            run.withheld,
            spoils_profile=True,
        )


def too_few_digits(lost: Rounding) -> tuple[str, str] | None:
    """The finding and its cure, which warm-up also says early."""
    effect, wider = "too few digits for the Metropolis test.", ", or use float64" * lost.single_precision
    if lost.energy > MAX_ROUNDING:
        cure = f"Take the constant out of the potential, and any large terms that cancel{wider}."
        return f"V is rounded by {lost.energy:.2g} kT, {effect}", cure
    if lost.position > MAX_ROUNDING:
        cure = f"Move the system to the origin{wider}."
        return f"the last digit of a coordinate is worth {lost.position:.2g} kT, {effect}", cure
    return None


def low_acceptance(run: Evidence) -> Iterator[Diagnostic]:
    if run.acceptance < MIN_ACCEPTANCE:
        message = f"only {run.acceptance:.1%} of the proposals were accepted."
        evidence = {"acceptance": run.acceptance}
        yield Diagnostic("low_acceptance", Severity.WARNING, message, _shorter_step(run), evidence=evidence)


def failed_solves(run: Evidence) -> Iterator[Diagnostic]:
    if run.failed_solves > MAX_FAILED_SOLVES:
        message = f"the implicit solves failed for {run.failed_solves:.0%} of the proposals."
        cure = "Lower the step size, or raise sweeps."
        yield Diagnostic("failed_solves", Severity.WARNING, message, cure, evidence={"share": run.failed_solves})


def non_finite_energy(run: Evidence) -> Iterator[Diagnostic]:
    if run.non_finite > MAX_NON_FINITE:
        message = f"the potential was not finite at {run.non_finite:.2g} of the proposals, which were rejected."
        cure = "That is exact if the potential is meant to forbid those places. If not, mend it."
        yield Diagnostic("non_finite_energy", Severity.WARNING, message, cure, evidence={"share": run.non_finite})


def non_finite_observable(run: Evidence) -> Iterator[Diagnostic]:
    if names := [name for name, estimate in run.estimates.items() if not math.isfinite(estimate.mean)]:
        message = f"the observable {run.listed(names)} was NaN or infinite for some samples, so it has no mean."
        cure = "Define it wherever the potential is finite."
        yield Diagnostic("non_finite_observable", Severity.WARNING, message, cure, names)


def _shorter_step(run: Evidence) -> str:
    settings = run.settings
    if settings.step_size:
        return "Lower step_size, or leave it unset."
    if run.shortest_step < 1:
        return "Change variables so that the stiffness varies less, as a non-centred form does for a funnel."
    if run.tuning.get("alpha"):
        return "Lower alpha or the cap, or give a smaller step_size."
    if settings.sampler == "rmhmc":
        return "Use the default sampler, which takes shorter steps where they are needed, or give a smaller step_size."
    if settings.warmup is not None:
        return "Leave warmup unset, so that it can find shorter steps for such places, or give a smaller step_size."
    return f"Give a step_size well below {run.tuning.get('step_size', math.nan):.2g}."
