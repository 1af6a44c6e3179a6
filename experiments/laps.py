"""What the parts of the benchmark share: its options, timed runs of the dimer, and the rows of its table."""

import argparse
import functools
import platform
import re
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import torchsamp
from torchsamp.systems import Dimer

NAMES = "peers modules neural large starts scaling particles processes".split()
parser = argparse.ArgumentParser(description="torchsamp beside its peers, and with users' models.")
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
parser.add_argument("--device", default="cpu")
parser.add_argument("--repeats", type=int, default=3)
parser.add_argument("--tiny", action="store_true", help="only check that it runs")
options = parser.parse_args()
if set(options.parts) - set(NAMES):
    parser.error(f"the parts are {', '.join(NAMES)}")
ON_GPU = options.device.startswith("cuda")
REPLICAS, STEPS, THREADS = (64, 100, 1) if options.tiny else (4096, 2000, torch.get_num_threads())
if ON_GPU and not options.tiny:
    REPLICAS = 2**15  # about as many as a large card holds at once
DIMER = Dimer()


def sample(potential=DIMER, positions=None, threads=THREADS, logged=True, **settings):
    """A run, by default with its dashboard and its checkpoints."""
    torch.set_num_threads(threads)
    positions = potential.initial_positions(REPLICAS) if positions is None else positions
    with tempfile.TemporaryDirectory() as folder:
        out = folder if logged else None
        return torchsamp.sample(potential, positions.to(options.device), out=out, progress=False, **settings)


@functools.cache
def tuned(sampler):
    """A run with a diffusion factor and no bias, and a function that times production at the settings that it found."""
    result = sample(steps=5 * STEPS, warmup=300 if options.tiny else None, sampler=sampler, bias=0)
    found = {name: value for name, value in result.summary["tuning"].items() if name not in ("kappa", "bias")}
    found |= {"diffusion": result.profile, "warmup": 0, "steps": STEPS, "transition_sets": (0.1, 0.9)}
    found |= {"sampler": sampler, "bias": 0, "masses": result.masses}

    def speed(potential=DIMER, positions=result.positions, **changes):
        return sample(potential, positions, **found | changes).summary["replica_steps_per_second"]

    return result, speed


def rmghmc(*arguments, **changes):
    return tuned("rmghmc")[1](*arguments, **changes)


def mala(*arguments, **changes):
    return tuned("mala")[1](*arguments, **changes)


def effective_rate(replicas=REPLICAS, **settings):
    """Effective samples of ξ > 0.5 a second, in the production of a run that tunes itself."""
    settings |= {"steps": 5 * STEPS, "warmup": 300 if options.tiny else None}
    summary = sample(positions=DIMER.initial_positions(replicas), **settings).summary
    return summary["replica_steps_per_second"] / (summary["steps_per_effective_sample"] or np.nan)


def race(**contenders):
    laps = [{name: lap() for name, lap in contenders.items()} for _ in range(options.repeats)]
    return {name: max(lap[name] for lap in laps) for name in contenders}


def report(what, ours, theirs=None, unit="replica-steps/s", digits=0):
    second, ratio = ("", "") if theirs is None else (f"{theirs:,.{digits}f}", f"{ours / theirs:.3g}")
    print(f"| {what} | {ours:,.{digits}f} | {second} | {unit} | {ratio} |", flush=True)


def report_memory():
    if ON_GPU:
        report("peak memory on the GPU so far", torch.cuda.max_memory_allocated(options.device) / 2**20, unit="MiB")
    elif sys.platform == "linux":
        import resource

        report("peak memory so far", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10, unit="MiB")


def clock():
    if ON_GPU:
        torch.cuda.synchronize(options.device)
    return time.perf_counter()


def machine():
    if ON_GPU:
        card = torch.cuda.get_device_properties(options.device)
        return (
            f"{card.name} (sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB), CUDA {torch.version.cuda}"
        )
    details = Path("/proc/cpuinfo")
    named = details.exists() and re.search(r"model name\s*: (.*)", details.read_text())
    return f"{options.device} of {named[1] if named else platform.processor()}"
