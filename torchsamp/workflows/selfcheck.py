"""Checks a device against the CPU in float64, and against the dimer's known averages."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchsamp.engine.chain import Chain
from torchsamp.engine.ranks import Ranks
from torchsamp.method.landscape import Landscape, Tuning
from torchsamp.records.settings import Settings
from torchsamp.run.problem import Problem
from torchsamp.systems import Dimer
from torchsamp.workflows.sampling import start

#: Means and standard errors, from an independent single-chain sampler in float64.
REFERENCE = {"cv": (0.1818, 0.0003), "potential": (5.1332, 0.0013), "upper_state": (0.1847, 0.0003)}
STEP_SIZES = {"mala": 5e-4, "rmhmc": 0.015, "rmghmc": 0.015}


class Finding(NamedTuple):
    passed: bool
    text: str


def check_device(device: torch.device, dtype: torch.dtype, replicas: int) -> Iterator[Finding]:
    dimer = Dimer()
    for sampler in STEP_SIZES:
        options = {"sampler": sampler, "warmup": 8000, "steps": 4000}
        result = start(dimer, dimer.initial_positions(replicas).to(device, dtype), {}, options, {}, None, False, False)
        summary, positions = result.summary, result.positions[:256]
        speed = f"{summary['replica_steps_per_second']:,.0f} replica-steps a second, on the {summary['path']} path"
        yield Finding(summary["path"] != "eager", f"{sampler}: {speed}")

        ours, theirs = (
            _five_steps(sampler, positions, True),
            _five_steps(sampler, positions.cpu().double(), False),
        )
        # Rounding can turn a close Metropolis test, which sends that replica another way.
        agreeing = float(((ours - theirs).abs().amax(1) < 1e-3).double().mean())
        yield Finding(agreeing > 0.97, f"{sampler}: {agreeing:.1%} of the replicas step as on the CPU in float64")
        for name, (truth, error) in REFERENCE.items():
            found = summary["observables"][name]
            errors = (found["mean"] - truth) / np.hypot(found["stderr"], error)
            yield Finding(
                abs(errors) < 4,
                f"{sampler}: {name} is {found['mean']:.4f}, {errors:+.1f} standard errors from {truth}",
            )


def probe_chain(problem: Problem) -> Chain:
    """A chain with made-up tables, under which every term of the step matters."""
    positions, z = problem.positions, np.linspace(-0.2, 1.2, 256)
    chain = Chain(problem.sampler(), positions, Ranks(len(positions), positions.device), seed=0, path=problem.path)
    chain.landscape = Landscape.of(positions, beta=1, z=z, height=np.sin(3 * z) ** 2, barrier=np.sin(3 * z) ** 2)
    step_size = STEP_SIZES[problem.settings.sampler]
    chain.tuning = Tuning.of(chain.point.cv, step_size=step_size, alpha=1, balance=2, leaps=2, bias=1)
    chain.set_watch((0.1, 0.9), None)
    return chain


def _five_steps(sampler: str, positions: torch.Tensor, compiled: bool) -> torch.Tensor:
    chain = probe_chain(Problem(Dimer(), positions, Settings(sampler=sampler, compile=compiled)))
    chain.advance(5)
    return chain.ranks.gather(chain.point.position).double()
