"""What summary.json holds."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch

from torchsamp.batch import leaves
from torchsamp.cvs.boxes import box_matrix
from torchsamp.cvs.network import NeuralCV
from torchsamp.engine.chain import Chain
from torchsamp.engine.tally import OBSERVABLES, TRANSITIONS
from torchsamp.intake.mapped import unmapped
from torchsamp.learning.surface import FreeEnergySurface
from torchsamp.records.profile import PER_CV, Profile
from torchsamp.records.surroundings import box_scale
from torchsamp.report import statistics
from torchsamp.report.checks import diagnose
from torchsamp.report.checks.mixing import populations_converged
from torchsamp.report.checks.precision import worst_ratio
from torchsamp.report.diagnostics import Diagnostic, Severity, least_errors, profile_errors, verdict, widened
from torchsamp.report.evidence import Evidence
from torchsamp.run import quantities
from torchsamp.run.evidence import Surface, collect, energy_on
from torchsamp.run.problem import Problem
from torchsamp.run.production import Production
from torchsamp.training.selection import reliance

VERSION = 1
SAME_STATE = 0.02  # of their probabilities; a well's basin and the upper state end at slightly different places


def summarise(
    production: Production, warmup: int, rerun: str, early: bool
) -> tuple[dict[str, Any], list[Profile], Any]:
    """The summary, each surface's profile, and the map of a molecule's wells to store. Every rank must call it.

    What cannot be computed is None.

    Args:
        rerun: how to learn a CV that this run's misses.
        early: whether a molecule is to have its conformers before production has ended.
    """
    problem, chain, adaptation = production.problem, production.chain, production.adaptation
    steps, replicas = production.step, chain.ranks.replicas
    evidence, surfaces, totals, conformers = collect(production, warmup, rerun, early)
    diagnostics = [*diagnose(evidence), *_relayed(production)]
    floors, profiles = least_errors(diagnostics, evidence.estimates), _profiles(evidence, surfaces, diagnostics)
    wells = [_wells(*pair, evidence, floors) for pair in zip(surfaces, profiles, strict=True)]
    names = [*OBSERVABLES, *problem.axes.keys[1:], *problem.observables]
    observables = {name: quantities.entry(name, problem, evidence.estimates, floors) for name in names}
    crossings = totals[:, TRANSITIONS]
    time, error = statistics.ratio(0 * crossings + steps, crossings)
    summary = {
        "format_version": VERSION,
        "finished": steps >= production.length,
        "sampler": problem.settings.sampler,
        "beta": problem.beta,
        "temperature": None if (constant := problem.offers.boltzmann_constant) == 1 else 1 / (constant * problem.beta),
        "bias": adaptation.now.share,
        "weighted": bool(adaptation.now.share or adaptation.now.rungs) and not chain.swapping,
        "masses": problem.chosen.masses,
        "replicas": replicas,
        "warmup": warmup,
        "steps": steps,
        "units": problem.about["units"],
        "observables": observables,
        "cv_names": problem.axes.names,
        "cv_labels": list(problem.labels.values()),
        "wells": wells[0],
        "wells_by_cv": dict(zip(problem.axes.names, wells, strict=True))
        if len(wells) == len(problem.axes.names)
        else None,
        "upper_well": _upper_well(evidence),
        "well_transitions": surfaces[0].transitions.tolist(),
        "steps_per_effective_sample": replicas * steps / (observables["upper_state"]["ess"] or math.nan),
        "transition_time": {"mean": time, "stderr": error, "count": int(crossings.sum())},
        "transition_sets": None if chain.watch.states else [float(chain.watch.low), float(chain.watch.high)],
        "judged": problem.reference_cv is not None,
        **statistics.rates(totals.sum(0)),
        "moves": moves_made(chain),
        "jumps": bool(problem.turns or problem.given_moves),
        "box": _box(problem, observables),
        "molecule": problem.motions
        and {"medium": problem.motions.medium, "held": problem.motions.held, "is_protein": problem.offers.is_protein},
        "longest_wait": evidence.longest_wait,
        "outside_range": evidence.outside_range,
        "tuning": evidence.tuning,
        "stages": problem.stages if chain.plain else 1,
        "tuned": adaptation.now.free,
        "soft_modes": chain.soft_modes().tolist() or None,
        "tempering": _tempering(production),
        "precision": _precision(evidence),
        "cross_check": evidence.cross_check,
        "replica_steps_per_second": replicas * steps / (production.seconds or math.nan),
        "path": chain.stepper.path,
        "ran": chain.stepper.ran | {f"observable {name}": "eager" for name in problem.observables},
        **verdict(diagnostics, evidence.owners),
        "conformers": None,
    }
    if evidence.solvation:  # nothing tells how far off it is unless the replicas have mixed
        found = evidence.estimates[evidence.solvation]
        mixed = not any(x.severity is Severity.ERROR and x.code != "precision_missed" for x in diagnostics)
        summary["solvation"] = {"mean": found.mean, "stderr": found.stderr if mixed else None}
    if conformers:
        summary["conformers"] = conformers.listed(wells, summary)
        if production.bias.folds:
            cv = unmapped(problem.target.cv.source)
            given = conformers.frames.positions, problem.about["torsions"]
            shares = reliance(cv, *given) if isinstance(cv, NeuralCV) else ()
            summary["folding"] = {"rests_on": dict(zip(problem.axes.names, shares, strict=False))}
        summary["conformational_entropy"] = _entropy(summary["conformers"], problem.offers.boltzmann_constant)
    return _for_json(summary), profiles, conformers and conformers.state_dict()


def _box(problem: Problem, observables: dict[str, Any]) -> dict[str, Any] | None:
    """A molecule's, at the mean density."""
    if problem.offers.box is None or problem.about["torsions"] is None:
        return None
    pressure, vectors = getattr(problem.target.coordinates, "pressure", None), box_matrix(problem.offers.box)
    if pressure is not None:
        vectors = vectors * box_scale(observables["density"]["mean"], problem.about["density"])
    return {"vectors": vectors.tolist(), "volume": float(np.linalg.det(vectors)), "pressure": pressure}


def _entropy(conformers: list[dict[str, Any]], boltzmann_constant: float) -> float:
    """Mirror images count as two, and exchanges of like atoms as one. What is not listed is as the last row."""
    if not conformers:
        return math.nan
    shares, copies = np.array([(each["probability"], 1 + each["mirrored"]) for each in conformers]).T
    logarithms = np.log(copies / shares)
    return boltzmann_constant * float(shares @ logarithms + max(0, 1 - shares.sum()) * logarithms[-1])


def along_each_cv(profiles: list[Profile], beta: float) -> list[Profile]:
    """F along each CV by itself. That of a grid's CV is a sum over the others, and has no errors."""
    whole = profiles[0]
    if len(whole.axes) == 1:
        return profiles
    found, density = [], np.nan_to_num(np.exp(-beta * whole.free_energy))
    for axis, (z, period) in enumerate(zip(whole.axes, whole.periods, strict=True)):
        others = tuple(set(range(len(whole.axes))) - {axis})
        mass, count, probability = (table.sum(others) for table in (density, whole.count, whole.probability))
        curve = -np.log(np.where(mass > 0, mass / (mass.max() or 1), np.nan)) / beta
        means = {
            name: np.nansum(density * getattr(whole, name)[..., axis], others) / np.where(mass > 0, mass, np.nan)
            for name in PER_CV
            if np.isfinite(getattr(whole, name)).any()
        }
        labels: dict[str, Any] = means | {
            "unit": whole.unit,
            "z_unit": whole.z_units[axis],
            "z_name": whole.z_names[axis],
        }
        found.append(Profile(z, curve, count=count, probability=probability, period=period, **labels))
    return found


def moves_made(chain: Chain) -> dict[str, dict[str, Any]]:
    """Of each that was tried, in warm-up or else since production began."""
    totals = chain.ranks.sum(torch.stack(leaves(chain.batch.counts)).to(chain.ranks.device).sum(1)).view(-1, 2).tolist()
    named = zip(chain.batch.counts._fields, totals, strict=True)
    return {name: {"proposed": tried, "acceptance": accepted / tried} for name, (tried, accepted) in named if tried}


def _tempering(production: Production) -> dict[str, Any] | None:
    if not (rungs := production.adaptation.now.rungs):
        return None
    ranks = production.ranks
    visits = ranks.sum(production.rung_visits).numpy()
    return {
        "temperatures": (1 / rungs.beta_ratio).tolist(),
        "occupancy": (visits / (visits.sum() or 1)).tolist(),
        "round_trips": int(production.ends.matrix(ranks)[1, 0]),
    }


def _precision(evidence: Evidence) -> dict[str, Any] | None:
    """The worst error is scaled, for a rare well, to the precision that was asked for."""
    asked = evidence.settings.precision
    return {"target": asked, "worst": asked * worst_ratio(evidence)} if asked else None


def _upper_well(evidence: Evidence) -> int | None:
    """The number, from 1, of the well that `upper_state` measures, if it is one well."""
    upper, wells = evidence.estimates["upper_state"], [well for well in evidence.wells if not well.surface]
    found = [evidence.estimates[well.name] for well in wells]
    alike = [
        (float(each.influence @ upper.influence), number)
        for number, each in enumerate(found, 1)
        if math.isclose(each.mean, upper.mean, rel_tol=SAME_STATE, abs_tol=4 * each.stderr) and len(wells) > 1
    ]
    return max(alike)[1] if alike and max(alike)[0] > 0 else None


def _relayed(production: Production) -> list[Diagnostic]:
    """What was said of the input, of warm-up and of the kernels, on the way."""
    problem, chain = production.problem, production.chain
    said = (
        ("input", Severity.WARNING, problem.target.cv.warnings),
        ("wrong_kernel", Severity.WARNING, problem.chosen.distrust),
        ("slow_path", Severity.WARNING, chain.warnings),
        ("input", Severity.NOTE, problem.notes),
        ("warmup", Severity.NOTE, production.adaptation.now.findings.notes),
        ("slow_path", Severity.NOTE, [note for note in chain.notes if note not in chain.warnings]),
    )
    return [Diagnostic(code, severity, text) for code, severity, texts in said for text in texts]


def _profiles(evidence: Evidence, surfaces: list[Surface], diagnostics: list[Diagnostic]) -> list[Profile]:
    """F has an error only where production has samples, since nothing else vouches for warm-up's."""
    converged, profiles = populations_converged(evidence), []
    for reading, *_ in surfaces:
        profile = reading.reconciled.profile if converged else reading.profile
        errors = np.where(reading.visits > 0, profile_errors(diagnostics, profile, evidence.beta), np.nan)
        profiles.append(dataclasses.replace(profile, free_energy_stderr=errors))
    return profiles


def _wells(surface: Surface, profile: Profile, evidence: Evidence, floors: dict[str, float]) -> list[dict[str, Any]]:
    """Each at the least F of its basin."""
    grid, basin, wells = surface.tracker.grid, surface.basin, []
    energy = energy_on(surface.tracker, FreeEnergySurface(profile, evidence.beta))
    for number, well in enumerate(well for well in evidence.wells if well.name in surface.names):
        own, estimate = np.where(basin == number, energy, np.inf), evidence.estimates[well.name]
        place = grid.centres[own.argmin()].tolist() if np.isfinite(own).any() else well.place
        wells.append(
            widened({"place": place, "probability": estimate.mean, "stderr": estimate.stderr}, floors[well.name])
        )
        if grid.periodic == (False,):
            edges = np.r_[-np.inf, grid.axes[0][:-1] + grid.width[0] / 2, np.inf]
            wells[-1]["basin"] = edges[np.flatnonzero(basin == number)[[0, -1]] + [0, 1]].tolist()
    return wells


def _for_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_for_json, value))
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
