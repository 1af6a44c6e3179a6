"""Collects what the checks of a run look at."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from torchsamp.engine.tally import FIRST, OBSERVABLES, SECOND, TRANSITIONS, WEIGHT
from torchsamp.learning.grid import resampled
from torchsamp.learning.histogram import Reconciled
from torchsamp.learning.terrain import Terrain
from torchsamp.learning.waits import longest_well_sampled, shortest_stall
from torchsamp.learning.wells import Travels
from torchsamp.records.profile import Array, Profile
from torchsamp.report.evidence import Evidence, HiddenMotion, State
from torchsamp.report.statistics import Estimate, Moments, estimate, rates
from torchsamp.run import inspection
from torchsamp.run.production import Production
from torchsamp.run.quantities import components, free_name, periods
from torchsamp.run.warmup.phase import Tools

MIN_HIDDEN_RELAXATIONS = 5  # a motion that is slow beside the CV does no harm if it is fast beside the run
MAX_UNDERCOUNT = 5  # a larger factor would rest on the noise of the counts


class Collected(NamedTuple):
    evidence: Evidence
    with_histogram: Profile  #: F as it would be reported, if the populations have converged
    groups: Any  #: for each well that production followed, the number of the reported well that it is part of
    totals: Array  #: the tally's sums


def collect(run: Tools, production: Production, warmup: int, rerun: str) -> Collected:
    """Every rank must call it. `rerun` says how to learn a CV that this run's misses."""
    problem, survey, chain, found, sums = run.problem, run.survey, run.chain, run.findings, production.gathered()
    by_force = survey.report()
    reconciled = survey.reconciled(by_force)
    terrain, groups = Terrain(by_force, problem.beta), _merged_wells(survey.travels, by_force, reconciled, problem.beta)
    names = [free_name(f"well {number + 1}", problem) for number in range(groups.max() + 1)]
    estimates = _estimates(run, production, sums, groups, names)
    wells = _wells(run, terrain, groups, names)
    crossings, moves = float(sums["totals"][:, TRANSITIONS].sum()), rates(sums["totals"].sum(0))
    if len(wells) == 2 and not (problem.judge or problem.transition_sets):  # then every step has seen their hops
        wells = [
            well._replace(entries=crossings / 2, undercount=1.0) if crossings / 2 > well.entries else well
            for well in wells
        ]

    min_wait = shortest_stall(run.adaptation.resolved(), np.nan_to_num(moves["acceptance"], nan=1), production.step)
    min_wait = max(min_wait, longest_well_sampled(run.ranks.replicas, production.step))
    sets_of_cv = not (problem.judge or problem.judged_by_wells)
    hidden = found.hidden_time > (warmup + production.step) / MIN_HIDDEN_RELAXATIONS
    mismatch = reconciled.disagreement
    evidence = Evidence(
        estimates,
        run.ranks.replicas,
        production.step,
        run.settings,
        bias=run.adaptation.bias,
        tuning=run.adaptation.reported(),
        owners={part: name for name in periods(problem) for part in components(name, problem)},
        upper_state=State("upper_state", crossings / 2, 0.0, 0.0),
        wells=wells,
        cv_gap=float(chain.watch.high - chain.watch.low) * sets_of_cv,
        acceptance=moves["acceptance"],
        failed_solves=sum(moves["rejections"].values()) - moves["rejections"]["metropolis"],
        non_finite=moves["non_finite"],
        longest_wait=int(sums["longest_wait"].max()),
        stalls=survey.stalls(min_wait),
        shortest_step=run.adaptation.shortest_step,
        profile=by_force,
        outside_range=survey.estimator.share_outside(),
        long_tail=terrain.has_long_tail,
        smooth_cv=problem.target.cv.smooth,
        force_mismatch=mismatch,
        jumps=bool(mismatch) and problem.target.cv.smooth and inspection.meets_jumps(chain, _reach(terrain)),
        seams=inspection.seams(chain, by_force) if production.step >= production.length else {},
        rounding=inspection.rounding(chain),
        searched=run.has_searched(terrain),
        unconfined=found.unconfined,
        cut_short=found.cut_short,
        cross_check=("disagreed" if hidden else "agreed") if found.cross_check == "made" else found.cross_check,
        hidden_motion=HiddenMotion(found.strays, found.shifts, found.hidden_coordinate, rerun) if hidden else None,
    )
    return Collected(evidence, reconciled.profile, groups, sums["totals"])


def well_transitions(run: Tools, groups: Any) -> Array:
    """From each reported well to each other one."""
    sightings = _sightings(run, groups)
    return sightings - np.diag(sightings.diagonal())


def _sightings(run: Tools, groups: Any) -> Array:
    """How often a replica that was last seen in the core of one well was next seen in that of each."""
    hops = run.ranks.sum(run.survey.travels.hops).view(len(groups), -1).numpy()
    member = np.equal.outer(np.arange(groups.max() + 1), groups).astype(int)
    return member @ hops @ member.T


def _undercounts(sightings: Array) -> Array:
    """Replicas are seen in a core only now and then, and may have been to other wells and back meanwhile.

    In a two-state model the share of the entries that this hides is the share of the sightings that have forgotten
    the one before.
    """
    seen = sightings.sum(0).astype(float)
    if_independent = seen * (1 - seen / (seen.sum() or 1))
    forgotten = (seen - sightings.diagonal()) / if_independent.clip(1)
    return 1 / (1 - forgotten).clip(1 / MAX_UNDERCOUNT)


def energy_on(travels: Travels, terrain: Terrain) -> Array:
    """βF in each cell of the grid on which production follows the wells, and infinite where it is unknown."""
    known = resampled(1.0 * terrain.known, terrain.profile, travels.grid.axes).ravel() > 0.5
    return np.where(known, resampled(terrain.free_energy, terrain.profile, travels.grid.axes).ravel(), np.inf)


def _merged_wells(travels: Travels, by_force: Profile, reconciled: Reconciled, beta: float) -> Any:
    """Dips of warm-up's F that neither of production's estimates keeps apart were noise, and count as one well."""
    labels = []
    for profile in (by_force, reconciled.profile):
        terrain = Terrain(profile, beta)
        cells = terrain.grid.cells_of(travels.places)
        labels.append(np.where(terrain.known.flat[cells], terrain.wells.basin[cells], -1 - np.arange(travels.count)))
    pairs = list(zip(*labels, strict=True))
    return np.array([list(dict.fromkeys(pairs)).index(pair) for pair in pairs])


def _estimates(
    run: Tools, production: Production, sums: dict[str, Any], groups: Any, wells: list[str]
) -> dict[str, Estimate]:
    problem, centres = run.problem, production.own_centre.tolist()

    def moments(totals: Array, own: Array) -> list[Moments]:
        stepwise = (
            Moments(totals[:, WEIGHT], *pair) for pair in zip(totals[:, FIRST].T, totals[:, SECOND].T, strict=True)
        )
        indicators = [own[:, : len(groups), 1][:, groups == number].sum(1) for number in range(len(wells))]
        if len(wells) == 1:  # exactly, whatever the rounding of that sum
            indicators = [own[:, 0, 0]]
        binned = (Moments(*columns) for columns in own[:, len(groups) :].transpose(1, 2, 0))
        return [*stepwise, *binned, *(Moments(own[:, 0, 0], inside, inside) for inside in indicators)]

    circles = periods(problem)
    parts = [part for name in circles for part in components(name, problem)]
    columns = zip(
        [*OBSERVABLES, *problem.further_cvs, *problem.observables, *parts, *wells],
        moments(sums["totals"], sums["own"]),
        moments(sums["early"], sums["own_early"]),
        [*run.chain.watch.centre.tolist(), *centres[len(groups) :], *[0.0] * len(wells)],
        strict=True,
    )
    found = {
        name: estimate(whole, early, sums["start"], centre)
        for name, whole, early, centre in columns
        if name not in circles
    }
    if production.step < 4:
        return {
            name: dataclasses.replace(each, ess=math.nan, rhat=math.nan, between=math.nan)
            for name, each in found.items()
        }
    return found


def _wells(run: Tools, terrain: Terrain, groups: Any, names: list[str]) -> list[State]:
    travels, grid = run.survey.travels, run.survey.estimator.grid
    energy, basin = energy_on(travels, terrain), groups[travels.basin.cpu().numpy()]
    bias = run.survey.log_weight().ravel()[grid.cells_of(travels.grid.centres)]
    expected, occupancy = (
        (mass := np.bincount(basin, np.exp(-height), len(names))) / (mass.sum() or 1)
        for height in (energy, energy + bias)
    )
    entries, undercounts = well_transitions(run, groups).sum(0), _undercounts(_sightings(run, groups))
    places = (travels.places[np.argmax(groups == number)].tolist() for number in range(len(names)))
    return list(
        map(State, names, entries.tolist(), expected.tolist(), occupancy.tolist(), places, undercounts.tolist())
    )


def _reach(terrain: Terrain) -> float:
    """How far to look for a jump along a CV: a quarter of what is known of it, which from a well reaches the next."""
    spans = (np.ptp(at) * width for at, width in zip(terrain.known.nonzero(), terrain.grid.width, strict=True))
    return float(min(spans)) / 4
