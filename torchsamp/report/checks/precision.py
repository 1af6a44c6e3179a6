"""Has a run reached the precision that it was asked for, and if not, how much longer must it be?"""

import math
from collections.abc import Iterator

from torchsamp.report.checks.mixing import most_memory, shortfall
from torchsamp.report.diagnostics import Diagnostic, Severity
from torchsamp.report.evidence import Evidence

COMMON = 1e-2  # a share of the probability that no user would neglect; such a well is held to the precision itself
NEGLIGIBLE = 1e-4  # a well of less than this probability is held to no precision
RARE_ERROR = 0.3  # kT, for the wells between them
#: On the length that is planned. Errors and counts are estimates too, and each further reading of them biases a little.
MARGIN = 1.3
MAX_GROWTH = 8.0  # from one reading to the next; errors from a short production foretell little


def precision_errors(run: Evidence) -> list[tuple[str, list[str], float, float]]:
    """Of each well and conformer that counts: its words, its estimates, the error of its −kT ln p, and that allowed."""
    found, asked = [], run.settings.precision or math.inf
    if run.solvation:
        error = run.estimates[run.solvation].stderr
        return [("solvation", [], error if error > 0 else math.inf, asked)]
    for well in run.wells:
        estimate = run.estimates[well.name]
        if (probability := max(estimate.mean, well.expected)) >= NEGLIGIBLE and run.siblings(well) > 1:
            error = estimate.stderr / estimate.mean / run.beta if estimate.mean > 0 else math.inf
            allowed = asked if probability >= COMMON else max(asked, RARE_ERROR / run.beta)
            found.append((run.well_name(well), [well.name], error if error > 0 else math.inf, allowed))
    for number, error, least in run.conformers:  # no length takes an error far below that of the stored samples
        found.append((f"conformer {number}", [], error / run.beta, max(asked, MARGIN**2 * least / run.beta)))
    return found


def worst_ratio(run: Evidence) -> float:
    return max((error / allowed for *_, error, allowed in precision_errors(run)), default=0.0)


def needed_growth(run: Evidence) -> float:
    """How many times as long production should be, or 1 if it is long enough."""
    growth = max(worst_ratio(run) ** 2, shortfall(run, MARGIN))
    return MARGIN * growth if growth > 1 else 1.0


def planned_steps(run: Evidence, diagnostics: list[Diagnostic], first_steps: int) -> float:
    """The length that production needs. It follows from errors and counts alone, never from whether a check passed.

    A production that has grown twice by the most, and whose replicas are still stuck, is given up.
    """
    if any(found.severity is Severity.ERROR and not found.transient for found in diagnostics):
        return run.steps
    growth = needed_growth(run)
    stuck = growth == math.inf or any(estimate.between > most_memory() for estimate in run.estimates.values())
    if growth <= 1 or (stuck and run.steps >= MAX_GROWTH**2 * first_steps):
        return run.steps
    return run.steps * min(growth, MAX_GROWTH)


def precision_missed(run: Evidence) -> Iterator[Diagnostic]:
    if run.settings.precision and worst_ratio(run) > 1:
        name, estimates, error, allowed = max(precision_errors(run), key=lambda each: each[2] / each[3])
        yield Diagnostic(
            "precision_missed",
            Severity.ERROR,
            f"the precision is not reached: the free energy of {name} has an error of {error:.2g}, "
            f"and should have {allowed:.2g}.",
            "Resume with the precision alone, which lifts any limit on the steps, once any other fault is mended.",
            estimates,
            {"error": error, "allowed": allowed},
            transient=True,
        )
