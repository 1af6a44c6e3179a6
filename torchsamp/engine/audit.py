"""Checks whole compiled steps against the user's own modules, rejected proposals included."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsamp.batch import map_leaves
from torchsamp.engine.chain import Chain
from torchsamp.engine.tally import OUTCOMES
from torchsamp.fusion.program import Program
from torchsamp.method.target import Point
from torchsamp.samplers.base import Outcome

#: This many replicas are checked, or fewer of a model whose cost in operations would exceed the budget.
REPLICAS, BUDGET = 32, 2e7
#: Each tries its step at these multiples of its size, to reach where the potential forbids it to go.
STRIDES = (1.0, 2.5, 6.0)
#: What a shift of the positions by this many last digits, either way, changes is put down to rounding,
ROUNDING = 64
#: and so is this share of a value. A solve may take one sweep more or less, which changes more.
TOLERANCE, SOLVED_TOLERANCE = 1e-3, 3e-2
#: A single replica may sit on a tie that no shift shows.
FEWEST_WITNESSES = 2
#: These values are compared at the step's start and at its end.
PAIRED = ("the potential", "the potential's gradient", "the CV", "the CV's gradient")


class WrongKernel(Exception):
    """The message names the value that the compiled step computes otherwise than PyTorch does."""


def audit(chain: Chain) -> None:
    """Raise `WrongKernel` on every rank, if any finds a difference. The replicas stay where they are."""
    if chain.stepper.path == "eager":
        return
    differences = _differences(chain)
    wrong = [name for name, differs in differences if differs.sum() >= min(FEWEST_WITNESSES, len(differs))]
    if chain.ranks.max(torch.tensor(len(wrong))):
        raise WrongKernel(wrong[0] if wrong else "a value on another rank")


def _differences(chain: Chain) -> Iterator[tuple[str, Tensor]]:
    cost = sum(max(module.cost, module.counts.called) for module in (chain.target.potential, chain.target.cv))
    count = max(2, min(REPLICAS, int(BUDGET / cost)))
    rows = torch.arange(count * len(STRIDES), device=chain.lengths.device)
    batch = chain.batch if chain.parks else chain.batch._replace(parked=())
    batch, tuning = map_leaves(lambda leaf: leaf[rows % min(count, len(leaf))], (batch, chain.tuning))
    stream = batch.stream._replace(counter=batch.stream.counter + rows.int())
    batch = batch._replace(stream=stream, tally=batch.tally._replace(sums=torch.zeros_like(batch.tally.sums)))
    tuning = tuning._replace(step_size=tuning.step_size * tuning.step_size.new_tensor(STRIDES)[rows // count])
    shared = chain.shared._replace(unbiasing=torch.zeros_like(chain.shared.unbiasing))
    steps, start, energy_scale = chain.steps, batch.state.point, 1 / shared.landscape.beta
    shift = stream.draw(start.position)[0].normal * ROUNDING * torch.finfo(start.energy.dtype).eps
    shift = shift * start.position.abs().amax(1, keepdim=True)

    def by_torch(inputs: Any, shared: Any) -> Any:
        batch, tuning, shift = inputs
        target = chain.target.with_lengths(shared.lengths)
        points = (target.evaluate(part.position + shift) if isinstance(part, Point) else part for part in batch.state)
        state = type(batch.state)(*points)
        seen = steps.observe((state.point, batch.stream, tuning), (shared.landscape, shared.lengths))
        return state.point, seen, steps.step((batch._replace(state=state), tuning), shared)

    def values(point: Point, seen: Any, after: Any) -> dict[str, Tensor]:
        end, tally = after.state.point, after.tally
        return {
            "the potential": torch.stack([point.energy, tally.proposed], 1),
            "the potential's gradient": torch.stack([point.gradient, end.gradient], 1),
            "the CV": torch.stack([point.cv, end.cv], 1),
            "the CV's gradient": torch.stack([point.cv_gradient, end.cv_gradient], 1),
            "the CV's Laplacian": seen.drift,
            "the judge": tally.judged,
            "the step": end.position - point.position,
        }

    eager = Program(by_torch, "eager")
    truth, *shifted = (eager((batch, tuning, sign * shift), shared) for sign in (0, 1, -1))
    seen = chain.observer((start, stream, tuning), (shared.landscape, shared.lengths))
    found = start, seen, chain.stepper((batch, tuning), shared, 1)
    outcomes = torch.stack([after.tally.sums[:, OUTCOMES] for *_, after in (found, truth, *shifted)])
    alike = (outcomes == outcomes[0]).all(2).all(0)
    solved = ~outcomes[..., Outcome.FORWARD_MOMENTUM : Outcome.METROPOLIS].any(2).any(0)
    tolerance = TOLERANCE if chain.plain else SOLVED_TOLERANCE
    expected, others = values(*truth), [values(*other) for other in shifted]
    later = []  # a fault at the start moves the step's end, and all values there: it is named first
    for name, value in values(*found).items():
        paired = name in PAIRED
        right, *near = (each[name].reshape(len(rows), -1) for each in (expected, *others))
        value, size = value.reshape(right.shape), right.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
        if name == "the potential":  # of which only differences matter
            size = (right - right[:, :1]).nan_to_num(0, 0, 0).abs() + energy_scale
        noise = torch.maximum(*((other - right).abs().nan_to_num(torch.inf).amax(1, keepdim=True) for other in near))
        slack = tolerance * (size + size.median()) + 4 * noise + ROUNDING * torch.finfo(size.dtype).eps * right.abs()
        # Beyond any thermal energy a value may overflow on one side alone, and is rejected on both.
        finite, *truly = (each.abs() < 1e30 for each in (value, right, *near))
        steady = (truly[0] == truly[1]) & (truly[0] == truly[2]) & ~(right.abs() > 1e15).logical_and(truly[0])
        differs = (steady & (finite != truly[0])) | (finite & truly[0] & ((value - right).abs() > slack))
        counted = solved if name == "the potential" else alike
        yield name, differs[:, : paired * differs.shape[1] // 2].any(1) & counted
        later.append((name, differs.any(1) & counted))
    yield from later
    # A close test may fall either way, but only now and then.
    flipped = (outcomes[0] != outcomes[1]).any(1) & (outcomes[1:] == outcomes[1]).all(2).all(0)
    yield "the Metropolis test", flipped & (flipped.float().mean() > 0.1)
