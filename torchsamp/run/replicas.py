"""The default size of the batch. It follows from counts, never from the clock, so that a seed keeps its result."""

from typing import Any

import torch
from torch import Tensor

from torchsamp.engine.ranks import launched
from torchsamp.fusion.devices.native import MAX_LANES, compiler
from torchsamp.intake.prepare import prepare
from torchsamp.run.budget import LARGE_BATCH, MAX_CHEAP_COST, Budget

MIN_STEP_OPERATIONS = 1.5e5  # of the whole batch; below it, the host would take longer than the kernel
DEAR_STEP = 2e6  # operations, as in a box of water
MIN_REPLICAS = 32  # the errors come from the spread between replicas, which takes about this many


def default_replicas(potential: Any, like: Tensor, compiled: bool, soonest: bool = False) -> int:
    """With `soonest`, a CPU gets only as many as fill its vectors, since each replica needs its own warm-up."""
    prepared = prepare(potential, like=like, role="potential")
    budget, fused = Budget.of(like, prepared, compiled), compiled and not prepared.staged and bool(compiler())
    if budget.width > 1:
        return budget.width * launched()[1]
    is_dear = prepared.cost > DEAR_STEP or (soonest and getattr(potential, "is_protein", False))
    if fused and budget == Budget() and is_dear:  # a vector to each core, since all have to warm up
        return MAX_LANES // 2 * torch.get_num_threads() * launched()[1]
    if soonest and budget == Budget():
        replicas = max(MIN_REPLICAS, MAX_LANES * torch.get_num_threads() * launched()[1] * fused)
        while replicas < budget.batch and replicas * prepared.cost < MIN_STEP_OPERATIONS:
            replicas *= 2
        return replicas
    replicas = LARGE_BATCH if fused and prepared.cost <= MAX_CHEAP_COST else budget.batch
    while (
        replicas > MIN_REPLICAS and budget.seconds(prepared.cost, replicas) > budget.host
    ):  # a larger one saves no more
        replicas //= 2
    return replicas
