"""Learning the masses from a stretch of steps, for the phases that do so."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.learning.masses import thermal_lengths
from torchsamp.run.warmup.phase import Tools
from torchsamp.samplers.base import Site

#: The masses are those of the first so many replicas.
MOST_REPLICAS = 1024
MOMENTS = ("force2", "first", "second")


class Weighed(NamedTuple):
    lengths: Tensor  #: M^(−½), with a geometric mean of 1, so that the step size keeps the user's units
    change: float  #: the largest of a length, in its logarithm
    step_factor: float  #: by which the step size should change with them


def empty_sums(run: Tools) -> dict[str, Tensor]:
    """A row for each replica. There are none if the masses are not to be learned."""
    if run.problem.masses != "learned":
        return {}
    position = run.chain.point.position
    origin = run.ranks.gather(position, 1).double().to(run.ranks.device).expand(len(position), -1)
    return {name: torch.zeros_like(origin) for name in MOMENTS} | {
        "origin": origin,
        "samples": origin.new_zeros(len(origin), 1),
    }


def add_sample(run: Tools, sums: dict[str, Tensor]) -> None:
    """Of the force that the replicas feel, the bias included."""
    if sums:
        chain = run.chain
        force = Site.at(chain.point, chain.tuning, chain.landscape, plain=True).gradient / chain.lengths
        shift = chain.point.position.to(run.ranks.device).double() - sums["origin"]
        sums["force2"] += (run.problem.beta * force.to(run.ranks.device).double()).square()
        sums["first"] += shift
        sums["second"] += shift.square()
        sums["samples"] += 1


def weigh(run: Tools, sums: dict[str, Tensor], most_change: float = np.inf) -> Weighed | None:
    """None if the sums cannot tell."""
    if not sums:
        return None
    target, device = run.problem.target, run.ranks.device
    means = (
        run.ranks.gather(target.unflatten(sums[name] / sums["samples"].clamp(min=1)), MOST_REPLICAS) for name in MOMENTS
    )
    force2, first, second = (mean.reshape(-1, target.dimension).numpy() for mean in means)
    found = torch.from_numpy(thermal_lengths(force2, first, second, target.shape))
    thermal, old = target.flatten(found.to(device))[0].cpu().numpy(), run.chain.lengths.cpu().double().numpy()
    if not (np.isfinite(thermal) & (thermal > 0)).all():
        return None
    change = np.log(thermal / old)
    change = (change - np.median(change)).clip(-most_change, most_change)
    new = old * np.exp(change - change.mean())
    # The energy error of a step grows with the fourth power of each frequency.
    slower = float(((old / thermal) ** 4).sum() / ((new / thermal) ** 4).sum()) ** 0.25
    return Weighed(
        torch.from_numpy(new), float(np.abs(change).max()), slower**2 if run.settings.sampler == "mala" else slower
    )
