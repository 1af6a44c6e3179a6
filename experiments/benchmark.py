"""torchsamp beside BlackJAX and Mici, and with users' models, in float32, on the same cores, as ratios.

It prints Markdown, to paste into a report. The peers need the `benchmark` extra.
Each speed is the best of `--repeats`, with the contenders taking turns.
"""

import functools
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy as np
import peers
import torch
import zoo
from laps import (
    DIMER,
    NAMES,
    REPLICAS,
    STEPS,
    THREADS,
    clock,
    effective_rate,
    machine,
    mala,
    options,
    race,
    report,
    report_memory,
    rmghmc,
    sample,
    tuned,
)

import torchsamp
from torchsamp.systems import Dimer

NEURAL = Path(__file__).parent.parent / "checkpoints/dimer_deeptica.pt"
LEARNING = {"keep_learning": True, "diffusion": "adaptive", "cv_range": (-0.4, 1.4)}


class UsersBond(torch.nn.Module):
    def forward(self, q):
        bond = q[:, 1] - q[:, 0]
        bond = bond - peers.BOX * torch.round(bond / peers.BOX)
        return (bond.norm(dim=-1) - (peers.BOX / 4 - 0.35)) / 0.7


class UsersDimer(torch.nn.Module):
    """The dimer as the paper states it, replicas first."""

    def forward(self, q):
        i, j = torch.triu_indices(16, 16, 1, device=q.device)[:, 1:]
        difference = q[:, i] - q[:, j]
        r = (difference - peers.BOX * torch.round(difference / peers.BOX)).norm(dim=-1)
        wca = torch.where(r < 2 ** (1 / 6), 4 * (r**-12 - r**-6) + 1, 0.0)
        return wca.sum(-1) + 2 * (1 - (2 * UsersBond()(q) - 1) ** 2) ** 2


def against_peers():
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or JAX takes most of a GPU's memory
    import jax

    if options.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", THREADS)
    elif jax.default_backend() == "cpu":
        raise ImportError("this JAX has no GPU")
    result = tuned("rmghmc")[0]
    start, rivals = result.positions.cpu().numpy(), {}
    for name in ("mala", "ghmc", "hmc"):
        tiles = [peers.BlackJax(name, start, tile) for tile in ((64, 256, REPLICAS) if not options.tiny else (64,))]
        rivals[name] = max(tiles, key=lambda rival: rival.run(200)[0])
    speeds = race(
        adaptive=lambda: mala(**LEARNING, update_every=20, steps=6 * STEPS),
        rmghmc=lambda: rmghmc(steps=4 * STEPS),
        **{name: lambda rival=rival: rival.run(max(STEPS // 5, 100))[0] for name, rival in rivals.items()},
    )
    report("adaptive MALA / BlackJAX MALA", speeds["adaptive"], speeds["mala"])
    report("RMGHMC / BlackJAX GHMC", speeds["rmghmc"], speeds["ghmc"])

    # Short chains flatter the effective sample size, so BlackJAX's shorter ones count against us.
    theirs = {name: speeds[name] / rival.run(2 * STEPS)[1] for name, rival in rivals.items()}
    best = max(theirs, key=theirs.get)
    rates = race(**{"the default": effective_rate, "--bias 1": lambda: effective_rate(bias=1)})
    for what, rate in rates.items():
        report(f"{what} / BlackJAX's best ({best})", rate, theirs[best], "effective samples/s")

    known, step_size = np.isfinite(result.profile.free_energy), result.summary["tuning"]["step_size"]
    mici = peers.mici_steps_per_second(
        start[0], result.profile.z[known], np.log(result.diffusion_factor[known]), step_size, STEPS // 10
    )
    report("RMGHMC / Mici, one chain to each core", speeds["rmghmc"], mici * THREADS)
    report("RMGHMC / the same, eager", speeds["rmghmc"], rmghmc(compile=False, steps=20, logged=False))


def modules():
    cv = torchsamp.load_cv(NEURAL)
    few = tuned("rmghmc")[0].positions[: max(REPLICAS // 4, 64)]
    for name, ours in (("mala", mala), ("rmghmc", rmghmc)):
        neural = sample(positions=few, cv=cv, sampler=name, bias=0, warmup=STEPS, steps=1)
        same = {"cv": cv, "diffusion": neural.profile}
        speeds = race(
            ours=lambda ours=ours: ours(steps=3 * STEPS, logged=False),
            user=lambda ours=ours: ours(UsersDimer(), cv=UsersBond(), steps=3 * STEPS, logged=False),
            neural=lambda ours=ours, same=same: ours(**same, logged=False),
        )
        report(f"{name}: a user's dimer and CV / built in", speeds["user"], speeds["ours"])
        report(f"{name}: the neural CV / the analytic", speeds["neural"], speeds["ours"])


def neural():
    """What a learned CV leaves of the analytic one's rate, with the bond as the reference CV of all."""
    data = sample(positions=DIMER.initial_positions(REPLICAS), bias=1, steps=STEPS, keep_every=STEPS // 5)
    fitted = zoo.fitted_to_the_bond(DIMER, data.samples.positions.flatten(0, 1).cpu(), 2 if options.tiny else 100)
    rate = functools.partial(effective_rate, max(REPLICAS // 4, 64), bias=1)
    cvs = {"the shipped neural CV": torchsamp.load_cv(NEURAL), "a 120-64-64-1 CV": fitted}
    rates = race(
        analytic=rate, **{name: functools.partial(rate, cv=cv, reference_cv=DIMER.cv) for name, cv in cvs.items()}
    )
    for name in cvs:
        report(f"--bias 1: {name} / the analytic", rates[name], rates["analytic"], "effective samples/s")


def large():
    """A step of production where a is 1, over PyTorch's own value and gradient of the large module alone."""
    for name in zoo.LARGE:
        potential, cv = (m.to(options.device) if isinstance(m, torch.nn.Module) else m for m in zoo.build(name))
        module = (cv if "CV" in name else potential).requires_grad_(False)
        positions, steps = potential.initial_positions(max(REPLICAS // 8, 16)).to(options.device), STEPS // 5

        def alone(module=module, positions=positions, steps=steps):
            started = clock()
            for _ in range(steps):
                q = positions.clone().requires_grad_()
                torch.autograd.grad(module(q).sum(), q)
            return len(positions) * steps / (clock() - started)

        def ours(potential=potential, positions=positions, cv=cv, steps=steps):
            settings = {"alpha": 0, "balance": 1, "bias": 1, "warmup": steps // 2, "steps": steps, "logged": False}
            return sample(potential, positions, cv=cv, **settings).summary["replica_steps_per_second"]

        step, floor = (1e6 / speed for speed in race(ours=ours, alone=alone).values())
        report(f"a step with {name} / its eager value and gradient", step, floor, "µs a replica", 2)


def starts():
    """From the call of `sample` to the end of one step, each in a new process."""
    for name in list(zoo.MODELS)[: 1 if options.tiny else None]:
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"TORCHSAMP_CACHE": cache}
            words = ([sys.executable, zoo.__file__, name, seed, options.device] for seed in "01")
            (cold, path), (cached, _) = (subprocess.check_output(w, env=environment, text=True).split() for w in words)
        report(f"the start with {name} ({path}): cold / cached, other weights", float(cold), float(cached), "s", 1)


def scaling():
    if options.device == "cpu":
        report(
            "2 threads / one",
            *race(
                two=lambda: rmghmc(threads=2, steps=5 * STEPS), one=lambda: rmghmc(threads=1, steps=3 * STEPS)
            ).values(),
        )
    positions = tuned("rmghmc")[0].positions
    small, large = positions[: REPLICAS // 4], positions.repeat(32, 1, 1)
    speeds = race(
        large=lambda: rmghmc(positions=large, steps=STEPS // 5), small=lambda: rmghmc(positions=small, steps=8 * STEPS)
    )
    report(f"{len(large):,} replicas / {len(small):,}", *speeds.values())
    report_memory()


def particles():
    for count in (64, 256):
        system, started = Dimer(count), time.perf_counter()
        settings = {"sampler": "mala", "warmup": 0, "step_size": 1e-4, "steps": 2**17 // count**2 * 100}
        summary = sample(system, system.initial_positions(1024), logged=False, **settings).summary
        what = f"MALA, {count} particles ({summary['path']}; {time.perf_counter() - started:.0f} s in all) / 16"
        report(what, summary["replica_steps_per_second"], mala())
    report_memory()


def command(*launcher, cache, **flags):
    """The seconds that `torchsamp run` takes, and its speed."""
    with tempfile.TemporaryDirectory() as folder:
        words = [word for name, value in flags.items() for word in (f"--{name}", str(value))]
        words += ["--device", options.device, "--out", folder]
        started, environment = time.perf_counter(), os.environ | {"TORCHSAMP_CACHE": cache}
        done = subprocess.run(
            [sys.executable, *launcher, "-m", "torchsamp", "run", *words],
            env=environment,
            capture_output=True,
            check=True,
        )
    speed = re.search(rb"([\d,]+) replica-steps/s", done.stdout)[1]
    return time.perf_counter() - started, float(speed.replace(b",", b""))


def processes():
    with tempfile.TemporaryDirectory() as cache:
        for state, flags in (
            ("cold", {}),
            ("cached, other α, Δt, β and seed", {"alpha": 1, "step-size": 0.01, "beta": 2, "seed": 7}),
        ):
            seconds, _ = command(cache=cache, warmup=0, steps=1, replicas=REPLICAS, **flags)
            report(f"a whole one-step run, {state}", seconds, unit="s", digits=1)
        flags = {"cache": cache, "threads": 1, "warmup": 3 * STEPS // 2, "steps": 3 * STEPS // 2}
        torchrun = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2".split()

        def apart():
            """What the machine allows: two runs of half the batch at once, of which the slower counts."""
            with ThreadPoolExecutor(2) as pool:
                return 2 * min(pool.map(lambda _: command(**flags, replicas=REPLICAS // 2)[1], range(2)))

        if options.device == "cpu" or torch.cuda.device_count() > 1:
            speeds = race(
                two=lambda: command(*torchrun, **flags, replicas=REPLICAS)[1],
                one=lambda: command(**flags, replicas=REPLICAS)[1],
                **{"apart": apart} if options.device == "cpu" else {},
            )
            report("2 ranks / one", speeds["two"], speeds["one"])
            if "apart" in speeds:
                report("2 separate runs of half the batch / one", speeds["apart"], speeds["one"])


warnings.simplefilter("ignore", torchsamp.SamplingWarning)
PATH = sample(positions=DIMER.initial_positions(64), warmup=0, steps=1, logged=False).summary["path"]
print(f"torchsamp {version('torchsamp')}, torch {torch.__version__}, {platform.system()}, {machine()}.")
print(f"{THREADS} threads, {REPLICAS:,} replicas of the dimer, on the {PATH} path.\n")
print("| Comparison | First | Second | Unit | Ratio |\n|---|--:|--:|---|--:|")
PARTS = against_peers, modules, neural, large, starts, scaling, particles, processes
for part in options.parts or NAMES:
    try:
        PARTS[NAMES.index(part)]()
    except ImportError as error:
        print(f"| {part}: left out, as {error} | | | | |")
