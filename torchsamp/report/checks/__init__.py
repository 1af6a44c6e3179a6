"""The checks of a run. Each is a pure function of the evidence, and all of them always run."""

from torchsamp.report.checks import coverage, mixing, moves, precision
from torchsamp.report.diagnostics import Diagnostic
from torchsamp.report.evidence import Evidence

#: Causes come before their symptoms, since the findings are shown in this order.
CHECKS = (
    moves.rounding,
    coverage.unconfined,
    coverage.hidden_motion,
    coverage.lost_fold,
    coverage.undeclared_period,
    mixing.few_replicas,
    moves.stalls,
    mixing.few_transitions,
    mixing.scarce_fold,
    coverage.unvisited_arc,
    coverage.incomplete_search,
    mixing.memory,
    mixing.drift,
    mixing.low_ess,
    precision.precision_missed,
    mixing.heavy_tail,
    mixing.rare_well,
    mixing.side_averages,
    coverage.force_mismatch,
    coverage.guessed_profile,
    coverage.coarse_bins,
    coverage.outside_range,
    moves.low_acceptance,
    moves.non_finite_energy,
    moves.non_finite_observable,
    moves.step_cycle,
    coverage.short_warmup,
    coverage.no_cross_check,
)


def diagnose(evidence: Evidence) -> list[Diagnostic]:
    return [found for check in CHECKS for found in check(evidence)]
