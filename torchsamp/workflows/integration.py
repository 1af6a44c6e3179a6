"""Thermodynamic integration: the mean force from replicas held at fixed values of the CV."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.batch import map_leaves
from torchsamp.engine.chain import Chain
from torchsamp.engine.ranks import Ranks
from torchsamp.engine.tally import OUTCOMES
from torchsamp.errors import InputError, warn
from torchsamp.learning.estimator import GROUPS, Estimator
from torchsamp.learning.terrain import Terrain
from torchsamp.method.landscape import Landscape, Tuning
from torchsamp.method.target import Function
from torchsamp.records.profile import Profile
from torchsamp.records.settings import Settings
from torchsamp.run.problem import Problem
from torchsamp.run.progress import progress_bar
from torchsamp.run.warmup import TICK
from torchsamp.samplers.constrained import Constrained
from torchsamp.workflows.sampling import start

OPTIONS = ("beta", "cv_range", "periodic", "bins", "warmup", "steps", "step_size", "seed", "compile")


@torch.inference_mode(False)
def integrate(
    potential: Function,
    positions: Tensor,
    *,
    cv: Function | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Profile:
    """F, with error bars, at the centres of `bins` (100) equal parts of `cv_range`.

    The replicas are shared out among those levels, and repeated if there are fewer than 16 to each. They
    reach their levels and find their step sizes during `warmup` (3,000) steps, then sample for `steps`
    (10,000). Without a range, the dimer takes the paper's, and any other CV that of a short `sample`.
    The other options are `beta`, `periodic`, `step_size`, `seed` and `compile`, as in `Settings`.
    """
    for name in options.keys() - set(OPTIONS):
        raise InputError(f"integrate has no option {name}. It takes {', '.join(OPTIONS)}.")
    given = {name: value for name, value in options.items() if value is not None}
    settings = Settings.of({"bins": 100, "warmup": 3000, "steps": 10_000, "preset": "paper"} | given)
    problem, levels, warmup = (
        Problem(potential, positions, settings, cv=cv),
        settings.bins or 0,
        settings.warmup or 0,
    )
    replicas = max(len(problem.positions), GROUPS * levels)
    positions = problem.positions[torch.arange(replicas) % len(problem.positions)]
    ranks, cv_range = Ranks(replicas, positions.device), problem.cv_range or _find_range(problem)
    estimator = Estimator(
        cv_range, beta=problem.beta, bins=levels, min_count=1, periodic=problem.periodic, device=ranks.device
    )
    estimator.reduce = ranks.sum

    sampler = Constrained(problem.target, cv_range[1] - cv_range[0] if problem.periodic else None)
    chain = Chain(sampler, positions, ranks, seed=settings.seed, path=problem.path)
    level = (np.arange(replicas) * levels // replicas)[ranks.own]
    state = chain.batch.state._replace(level=torch.tensor(estimator.z[level]).to(positions))
    chain.batch = chain.batch._replace(state=state)
    chain.landscape = Landscape.of(positions, beta=problem.beta, z=estimator.z)
    chain.set_watch(cv_range, None)

    # A step that is a small part of the way between levels starts safely in any units.
    length = estimator.width / float(ranks.max(chain.point.cv_gradient.norm(dim=1).max()))
    first = settings.step_size or 0.5 * problem.beta * length**2
    step_size = np.full(levels, first)
    chain.tuning = Tuning.of(chain.point.cv, step_size=first)
    ticks = range(0, warmup + settings.steps, TICK)
    for step in progress_bar(progress, ranks, iterable=ticks, unit=" steps", unit_scale=TICK):
        chain.advance(TICK)
        if step >= warmup:
            estimator.add(map_leaves(chain.batch.state.arrived.mul, chain.observe()))
        elif not settings.step_size:
            accepted = np.bincount(level, chain.take_sums()[:, OUTCOMES.start].cpu().numpy(), levels)
            acceptance = ranks.sum(torch.tensor(accepted)).numpy() * levels / (replicas * TICK)
            step_size = (step_size * np.exp(acceptance - 0.6)).clip(max=first * levels**2)
            chain.tuning = Tuning.of(chain.point.cv, step_size=step_size[level])
    chain.verify()
    if missing := int(ranks.sum((chain.batch.state.arrived == 0).sum())):
        warn(f"{missing} of {replicas} replicas never reached their level. Narrow cv_range, or lengthen warmup.")
    return estimator.profile()


def _find_range(problem: Problem) -> tuple[float, float]:
    """Up to 4 kT above the highest barrier."""
    options: dict[str, Any] = {"beta": problem.beta, "seed": problem.settings.seed, "compile": problem.settings.compile}
    options |= {"steps": 1, "warmup": 6000, "diffusion": "constant"}
    positions = problem.positions[torch.arange(1024) % len(problem.positions)]
    result = start(problem.target.potential, positions, {"cv": problem.target.cv}, options, {}, None, False, False)
    terrain = Terrain(result.profile, problem.beta)
    z = terrain.z[terrain.known & (terrain.height < terrain.barriers.max() + 4)]
    if len(z) < 2:
        raise InputError("the CV's range could not be found. Give it as cv_range (--cv-range LOW HIGH).")
    return float(z[0]), float(z[-1])
