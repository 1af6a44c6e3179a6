"""A protein's CV: one network of its contacts, learned again in each round from the frames of all rounds so far."""

import functools
import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsamp.cvs import Concatenate
from torchsamp.cvs.network import NeuralCV
from torchsamp.intake.prepare import prepare
from torchsamp.molecules.topology import residue_contacts
from torchsamp.records.samples import Samples, followed, labels_of
from torchsamp.report.result import Result
from torchsamp.run.budget import Budget
from torchsamp.run.given import NO_CV
from torchsamp.run.pace import MIN_SPAN
from torchsamp.run.replicas import default_replicas
from torchsamp.training.dataset import over_frames, seamless
from torchsamp.training.fitting import train_cv
from torchsamp.training.selection import informative_lag, slowest, standard_features
from torchsamp.workflows.rounds import Rounds

log = logging.getLogger("torchsamp")

ROUNDS = 4  # at most, by default
ROUND_SHARE = 0.3  # of the budget of a production; a step has three evaluations, with its jump
NETWORK_SHARE = 0.25  # of the CV; the rest is its funnel
MODES = 4  # the slowest, among whose states the fold is sought
SETTLED = 0.95  # the correlation of a CV with the last, from which on no further round is made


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
    contacts = residue_contacts(potential.topology, potential.box)
    inputs = seamless(Concatenate(contacts, potential.torsions("backbone")) if inputs is None else inputs)
    replicas = default_replicas(potential, positions, runs.options["compile"], soonest=True)
    positions, seen = positions[torch.arange(replicas) % len(positions)], list[Samples]()
    cv: Any = NO_CV
    steps = plan.steps or _steps(runs, positions)
    options = {"steps": steps, "warmup": max(steps // 2, MIN_SPAN), "tempering": plan.heat or "auto"}
    while runs.number < (plan.rounds or ROUNDS):
        runs.number += 1
        log.info("round %d: sampling on a ladder, with %s", runs.number, "the learned CV" if seen else "no CV")
        result, saved = saved or runs.run(positions, cv, options), None
        assert result.frames
        seen.append(result.frames)
        frames = pooled(seen)
        lag = max(round(plan.lag / _spacing(frames)), 1) if plan.lag else None
        last, cv = cv, runs.trained(functools.partial(funnelled, with_fold(frames, contacts, lag), descriptors=inputs))
        runs.keep(cv, frames.positions)
        values = torch.cat([over_frames(x, frames.positions, "CV") for x in (last, cv) if x is not NO_CV], 2).flatten(
            0, 1
        )
        positions = spread(frames, values[:, -1], replicas).to(positions)
        if len(seen) > 1 and torch.corrcoef(values.T)[0, 1].abs() > SETTLED:
            break
    cv.starts = positions
    return cv


def with_fold(frames: Samples, contacts: nn.Module, lag: int | None) -> Samples:
    """With a CV that is 1 in the fold: of the states that the contacts' slowest modes set apart, that with the most.

    The slowest mode itself is often a misfold, which a few replicas never leave.
    """
    features, labels = standard_features(contacts, frames.positions), labels_of(frames)
    modes = slowest(features, lag or informative_lag(features, labels), labels, MODES)[0].flatten(0, 1)
    modes = modes * (modes**3).mean(0).sign()  # so that the rarer side is above
    states = (modes > modes.quantile(0.995, 0) / 2).double()
    counts = over_frames(contacts, frames.positions, "descriptors").sum(2).flatten() @ states / states.sum(0)
    return frames._replace(cv=states[:, counts.argmax()].view_as(frames.cv))


def funnelled(frames: Samples, **training: Any) -> NeuralCV:
    """A network that tells the fold from the rest, mostly replaced by a sum of all inputs as they vary with that.

    The network rests on the few contacts that best tell the two apart, and a bias along it would make those alone.
    The sum leads towards the whole of the fold from far away, as a Gō model does.
    """
    # Few replicas have been in the fold, so frames are held out at random, in ten columns, and not whole replicas.
    order = torch.randperm(frames.cv.numel() // 10 * 10, generator=torch.Generator().manual_seed(0)).view(-1, 10)
    frames = Samples(order[:, 0], *(field.flatten(0, 1)[order] for field in frames[1:]))
    cv = train_cv(frames, method="discriminant", threshold=0.5, **training)
    features, head = over_frames(cv.descriptors, frames.positions, "descriptors").flatten(0, 1), cv.head
    ranges = (features.amax(0) - features.amin(0)).clamp(
        min=1
    )  # what never comes near its bounds gains nothing by that
    slopes = (features - features.mean(0)).T @ head(features)[:, 0] / ranges**2
    slopes = slopes / (features @ slopes).std()
    for weights in (head.skip.weight, head.skip.bias, *([] if head.last is None else [head.last.weight])):
        weights *= NETWORK_SHARE
    head.skip.weight += (1 - NETWORK_SHARE) * torch.where(head.inverse_scale > 0, slopes / head.inverse_scale, 0)
    cv.report = None  # it was of the network alone
    return cv


def pooled(runs: Sequence[Samples]) -> Samples:
    """In a row, at about one spacing and with no weights. Their labels keep them from being one trajectory."""
    spacing, replicas = max(map(_spacing, runs)), min(each.potential.shape[1] for each in runs)
    parts = []
    for number, each in enumerate(runs):
        labels = labels_of(each)
        labels = (torch.zeros_like(each.potential) if labels is None else labels).long() + 2 * number
        parts.append([x[:: round(spacing / _spacing(each)), :replicas] for x in (each.positions, labels)])
    positions, labels = map(torch.cat, zip(*parts, strict=True))
    zeros = positions.new_zeros(labels.shape)
    return followed(Samples(round(spacing) * torch.arange(len(labels)), positions, zeros, zeros, zeros), labels)


def spread(frames: Samples, values: Tensor, count: int) -> Tensor:
    """The positions of so many frames, evenly along the `values` that a CV has in them."""
    places = torch.linspace(values.quantile(1e-3), values.quantile(1 - 1e-3), count)
    return frames.positions.flatten(0, 1)[(values[:, None] - places).abs().argmin(0)]


def _spacing(frames: Samples) -> float:
    return float(frames.step.diff().double().mean()) if len(frames.step) > 1 else 1.0


def _steps(runs: Rounds, positions: Tensor) -> int:
    prepared = prepare(runs.potential, like=positions, role="potential")
    budget = Budget.of(positions, prepared, runs.options["compile"])
    return 1000 * math.ceil(ROUND_SHARE * budget.production / budget.seconds(3 * prepared.cost, len(positions)) / 1000)
