"""torchsamp beside BlackJAX and Mici on the dimer, in float32, on the same cores, as ratios.

Needs the `benchmark` extra. Each speed is the best of `--repeats`, with the contenders taking turns.
"""

import argparse
import contextlib
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import peers
import torch

import torchsamp
from torchsamp.engine.chain import Chain
from torchsamp.systems import Dimer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", help="peers, modules, overheads, scaling, particles, processes; by default all")
parser.add_argument("--device", default="cpu")
parser.add_argument("--repeats", type=int, default=3)
parser.add_argument("--tiny", action="store_true", help="only check that it runs")
options = parser.parse_args()
REPLICAS, STEPS, THREADS = (64, 100, 1) if options.tiny else (4096, 2000, torch.get_num_threads())
DIMER = Dimer()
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


def sample(potential=DIMER, positions=None, threads=THREADS, logged=True, **settings):
    """A run, by default with its dashboard and its checkpoints."""
    torch.set_num_threads(threads)
    positions = potential.initial_positions(REPLICAS) if positions is None else positions
    with tempfile.TemporaryDirectory() as folder:
        out = folder if logged else None
        return torchsamp.sample(potential, positions.to(options.device), out=out, progress=False, **settings)


def tuned(**settings):
    """A default run, and a function that times production at the settings that it found."""
    result = sample(steps=5 * STEPS, warmup=300 if options.tiny else None, **settings)
    found = {name: value for name, value in result.summary["tuning"].items() if name != "kappa"}
    found |= {"diffusion": result.profile, "warmup": 0, "steps": STEPS, "transition_sets": (0.1, 0.9)}

    def speed(potential=DIMER, positions=result.positions, **changes):
        return sample(potential, positions, **found | settings | changes).summary["replica_steps_per_second"]

    return result, speed


def race(**contenders):
    laps = [{name: lap() for name, lap in contenders.items()} for _ in range(options.repeats)]
    return {name: max(lap[name] for lap in laps) for name in contenders}


def report(what, ours, theirs, unit="replica-steps/s"):
    print(f"| {what} | {ours:,.0f} | {theirs:,.0f} | {unit} | {ours / theirs:.2f} |", flush=True)


def against_peers():
    import jax

    if options.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", THREADS)
    start, rivals = RESULT.positions.cpu().numpy(), {}
    for name in ("mala", "ghmc", "hmc"):
        tiles = [peers.BlackJax(name, start, tile) for tile in ((64, 256, REPLICAS) if not options.tiny else (64,))]
        rivals[name] = max(tiles, key=lambda rival: rival.run(200)[0])
    speeds = race(
        adaptive=lambda: MALA(**LEARNING, update_every=20, steps=6 * STEPS),
        rmghmc=lambda: RMGHMC(steps=4 * STEPS),
        **{name: lambda rival=rival: rival.run(max(STEPS // 5, 100))[0] for name, rival in rivals.items()},
    )
    report("adaptive MALA / BlackJAX MALA", speeds["adaptive"], speeds["mala"])
    report("RMGHMC / BlackJAX GHMC", speeds["rmghmc"], speeds["ghmc"])

    # Short chains flatter the effective sample size, so BlackJAX's shorter ones count against us.
    theirs = {name: speeds[name] / rival.run(2 * STEPS)[1] for name, rival in rivals.items()}
    best, (biased, biased_speed) = max(theirs, key=theirs.get), tuned(bias=1)
    for what, result, speed in (
        ("RMGHMC", RESULT, speeds["rmghmc"]),
        ("--bias 1", biased, race(x=lambda: biased_speed(steps=3 * STEPS))["x"]),
    ):
        ours = speed / (result.summary["steps_per_effective_sample"] or np.nan)
        report(f"{what} / BlackJAX's best ({best})", ours, theirs[best], "effective samples/s")

    known, step_size = np.isfinite(RESULT.profile.free_energy), RESULT.summary["tuning"]["step_size"]
    mici = peers.mici_steps_per_second(
        start[0], RESULT.profile.z[known], np.log(RESULT.boost[known]), step_size, STEPS // 10
    )
    report("RMGHMC / Mici, one chain to each core", speeds["rmghmc"], mici * THREADS)
    report("RMGHMC / the same, eager", speeds["rmghmc"], RMGHMC(compile=False, steps=20, logged=False))


def modules():
    cv = torchsamp.load_cv(Path(__file__).parent.parent / "checkpoints/dimer_deeptica.pt")
    few = RESULT.positions[: max(REPLICAS // 4, 64)]
    for name, ours in (("mala", MALA), ("rmghmc", RMGHMC)):
        neural = sample(positions=few, cv=cv, sampler=name, warmup=STEPS, steps=1)
        same = {"cv": cv, "diffusion": neural.profile}
        speeds = race(
            ours=lambda ours=ours: ours(steps=3 * STEPS, logged=False),
            user=lambda ours=ours: ours(UsersDimer(), cv=UsersBond(), steps=3 * STEPS, logged=False),
            neural=lambda ours=ours, same=same: ours(**same, logged=False),
        )
        report(f"{name}: a user's dimer and CV / built in", speeds["user"], speeds["ours"])
        report(f"{name}: the neural CV / the analytic", speeds["neural"], speeds["ours"])


def overheads():
    """What the estimators, the statistics, TensorBoard and the checkpoints leave of a run's time."""
    for name, ours in (("mala", MALA), ("rmghmc", RMGHMC)):
        for what, settings in (("frozen", {}), ("learning", LEARNING)):
            with stepping_time() as laps:
                seconds = REPLICAS * 25 * STEPS / ours(steps=25 * STEPS, **settings)
            report(f"{name}, {what}: the steps / all of production", 1000 * sum(laps), 1000 * seconds, "ms")
    with stepping_time() as laps:
        started = time.perf_counter()
        sample(**{"warmup": STEPS, "steps": STEPS} if options.tiny else {})
    report("the steps / all of a default run", 1000 * sum(laps), 1000 * (time.perf_counter() - started), "ms")


@contextlib.contextmanager
def stepping_time():
    """Collects the seconds of each call that advances the replicas."""
    laps, advance = [], Chain.advance

    def timed(chain, steps):
        chain.point.cv[0].item()  # waits for a GPU
        started = time.perf_counter()
        advance(chain, steps)
        chain.point.cv[0].item()
        laps.append(time.perf_counter() - started)

    with mock.patch.object(Chain, "advance", timed):
        yield laps


def scaling():
    if options.device == "cpu":
        report(
            "2 threads / one",
            *race(
                two=lambda: RMGHMC(threads=2, steps=5 * STEPS), one=lambda: RMGHMC(threads=1, steps=3 * STEPS)
            ).values(),
        )
    small, large = RESULT.positions[: REPLICAS // 4], RESULT.positions.repeat(32, 1, 1)
    speeds = race(
        large=lambda: RMGHMC(positions=large, steps=STEPS // 5), small=lambda: RMGHMC(positions=small, steps=8 * STEPS)
    )
    report(f"{len(large):,} replicas / {len(small):,}", *speeds.values())
    print(f"| peak memory so far | {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10:,.0f} | | MiB | |")


def particles():
    for count in (64, 256):
        system, started = Dimer(count), time.perf_counter()
        settings = {"sampler": "mala", "warmup": 0, "step_size": 1e-4, "steps": 2**17 // count**2 * 100}
        summary = sample(system, system.initial_positions(1024), logged=False, **settings).summary
        what = f"MALA, {count} particles ({summary['path']}; {time.perf_counter() - started:.0f} s in all) / 16"
        report(what, summary["replica_steps_per_second"], MALA())
    print(f"| peak memory so far | {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10:,.0f} | | MiB | |")


def command(*launcher, cache, **flags):
    """The seconds that `torchsamp run` takes, and its speed."""
    with tempfile.TemporaryDirectory() as folder:
        words = [word for name, value in flags.items() for word in (f"--{name}", str(value))]
        words += ["--device", options.device, "--out", folder]
        started, environment = time.perf_counter(), os.environ | {"TORCHSAMP_CACHE": cache, "TRITON_CACHE_DIR": cache}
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
            print(f"| a whole one-step run, {state} | {seconds:.1f} | | s | |", flush=True)
        flags = {"cache": cache, "threads": 1, "warmup": STEPS, "steps": 2 * STEPS, "replicas": REPLICAS}
        torchrun = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2".split()
        if options.device == "cpu" or torch.cuda.device_count() > 1:
            report(
                "2 ranks / one",
                *race(two=lambda: command(*torchrun, **flags)[1], one=lambda: command(**flags)[1]).values(),
            )


warnings.simplefilter("ignore", torchsamp.SamplingWarning)
print(f"{options.device}, {THREADS} threads, {REPLICAS:,} replicas, torch {torch.__version__}\n")
print("| Comparison | First | Second | Unit | Ratio |\n|---|--:|--:|---|--:|")
PARTS = {part.__name__: part for part in (modules, overheads, scaling, particles, processes)}
PARTS = {"peers": against_peers, **PARTS}
if options.parts != ["processes"]:
    (RESULT, RMGHMC), (_, MALA) = tuned(sampler="rmghmc"), tuned(sampler="mala")
for part in options.parts or PARTS:
    PARTS[part]()
