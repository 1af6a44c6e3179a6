"""Alanine dipeptide's ΔF: torchsamp against OpenMM's well-tempered metadynamics on φ, reweighted.

The figure is the variance of ΔF, between 0 < φ < 2.2 and the rest, times the CPU time without warm-up. Each side
runs one single-threaded process on each core, with seeds of its own. By default this takes about 8 minutes.
"""

import argparse
import json
import math
import multiprocessing
import os
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openmm
import torch
from openmm import app, unit

import torchsamp
from torchsamp.systems import alanine_dipeptide
from torchsamp.systems.peptide import FORCE_FIELD, capped_alanines

TEMPERATURE = 300
KT = 0.00831446261815324 * TEMPERATURE
#: In kJ/mol: the error that a run from cold is to reach.
GOAL = 0.2
#: The usual hills for this molecule: kJ/mol, radians, and the picoseconds between two.
HEIGHT, WIDTH, PACE = 1.2, 0.35, 1.0
#: φ is read this often in each pace, which costs OpenMM about 1 %.
READINGS = 5


class Measurement(NamedTuple):
    probability: float  #: of the axial state
    variance: float  #: of that
    freedom: int  #: the degrees of freedom of the variance
    seconds: float  #: of CPU, without warm-up
    preparing: float  #: of CPU, from cold to the end of warm-up
    detail: str


def is_axial(phi):
    return (phi > 0) & (phi < 2.2)


def cpu_time() -> float:
    """With the compiler's."""
    return sum(os.times()[:4])


def ours(seed: int, options: argparse.Namespace) -> Measurement:
    """A short run from a cold cache, which is then extended, so that production is timed alone."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchsamp.SamplingWarning)  # the first stretch is too short; the last is reported
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["TORCHSAMP_CACHE"], out = str(Path(scratch, "cache")), Path(scratch, "run")
        began, molecule = cpu_time(), alanine_dipeptide()
        modules = {"observables": {"axial": lambda x: is_axial(molecule.cv(x)).to(x.dtype)}, "progress": False}
        settings = {"beta": 1 / KT, "bias": 1, "seed": seed, "warmup": 500 if options.tiny else None}
        first = 200 if options.tiny else 10_000
        torchsamp.sample(
            molecule, molecule.initial_positions(options.replicas), steps=1, out=out, **modules, **settings
        )
        preparing = cpu_time() - began

        def extend(steps: int) -> tuple[float, dict]:
            began = cpu_time()
            summary = torchsamp.resume(out, molecule, steps=steps, device="cpu", **modules).summary
            return cpu_time() - began, summary

        reopening = extend(2)[0]  # loading, checking and drawing, which do not grow with the run
        pilot = max(extend(first)[0] - reopening, 0.01)
        steps = max(2 * first, min(round(first * options.seconds / pilot), 1000 * first))
        seconds, summary = extend(steps)
    seconds = max(seconds - reopening, 0.01) * steps / (steps - first)
    axial, rate = summary["observables"]["axial"], options.replicas * steps / seconds
    detail = "; ".join([f"{summary['path']}, {rate:,.0f} steps/s", *summary["warnings"]])
    variance = axial["stderr"] ** 2 if axial["stderr"] else math.nan
    return Measurement(axial["mean"] or math.nan, variance, options.replicas - 1, seconds, preparing, detail)


def simulation_of(femtoseconds: int, platform: str, seed: int, bias_factor: float) -> tuple:
    """At 2 fs the very System that torchsamp samples. At 4 fs, one with constrained, heavy hydrogens."""
    topology, structure = capped_alanines(1)
    heavy = {"constraints": app.HBonds, "hydrogenMass": 3 * unit.amu} if femtoseconds == 4 else {}
    system = app.ForceField(FORCE_FIELD).createSystem(topology, **heavy)
    phi = openmm.CustomTorsionForce("theta")
    phi.addTorsion(4, 6, 8, 14)
    variable = app.BiasVariable(phi, -math.pi, math.pi, WIDTH, periodic=True, gridWidth=181)
    hills = app.Metadynamics(system, [variable], TEMPERATURE, bias_factor, HEIGHT, round(1000 * PACE / femtoseconds))
    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, 1.0, femtoseconds / 1000)
    integrator.setRandomNumberSeed(1 + seed)
    properties = {"Threads": "1"} if platform == "CPU" else {}
    simulation = app.Simulation(topology, system, integrator, openmm.Platform.getPlatformByName(platform), properties)
    simulation.context.setPositions(structure)
    simulation.minimizeEnergy()
    simulation.context.setVelocitiesToTemperature(TEMPERATURE, 1 + seed)
    return simulation, hills


def fastest_platform(femtoseconds: int, options: argparse.Namespace) -> str:
    def cost(platform: str) -> float:
        simulation, hills = simulation_of(femtoseconds, platform, 0, options.bias_factor)
        began = time.process_time()
        hills.step(simulation, 500 if options.tiny else 5000)
        return time.process_time() - began

    return min(("Reference", "CPU"), key=cost)


def metadynamics(seed: int, options: argparse.Namespace, femtoseconds: int, budget: float) -> Measurement:
    """Samples are weighted by exp(β(V(φ, t) − c(t))), after Tiwary and Parrinello. Blocks give the variance."""
    platform, factor = fastest_platform(femtoseconds, options), options.bias_factor
    began = cpu_time()
    simulation, hills = simulation_of(femtoseconds, platform, seed, factor)
    hills.step(simulation, round(options.filling / PACE) * hills.frequency)
    preparing, grid = cpu_time() - began, np.linspace(-math.pi, math.pi, 181)

    def one_pace() -> np.ndarray:
        """The weight in the axial state, and all the weight."""
        depth = -hills.getFreeEnergy().value_in_unit(unit.kilojoule_per_mole) / KT  # βγV / (γ − 1)
        offset = np.logaddexp.reduce(depth[:-1]) - np.logaddexp.reduce(depth[:-1] / factor)
        phi = np.empty(READINGS)
        for reading in range(READINGS):
            hills.step(simulation, hills.frequency // READINGS)
            (phi[reading],) = hills.getCollectiveVariables(simulation)
        weights = np.exp(np.interp(phi, grid, depth) * (1 - 1 / factor) - offset)
        return np.array([weights @ is_axial(phi), weights.sum()])

    began, blocks, paces = cpu_time(), [], round(options.block / PACE)
    while len(blocks) < 2 or cpu_time() - began < budget:
        blocks.append(sum(one_pace() for _ in range(paces)))
    seconds, (axial, total) = cpu_time() - began, np.transpose(blocks)
    probability = axial.sum() / total.sum()
    variance = np.var(axial - probability * total, ddof=1) / total.mean() ** 2 / len(blocks)
    rate = len(blocks) * paces * hills.frequency / seconds
    return Measurement(probability, variance, len(blocks) - 1, seconds, preparing, f"{platform}, {rate:,.0f} steps/s")


def pooled(runs: list[Measurement]) -> dict:
    probability = float(np.mean([run.probability for run in runs]))
    probability = probability if 0 < probability < 1 else math.nan  # a tiny run may never cross
    slope = KT / (probability * (1 - probability))
    cost = slope**2 * float(np.mean([run.variance * run.seconds for run in runs]))
    return {
        "delta_f": -KT * math.log(probability / (1 - probability)),
        "stderr": slope * math.sqrt(sum(run.variance for run in runs)) / len(runs),
        "cost": cost,
        "cost_relative_error": math.sqrt(2 / sum(run.freedom for run in runs)),
        "from_cold": float(np.mean([run.preparing for run in runs])) + cost / GOAL**2,
        "detail": " / ".join(run.detail for run in runs),
    }


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60, help="CPU time of each of our processes; 0 skips")
    parser.add_argument("--openmm-seconds", type=float, default=150, help="the same for OpenMM at 2 fs")
    parser.add_argument("--heavy-seconds", type=float, default=90, help="the same for OpenMM at 4 fs")
    parser.add_argument("--cores", type=int, default=2, help="processes on each side")
    parser.add_argument("--replicas", type=int, default=256, help="in each of our processes")
    parser.add_argument("--bias-factor", type=float, default=10, help="γ of the metadynamics")
    parser.add_argument("--filling", type=float, default=1000, help="picoseconds of metadynamics that are warm-up")
    parser.add_argument(
        "--block", type=float, default=200, help="picoseconds in a block, which holds several crossings"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the first process")
    parser.add_argument("--out", type=Path, help="a JSON file for the figures")
    parser.add_argument("--tiny", action="store_true", help="only show that it runs; the figures mean nothing")
    if parser.parse_args().tiny:
        parser.set_defaults(
            seconds=0.1, openmm_seconds=0.1, heavy_seconds=0.1, cores=1, replicas=32, filling=2, block=2
        )
    return parser.parse_args()


def main() -> None:
    options, results = parse(), {}
    sides = {
        "torchsamp": (options.seconds, ours, ()),
        "OpenMM, 2 fs": (options.openmm_seconds, metadynamics, (2, options.openmm_seconds)),
        "OpenMM, 4 fs, heavy H": (options.heavy_seconds, metadynamics, (4, options.heavy_seconds)),
    }
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENMM_CPU_THREADS"] = "1"
    print(f"| | ΔF, kJ/mol | Variance × CPU s | Over ours | CPU s to ±{GOAL} from cold | |\n|---|--:|--:|--:|--:|---|")
    for name, (seconds, measure, arguments) in sides.items():
        if not seconds:
            continue
        with ProcessPoolExecutor(options.cores, multiprocessing.get_context("spawn")) as pool:
            jobs = [pool.submit(measure, options.seed + core, options, *arguments) for core in range(options.cores)]
            row = results[name] = pooled([job.result() for job in jobs])
        ratio = row["cost"] / results.get("torchsamp", {"cost": math.nan})["cost"]
        print(
            f"| {name} | {row['delta_f']:.2f} ± {row['stderr']:.2f} "
            f"| {row['cost']:.3g} ± {row['cost_relative_error']:.0%} | {ratio:.1f} | {row['from_cold']:.0f} "
            f"| {row['detail']} |",
            flush=True,
        )
    if options.out:
        options.out.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
