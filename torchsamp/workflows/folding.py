"""A protein's CV: one network of its contacts, learned again in each round from the frames of all rounds so far."""

import functools
import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsamp.cvs import Concatenate
from torchsamp.cvs.network import NeuralCV
from torchsamp.molecules.folds import Fold, find_folds
from torchsamp.molecules.topology import residue_contacts
from torchsamp.records.samples import Samples
from torchsamp.report.result import Result
from torchsamp.run.given import NO_CV
from torchsamp.run.pace import MIN_SPAN
from torchsamp.run.replicas import default_replicas
from torchsamp.training.dataset import over_frames
from torchsamp.training.funnels import train_funnels
from torchsamp.workflows.rounds import Rounds

log = logging.getLogger("torchsamp")

ROUNDS = 4  # by default
#: Of a round's production. A replica needs about a quarter of that to climb the ladder and come down again.
STEPS_PER_ATOM = 500
MAX_FOLDS = 2  # that get an output each; they share the replicas' time
#: Of a further one. It is not held against the first, whose weight and stay may both be one lucky replica's.
MIN_PROBABILITY = 0.02


class Plan(NamedTuple):
    """What the user has fixed."""

    rounds: int | None
    steps: int | None
    lag: int | None
    heat: float | None


def learn_folding(
    runs: Rounds, positions: Tensor, inputs: nn.Module | None, saved: Result | None, plan: Plan
) -> NeuralCV:
    """The first round, unless a `saved` run takes its place, has the ladder and the jumps alone."""
    potential = runs.potential
    if inputs is None:
        inputs = Concatenate(residue_contacts(potential.topology, potential.box), potential.torsions("backbone"))
    replicas = default_replicas(potential, positions, runs.options["compile"], soonest=True)
    positions, seen = positions[torch.arange(replicas) % len(positions)], list[Samples]()
    cv: Any = NO_CV
    steps = plan.steps or STEPS_PER_ATOM * positions.shape[1]
    options = {"steps": steps, "warmup": max(steps // 2, MIN_SPAN), "tempering": plan.heat or "auto"}
    while runs.number < (plan.rounds or ROUNDS):
        runs.number += 1
        log.info("round %d: sampling on a ladder, with %s", runs.number, "the learned CV" if seen else "no CV")
        result, saved = saved or runs.run(positions, cv, options), None
        assert result.frames
        seen.append(result.frames)
        frames = pooled(seen)
        cv = runs.trained(functools.partial(_trained, runs, frames, inputs, plan.lag))
        runs.keep(cv, frames.positions)
        positions = spread(frames, over_frames(cv, frames.positions, "CV"), replicas).to(positions)
    cv.starts = positions
    return cv


def _trained(runs: Rounds, frames: Samples, inputs: nn.Module, lag: int | None, **training: Any) -> NeuralCV:
    folds = worth_an_output(find_folds(runs.potential.topology, frames, runs.number), runs.number)
    for number, fold in enumerate(folds, 1):
        stay = fold.lifetime * frames.spacing
        log.info(f"round {runs.number}: fold {number} holds about {fold.probability:.0%}, and lasts {stay:,.0f} steps")
    in_frames = lag / frames.spacing if lag else min(fold.lifetime for fold in folds) / 8
    return train_funnels(frames, torch.stack([x.inside for x in folds], 2), inputs, round(in_frames), **training)


def worth_an_output(folds: Sequence[Fold], rounds: int) -> list[Fold]:
    """The more rounds have had the chance to confirm a fold, the less it counts if few replicas have."""
    best, *others = sorted(folds, key=lambda each: -each.difficulty * each.witnesses / (each.witnesses + rounds - 1))
    return [best, *(each for each in others if each.probability > MIN_PROBABILITY)][:MAX_FOLDS]


def pooled(runs: Sequence[Samples]) -> Samples:
    """In a row and at about one spacing, with the same weight for each run."""
    spacing, replicas = max(each.spacing for each in runs), min(each.potential.shape[1] for each in runs)
    parts = []
    for each in runs:
        whole = each.positions, each.potential, each.log_weight.double()
        *fields, log_weight = (x[:: round(spacing / each.spacing), :replicas] for x in whole)
        parts.append([*fields, log_weight - log_weight.logsumexp((0, 1))])
    positions, potential, log_weight = map(torch.cat, zip(*parts, strict=True))
    return Samples(round(spacing) * torch.arange(len(positions)), positions, potential, potential, log_weight)


def spread(frames: Samples, values: Tensor, count: int) -> Tensor:
    """The positions of so many frames, evenly on the way from the melt to each fold. `values` are the outputs'."""
    turn = torch.arange(count)
    gaps = values.flatten(0, 1)[:, turn % values.shape[2]] - turn / max(count - 1, 1)
    return frames.positions.flatten(0, 1)[gaps.abs().argmin(0)]
