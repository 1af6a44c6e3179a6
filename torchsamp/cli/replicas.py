"""The default size of the batch. It follows from counts, never from the clock, so that a seed keeps its result."""

from typing import Any

import torch
from torch import Tensor

from torchsamp.engine.ranks import launched
from torchsamp.fusion.devices import gpu
from torchsamp.fusion.devices.native import MAX_LANES, compiler
from torchsamp.intake.prepare import prepare
from torchsamp.run.sizes import USUAL_REPLICAS

MAX_CHEAP_COST = (
    5000  # operations, somewhat more than the dimer's, up to which only a large batch hides the host's work
)
LARGE_BATCH = 4096  # the replicas of such a cheap model
MIN_STEP_OPERATIONS = 1.5e5  # of the whole batch; below it, the host would take longer than the kernel
#: The operations of one step of the whole batch, about 5 ms of a core, beyond which the batch shrinks.
MAX_STEP_OPERATIONS = 5e7
#: The errors come from the spread between replicas, which takes about this many.
MIN_REPLICAS = 32
#: How many times a core's budget a GPU is given, for a module that PyTorch calls.
GPU_SHARE = 100


def default_replicas(potential: Any, like: Tensor, compiled: bool, soonest: bool = False) -> int:
    """With `soonest`, a CPU gets only as many as fill its vectors, since each replica needs its own warm-up."""
    prepared = prepare(potential, like=like, role="potential")
    fused = compiled and not prepared.staged and bool(like.is_cuda or compiler())
    on_gpu = like.is_cuda and not prepared.own_forces
    if on_gpu and fused:
        team = 1 if prepared.cost <= MAX_CHEAP_COST else gpu.expected_team(like[0].numel())
        return gpu.replicas_to_fill(like.device, team) * launched()[1]
    if soonest and not on_gpu:
        replicas = max(MIN_REPLICAS, MAX_LANES * torch.get_num_threads() * launched()[1] * fused)
        while replicas < USUAL_REPLICAS and replicas * prepared.cost < MIN_STEP_OPERATIONS:
            replicas *= 2
        return replicas
    if fused and prepared.cost <= MAX_CHEAP_COST:
        return LARGE_BATCH
    budget, replicas = (
        (MAX_STEP_OPERATIONS * GPU_SHARE, LARGE_BATCH) if on_gpu else (MAX_STEP_OPERATIONS, USUAL_REPLICAS)
    )
    while replicas > MIN_REPLICAS and replicas * prepared.cost > budget:
        replicas //= 2
    return replicas
