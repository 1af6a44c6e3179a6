"""Collects what the checks of a run look at."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsamp.engine.tally import FIRST, OBSERVABLES, SECOND, TRANSITIONS, WEIGHT
from torchsamp.learning.grid import resampled
from torchsamp.learning.surface import FreeEnergySurface
from torchsamp.learning.waits import longest_well_sampled, shortest_stall
from torchsamp.learning.wells import WellTracker
from torchsamp.method.landscape import Tuning
from torchsamp.records.profile import Array
from torchsamp.records.samples import stored_frames
from torchsamp.report.evidence import Evidence, HiddenMotion, State
from torchsamp.report.statistics import Estimate, Moments, estimate, rates
from torchsamp.run import inspection
from torchsamp.run.biases.base import Reading
from torchsamp.run.conformers import Conformers
from torchsamp.run.production import Production
from torchsamp.run.quantities import components, free_name, periods

MAX_UNDERCOUNT = 5  # a larger factor would rest on the noise of the counts
MONITOR = "the slowest motion"


class Surface(NamedTuple):
    """What production found on one free-energy surface."""

    reading: Reading
    fes: FreeEnergySurface  #: of its profile
    tracker: WellTracker
    groups: Any  #: for each well that production followed, the number of the reported well that it is part of
    sightings: Array  #: how often a replica that was last seen in the core of one reported well was next seen in each
    names: list[str]  #: of the reported wells' probabilities

    @property
    def transitions(self) -> Array:
        return self.sightings - np.diag(self.sightings.diagonal())

    @property
    def basin(self) -> Any:
        """The reported well of each cell."""
        return self.groups[self.tracker.basin.cpu().numpy()]


class Collected(NamedTuple):
    evidence: Evidence
    surfaces: list[Surface]
    totals: Array  #: the tally's sums
    conformers: Conformers | None


def collect(production: Production, warmup: int, rerun: str, early: bool = False) -> Collected:
    """Every rank must call it. `rerun` says how to learn a CV that this run's misses.

    With `early`, a molecule gets its conformers before production has ended.
    """
    problem, bias, chain, adaptation = production.problem, production.bias, production.chain, production.adaptation
    found = adaptation.now.findings
    sums, surfaces, replicas = production.gathered(), list(_surfaces(production)), chain.ranks.replicas
    fes, bins = surfaces[0].fes, bias.evidence([surface.reading for surface in surfaces])
    wells = [well for number, surface in enumerate(surfaces) for well in _wells(surface, number)]
    crossings, moves = float(sums["totals"][:, TRANSITIONS].sum()), rates(sums["totals"].sum(0))
    if len(surfaces[0].names) == 2 and not (
        problem.reference_cv or problem.transition_sets
    ):  # every step saw their hops
        wells[:2] = [
            well._replace(entries=crossings / 2, undercount=1.0) if crossings / 2 > well.entries else well
            for well in wells[:2]
        ]
    min_wait = shortest_stall(adaptation.tuning(), np.nan_to_num(moves["acceptance"], nan=1), production.step)
    stalls = bias.stalls(max(min_wait, longest_well_sampled(replicas, production.step)))
    hidden = found.hides_motion(warmup + production.step)
    profiles = [bins["profile"]] if "profile" in bins else bins.get("marginals", [])
    finished = production.step >= production.length
    motion = HiddenMotion(found.outliers, found.shifts or {}, found.hidden_coordinate, rerun, found.hidden_between_cvs)
    conformers = Conformers.of(production, surfaces, sums) if finished or early else None
    evidence = Evidence(
        _estimates(production, sums, surfaces) | bias.estimates(sums["start"]),
        replicas,
        production.step,
        problem.settings,
        beta=problem.beta,
        bias=adaptation.now.share,
        tuning=adaptation.reported(),
        owners={part: name for name in periods(problem) for part in components(name, problem)},
        cv_names=dict(zip(problem.axes.keys, problem.labels.values(), strict=True)),
        cv_units=problem.axes.units,
        upper_state=State("upper_state", crossings / 2, 0.0, 0.0),
        wells=wells,
        cv_gap=float(chain.watch.high - chain.watch.low) * (not (problem.reference_cv or chain.watch.states)),
        acceptance=moves["acceptance"],
        failed_solves=sum(moves["rejections"].values()) - moves["rejections"]["metropolis"],
        non_finite=moves["non_finite"],
        longest_wait=int(sums["longest_wait"].max()),
        stalls=stalls,
        trapped=np.flatnonzero(sums["longest_wait"] >= stalls.min_wait).tolist(),
        factor_at_stalls=_relative_factor(production, fes, stalls.place),
        shortest_step=float(adaptation.now.step_shares.min()),
        **bins,
        smooth_cv=problem.axes.smooth,
        jumps=bool(bins.get("force_mismatch")) and problem.axes.smooth and inspection.meets_jumps(chain, _reach(fes)),
        seams=inspection.seams(chain, profiles) if finished else {},
        rounding=inspection.rounding(chain),
        bounded=[*problem.axes.jumped, *(problem.motions.in_ring if problem.motions else ())],
        conformers=conformers.common_errors() if conformers else (),
        searched=found.has_searched(bias, [fes] if len(surfaces) == 1 else bias.surfaces),
        unconfined=found.unconfined,
        cut_short=found.cut_short,
        cross_check=("disagreed" if hidden else "agreed") if found.cross_check == "made" else found.cross_check,
        **(_folds(production) if finished and problem.chosen.melts else {}),
        hidden_motion=motion if hidden else None,
    )
    return Collected(evidence, surfaces, sums["totals"], conformers)


def energy_on(tracker: WellTracker, fes: FreeEnergySurface) -> Array:
    """βF in each cell of the grid on which production follows the wells, and infinite where it is unknown."""
    known = resampled(1.0 * fes.known, fes.profile, tracker.grid.axes).ravel() > 0.5
    return np.where(known, resampled(fes.free_energy, fes.profile, tracker.grid.axes).ravel(), np.inf)


def _folds(production: Production) -> dict[str, Any]:
    problem, frames = production.problem, stored_frames(production.frames.state_dict())
    if frames is None or (structure := problem.about["structure"]) is None:
        return {}
    inside = problem.offers.in_fold(structure, frames.positions.flatten(0, 1))
    return {
        "in_first_fold": None if inside is None else int(inside.view_as(frames.potential).any(0).sum()),
        "folds": [(fold.probability, fold.witnesses, fold.frames) for fold in problem.offers.folds(frames) or ()],
    }


def _surfaces(production: Production) -> Iterator[Surface]:
    problem, bias = production.problem, production.bias
    for key, reading, tracker in zip(problem.axes.keys, bias.readings(), bias.trackers, strict=False):
        fes = FreeEnergySurface(reading.profile, problem.beta)
        other = reading.reconciled.profile
        groups = _merged_wells(
            tracker, [fes] + [FreeEnergySurface(other, problem.beta)] * (other is not reading.profile)
        )
        member = np.equal.outer(np.arange(groups.max() + 1), groups).astype(int)
        names = [free_name(f"well {n + 1}" + f" of {key}" * (key != "cv"), problem) for n in range(len(member))]
        yield Surface(reading, fes, tracker, groups, member @ tracker.hops.matrix(bias.ranks) @ member.T, names)


def _undercounts(sightings: Array) -> Array:
    """Replicas are seen in a core only now and then, and may have been to other wells and back meanwhile.

    In a two-state model the share of the entries that this hides is the share of the sightings that have forgotten
    the one before.
    """
    seen = sightings.sum(0).astype(float)
    if_independent = seen * (1 - seen / (seen.sum() or 1))
    forgotten = (seen - sightings.diagonal()) / if_independent.clip(1)
    return 1 / (1 - forgotten).clip(1 / MAX_UNDERCOUNT)


def _merged_wells(tracker: WellTracker, all_fes: list[FreeEnergySurface]) -> Any:
    """Dips of warm-up's F that none of production's estimates keeps apart were noise, and count as one well."""
    labels = []
    for fes in all_fes:
        cells = fes.grid.cells_of(tracker.places)
        labels.append(np.where(fes.known.flat[cells], fes.wells.basin[cells], -1 - np.arange(tracker.count)))
    pairs = list(zip(*labels, strict=True))
    return np.array([list(dict.fromkeys(pairs)).index(pair) for pair in pairs])


def _estimates(production: Production, sums: dict[str, Any], surfaces: list[Surface]) -> dict[str, Estimate]:
    problem, starts = production.problem, np.cumsum([0, *(len(surface.groups) for surface in surfaces)])

    def moments(totals: Array, own: Array) -> list[Moments]:
        pairs = zip(totals[:, FIRST].T, totals[:, SECOND].T, strict=True)
        found = [Moments(totals[:, WEIGHT], *pair) for pair in pairs]
        found += [Moments(*columns) for columns in own[:, starts[-1] :].transpose(1, 2, 0)]
        for start, surface in zip(starts, surfaces, strict=False):
            weight, followed = own[:, start, 0], own[:, start : start + len(surface.groups), 1]
            indicators = [followed[:, surface.groups == number].sum(1) for number in range(len(surface.names))]
            # A lone well holds all exactly, whatever the rounding of that sum.
            found += [Moments(weight, inside, inside) for inside in (indicators if len(indicators) > 1 else [weight])]
        return found

    circles, wells = periods(problem), [name for surface in surfaces for name in surface.names]
    parts = [part for name in circles for part in components(name, problem)]
    monitor = [free_name(MONITOR, problem)] * bool(production.monitor)
    columns = zip(
        [*OBSERVABLES, *problem.axes.keys[1:], *problem.observables, *monitor, *parts, *wells],
        moments(sums["totals"], sums["own"]),
        moments(sums["early"], sums["own_early"]),
        [*production.chain.watch.centre.tolist(), *production.own_centre.tolist()[starts[-1] :], *[0.0] * len(wells)],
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


def _wells(surface: Surface, number: int) -> list[State]:
    reading, fes, tracker, groups, sightings, names = surface
    energy, bias = energy_on(tracker, fes), reading.log_weight.ravel()[fes.grid.cells_of(tracker.grid.centres)]
    expected, occupancy = (
        ((mass := np.bincount(surface.basin, np.exp(-height), len(names))) / (mass.sum() or 1)).tolist()
        for height in (energy, energy + bias)
    )
    places = [tracker.places[np.argmax(groups == well)].tolist() for well in range(len(names))]
    columns = names, surface.transitions.sum(0).tolist(), expected, occupancy, places, _undercounts(sightings).tolist()
    return [State(*fields)._replace(surface=number) for fields in zip(*columns, strict=True)]


def _relative_factor(production: Production, fes: FreeEnergySurface, place: Sequence[float]) -> float:
    """The diffusion factor at some values of the CVs, over that where F is least."""
    if not place or production.chain.plain:
        return 1.0
    factor = diffusion_factor(production).ravel()
    return float(factor[fes.grid.cells_of(np.array([place]))[0]] / factor[fes.free_energy.argmin()])


def diffusion_factor(production: Production) -> Array:
    """At the points of the first profile."""
    if production.chain.plain:
        return np.ones(production.bias.fes.grid.shape)
    return production.bias.diffusion_factor(
        Tuning.of(production.chain.point.energy[:1], **production.adaptation.tuning())
    )


def _reach(fes: FreeEnergySurface) -> float:
    """How far to look for a jump along a CV: a quarter of what is known of it, which from a well reaches the next."""
    spans = (np.ptp(at) * width for at, width in zip(fes.known.nonzero(), fes.grid.width, strict=True))
    return float(min(spans)) / 4
