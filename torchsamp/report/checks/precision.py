"""Has a run reached the precision that it was asked for, and if not, how much longer must it be?"""

import math
from collections.abc import Iterator

from torchsamp.report.checks.mixing import shortfall
from torchsamp.report.diagnostics import Diagnostic, Severity
from torchsamp.report.evidence import Evidence, State

COMMON = 1e-2  # a well of this probability or more is held to the precision itself
NEGLIGIBLE = 1e-4  # a well of less than this probability is held to no precision
RARE_ERROR = 0.3  # kT, for the wells between them
#: On the length that is planned. The errors are estimates too, and each further reading of them biases a little.
MARGIN = 1.3
MAX_GROWTH = 8.0  # from one reading to the next; errors from a short production foretell little
MAX_FRUITLESS_GROWTH = 32  # times its first length, beyond which a stuck production is given up
MIN_ESS_PER_REPLICA = 2  # with fewer effective samples than this, production counts as stuck
#: Findings that no length cures.
INCURABLE = "rounding unconfined hidden_motion undeclared_period few_replicas stalls incomplete_search unvisited_arc"


def well_errors(run: Evidence) -> list[tuple[State, float, float]]:
    """Each well that counts, the standard error of its −kT ln p, and the error that it is allowed."""
    found, asked = [], run.settings.precision or math.inf
    for well in run.wells:
        estimate = run.estimates[well.name]
        if (probability := max(estimate.mean, well.expected)) >= NEGLIGIBLE and run.siblings(well) > 1:
            error = estimate.stderr / estimate.mean / run.beta if estimate.mean > 0 else math.inf
            allowed = asked if probability >= COMMON else max(asked, RARE_ERROR / run.beta)
            found.append((well, error if error > 0 else math.inf, allowed))
    return found


def worst_ratio(run: Evidence) -> float:
    return max((error / allowed for _, error, allowed in well_errors(run)), default=0.0)


def planned_steps(run: Evidence, diagnostics: list[Diagnostic], first_steps: int) -> float:
    """The length that production needs. It follows from errors and counts alone, never from whether a check passed."""
    if any(found.severity is Severity.ERROR and found.code in INCURABLE.split() for found in diagnostics):
        return run.steps
    growth = max(worst_ratio(run) ** 2, shortfall(run))
    ess = min((estimate.ess for estimate in run.estimates.values() if estimate.ess > 0), default=0)
    stuck = ess < MIN_ESS_PER_REPLICA * run.replicas or growth == math.inf
    if growth <= 1 or (stuck and run.steps >= MAX_FRUITLESS_GROWTH * first_steps):
        return run.steps
    return run.steps * min(MARGIN * growth, MAX_GROWTH)


def precision_missed(run: Evidence) -> Iterator[Diagnostic]:
    if run.settings.precision and worst_ratio(run) > 1:
        well, error, allowed = max(well_errors(run), key=lambda each: each[1] / each[2])
        yield Diagnostic(
            "precision_missed",
            Severity.ERROR,
            f"the precision is not reached: the free energy of {run.well_name(well)} has an error of {error:.2g}, "
            f"and should have {allowed:.2g}.",
            "Resume with the precision alone, which lifts any limit on the steps, once any other fault is mended.",
            [well.name],
            {"error": error, "allowed": allowed},
        )
