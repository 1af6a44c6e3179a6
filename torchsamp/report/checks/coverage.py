"""Did the run see all that matters, and does F describe it?"""

from collections.abc import Iterator

import numpy as np

from torchsamp.report.checks.mixing import (
    AMPLE_RELAXATIONS,
    MIN_WITNESSES,
    faster_mixing,
    populations_converged,
    relaxations,
)
from torchsamp.report.checks.precision import COMMON
from torchsamp.report.diagnostics import Diagnostic, Severity
from torchsamp.report.evidence import Evidence

MAX_UNVISITED_ARC = 1 / 8  # of a period; a narrower stretch is the top of one barrier, with no room for a well
MAX_BIN_PROBABILITY = 0.5  # a bin that holds more is wider than its well


def hidden_motion(run: Evidence) -> Iterator[Diagnostic]:
    """Replicas that all start behind a barrier that the CV does not see agree with each other."""
    if not (motion := run.hidden_motion):
        return
    shifts = {name: shift for name, shift in motion.shifts.items() if name in run.estimates}
    largest = sorted(shifts, key=lambda name: -abs(shifts[name]) / (run.estimates[name].sd or 1e-300))[:3]
    floors = {name: max(estimate.sd, abs(shifts.get(name, 1.0)) / 2) for name, estimate in run.estimates.items()}
    which = f"--cv {motion.coordinate}" if motion.coordinate else "that motion"
    cure = f"Add {which} as a further CV, or learn it: {motion.command}"
    if motion.between_cvs:
        cure = (
            "Temper up to a higher temperature (--tempering), or give those two CVs alone, so that they share a grid."
        )
    yield Diagnostic(
        "hidden_motion",
        Severity.ERROR,
        f"the CV misses a slow motion{f', seen best in {motion.coordinate}' * bool(motion.coordinate)}: "
        f"{motion.copies} independently prepared replicas stay different from the others, in the mean of "
        f"{', '.join(f'{name} by {shifts[name]:+.3g}' for name in largest)}. F and the averages may give their state "
        "a wrong weight, so the errors are widened.",
        cure,
        list(floors),
        {"copies": motion.copies, "shifts": shifts, "coordinate": motion.coordinate or None},
        floors,
        profile_up_to=0,
    )


def lost_fold(run: Evidence) -> Iterator[Diagnostic]:
    """A ladder melts a protein far sooner than it folds it, and replicas that are all unfolded agree."""
    if run.in_first_fold is not None and run.in_first_fold < MIN_WITNESSES:
        yield Diagnostic.voiding(
            "lost_fold",
            f"the ladder melted the fold that the run began with, and only {run.in_first_fold} replica(s) were in it "
            "in production, so its weight is not known.",
            "Follow the folding with --cv 'rmsd:name CA', or keep the fold with --tempering off.",
            run.estimates,
            replicas=run.in_first_fold,
        )


def unconfined(run: Evidence) -> Iterator[Diagnostic]:
    if run.unconfined:
        yield Diagnostic.voiding(
            "unconfined",
            "F rises too little, over hundreds of times the width of the first well, to confine the CV.",
            "If parts can drift apart for good, add a wall to the potential. If there is one, give more bins. If the "
            "potential is a log-density, change its sign.",
            run.estimates,
        )


def undeclared_period(run: Evidence) -> Iterator[Diagnostic]:
    for axis, (low, high) in run.seams.items():
        yield Diagnostic(
            "undeclared_period",
            Severity.ERROR,
            f"{run.cv_name(axis)} jumps between {low:.4g} and {high:.4g}, as an angle does at its seam, so wells and "
            "transitions are miscounted.",
            f"Declare it periodic: give it a periodic_range, or use --periodic --cv-range {low:.4g} {high:.4g}.",
            [f"cv{axis + 1}" if axis else "cv", *(state.name for state in run.states)],
            {"ends": [low, high]},
        )


def unvisited_arc(run: Evidence) -> Iterator[Diagnostic]:
    """A periodic CV has no walls, so a wide stretch without samples lies between two barriers, or is forbidden."""
    profiles = [run.profile] if run.profile else run.marginals
    axes = (
        axis for each in profiles for axis in zip(each.periods, each.shape, (each.count > 0).nonzero(), strict=True)
    )
    for axis, (period, bins, visited) in enumerate(axes):
        seen = np.unique(visited)
        gap = float(np.diff(seen, append=seen[0] + bins).max() - 1) / bins if len(seen) else 0
        if period and gap > MAX_UNVISITED_ARC and axis not in run.bounded:
            finding = f"{gap:.0%} of the period of {run.cv_name(axis)} was never visited, which could hide a well."
            cure = "Raise explore_depth." if run.searched else _further_search(run)
            yield Diagnostic.voiding("unvisited_arc", finding, cure, run.estimates, share=gap)


def incomplete_search(run: Evidence) -> Iterator[Diagnostic]:
    """No statistic of production can show a well that no replica has reached."""
    if not run.searched:
        found = "only one well was" if len(run.wells) == 1 else f"{len(run.wells)} wells were"
        yield Diagnostic(
            "incomplete_search",
            Severity.ERROR,
            f"{found} found, and warm-up did not finish looking for others.",
            _further_search(run),
            list(run.estimates),
            {"wells": len(run.wells)},
        )


def force_mismatch(run: Evidence) -> Iterator[Diagnostic]:
    """The mean force and the histogram are independent estimates of F."""
    if not (run.force_mismatch and run.smooth_cv and populations_converged(run)):
        return
    finding, evidence = f"the mean force is {run.force_mismatch:.2g} kT off the histogram", {"kT": run.force_mismatch}
    if run.jumps:
        message = f"{finding}, because V has a jump or a wall. F is taken from the histogram."
        yield Diagnostic("force_mismatch", Severity.WARNING, message, evidence=evidence)
    elif min((relaxations(run, state) for state in run.states), default=np.inf) >= AMPLE_RELAXATIONS:
        message = f"{finding}, though no jump was found in V. F is taken from the histogram."
        cure = "If F matters, run for longer or give more bins."
        # Those relaxations are the states' own. A long tail is far slower, so production may just not have been there.
        growing = [name for name in run.estimates if run.long_tail and name in ("cv", *run.cv_names, "potential")]
        if growing:
            message += f" F has a long tail that production may have missed, so {run.listed(growing)} get no error."
        withheld = dict.fromkeys(growing, np.inf)
        yield Diagnostic("force_mismatch", Severity.WARNING, message, cure, growing, evidence, withheld)
    else:
        yield Diagnostic.not_converged(
            "force_mismatch",
            f"{finding}, and production is too short to tell which is right.",
            faster_mixing(run),
            list(run.estimates),
            evidence,
            {name: min(run.force_mismatch / 2, 1) * estimate.sd for name, estimate in run.estimates.items()},
            profile_up_to=0,
        )


def guessed_profile(run: Evidence) -> Iterator[Diagnostic]:
    """The mean force gives no F for a CV with kinks, nor across unvisited bins. Only the histogram can vouch for it."""
    cause = None if run.smooth_cv else "this CV has kinks"
    if run.profile is not None and run.profile.periods == (None,) and run.wells:
        places, z = [well.place[0] for well in run.wells], run.profile.z
        if np.isnan(run.profile.free_energy[(z > min(places)) & (z < max(places))]).any():
            cause = "there are unvisited bins between its wells"
    if cause and not populations_converged(run):
        message = f"F is only a guess: {cause}, so it needs the histogram, and that has not converged."
        yield Diagnostic(
            "guessed_profile", Severity.WARNING, message, faster_mixing(run), profile_up_to=0, transient=True
        )


def coarse_bins(run: Evidence) -> Iterator[Diagnostic]:
    if run.profile is None or run.steps < 100 or len(run.profile.shape) > 1:
        return
    probability = np.nan_to_num(run.profile.probability)
    if probability.max() > MAX_BIN_PROBABILITY and np.count_nonzero(probability) > 2:
        yield Diagnostic(
            "coarse_bins",
            Severity.WARNING,
            f"the bin at {run.profile.z[probability.argmax()]:.3g} holds {probability.max():.0%} of the probability, "
            "so F and the list of wells miss what lies within it.",
            "Give more bins, or use a function of the CV that spreads that part out, such as its logarithm.",
            evidence={"probability": float(probability.max())},
            profile_up_to=0,
        )


def outside_range(run: Evidence) -> Iterator[Diagnostic]:
    if run.outside_range > COMMON:
        yield Diagnostic(
            "outside_range",
            Severity.WARNING,
            f"{run.outside_range:.1%} of the samples lie outside the bins.",
            "Widen cv_range." if run.settings.cv_range else "To have F there too, give a cv_range.",
            evidence={"share": run.outside_range},
        )


def short_warmup(run: Evidence) -> Iterator[Diagnostic]:
    """No fault in itself: the other checks show whether production suffered."""
    reason = "at its limit" if run.settings.warmup is None else "because of the given warmup"
    for stage in run.cut_short:
        message = f"warm-up's stage {stage} ended {reason}, before it had finished."
        yield Diagnostic("short_warmup", Severity.NOTE, message, evidence={"phase": stage})


def no_cross_check(run: Evidence) -> Iterator[Diagnostic]:
    reasons = {
        "off": "it was turned off",
        "skipped": "the warm-up had no room for it",
        "unheated": "heat would boil the box",
    }
    if reason := reasons.get(run.cross_check):
        message = f"there was no check for a slow motion that the CV misses: {reason}."
        yield Diagnostic("no_cross_check", Severity.NOTE, message)


def _further_search(run: Evidence) -> str:
    given = [name for name in ("warmup", "preset") if getattr(run.settings, name) is not None]
    if given:
        return f"Leave {' and '.join(given)} unset, so that the search can finish."
    return "Try a better CV, or lower explore_depth to the highest barrier that you expect."
