"""Speed and start against the size of a molecule, beside OpenMM, on one core and in float32.

Each figure of torchsamp's comes from a whole `torchsamp run`. OpenMM takes Langevin steps of the same System, on the
faster of its Reference and CPU platforms. The two take turns, and each speed is the best of `--repeats` laps.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import openmm
from openmm import app
from whole_runs import FORCE_FIELDS, command, keep_to_one_core, show, structure_file, system_flags

from torchsamp.fusion.devices.native import compiler
from torchsamp.molecules.peptide import apply_force_field

CHAINS = ["1:vacuum", "3:vacuum", "5:OBC", "9:OBC", "59:OBC", "99:OBC", "199:OBC"]
SHORT_RUN = ["--replicas", 32, "--warmup", 20, "--steps", 20]
PLAIN_MODELS = Path(__file__).with_name("plain_models.py")


class Ours:
    """A cold start, and then laps of production from the kernels that it left."""

    def __init__(self, flags, cache, lap_seconds, checkout=None):
        flags = flags if checkout else [*flags, "--no-jumps"]  # so that a stage is one evaluation, as OpenMM's step is
        self.flags, self.cache, self.lap_seconds, self.checkout = flags, cache, lap_seconds, checkout
        summary, self.seconds, self.memory = command([*flags, *SHORT_RUN], cache, checkout)
        self.path, self.speed = summary["path"], summary["replica_steps_per_second"]

    def __call__(self):
        replicas = 1024 if self.speed > 50_000 else 32
        speed = self.speed * (8 if self.speed > 50_000 else 1)  # the short run of a small system is all overhead
        sizes = ["--replicas", replicas, "--warmup", 20, "--steps", max(20, round(self.lap_seconds * speed / replicas))]
        summary = command([*self.flags, *sizes], self.cache, self.checkout)[0]
        return summary["replica_steps_per_second"] * summary.get("stages", 1)


def theirs(system, positions, platform, lap_seconds):
    integrator = openmm.LangevinMiddleIntegrator(300, 1.0, 1e-5)  # so short that no clash needs relaxing
    properties = {"Threads": "1"} if platform == "CPU" else {}
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName(platform), properties)

    def lap():
        context.setPositions(positions)
        started, steps = time.perf_counter(), 0
        while time.perf_counter() - started < lap_seconds:
            integrator.step(more := 1 + steps // 2)
            steps += more
        return steps / (time.perf_counter() - started)

    return lap


def race(laps, repeats):
    return list(map(max, zip(*([lap() for lap in laps] for _ in range(repeats)), strict=True)))


def molecule(spec, folder, options):
    name, _, model = spec.rpartition(":")
    path = structure_file(name, folder)
    pdb = app.PDBFile(str(path))
    system, atoms = apply_force_field(pdb.topology, FORCE_FIELDS[model]), pdb.topology.getNumAtoms()
    flags = [*system_flags(path, model), "--cv", f"distances:4-{min(150, atoms - 2)}"]
    ours = Ours(flags, folder / "new", options.seconds)
    laps = [ours, *(theirs(system, pdb.positions, each, options.seconds / 2) for each in ("Reference", "CPU"))]
    laps += [Ours(flags, folder / "old", options.seconds, options.baseline)] if options.baseline else []
    speed, reference, cpu, *old = race(laps, options.repeats)
    best = max(reference, cpu)
    cells = [path.stem, model, atoms, ours.path, f"{speed:,.0f}", f"{best:,.0f}", f"{speed / best:.1f}"]
    return [*cells, f"{ours.seconds:.0f}", f"{ours.memory:,.0f}", *(f"{speed / each:.2f}" for each in old)]


def plain_models(pdb, folder, options):
    """Each potential in plain PyTorch, beside the built-in one that computes the same."""
    os.environ["BENCHMARK_PDB"] = str(structure_file(pdb, folder))
    for name, cv in (("amber", "distances:4-20"), ("cluster", "distances:0-1")):
        pair = [
            Ours(["--system", f"{PLAIN_MODELS}:{kind}_{name}", "--cv", cv], folder / kind / name, options.seconds)
            for kind in ("plain", "built_in")
        ]
        speeds = race(pair, options.repeats)
        starts = (f"{each.seconds:.0f}" for each in pair)
        yield [name, pair[0].path, *(f"{speed:,.0f}" for speed in speeds), f"{speeds[0] / speeds[1]:.2f}", *starts]


def other_cvs(spec, folder, options):
    """The cost of a step with each CV of a group, and with a wall, over that with a distance as the CV."""
    name, _, model = spec.rpartition(":")
    system, distance = system_flags(structure_file(name, folder), model), ["--cv", "distances:4-20"]
    kinds = [
        distance,
        *(["--cv", cv] for cv in ("rmsd", "rg", "contacts", *options.cv)),
        [*distance, "--wall", "rmsd < 0.2 k=1000"],
    ]
    runs = [Ours([*system, *flags], folder / "cache", options.seconds) for flags in kinds]
    speeds = race(runs, options.repeats)
    for flags, run, speed in zip(kinds, runs, speeds, strict=True):
        yield [" ".join(flags), run.path, f"{speed:,.0f}", f"{speeds[0] / speed:.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    models = ", ".join(FORCE_FIELDS)
    parser.add_argument(
        "systems", nargs="*", help=f"FILE.pdb:MODEL, or N:MODEL for N alanines; MODEL is one of {models}"
    )
    parser.add_argument("--plain", metavar="FILE.pdb", help="compare potentials in plain PyTorch, on this file or N")
    parser.add_argument("--cvs", metavar="FILE.pdb:MODEL", help="compare the CVs of groups, on this folded molecule")
    parser.add_argument("--cv", action="append", default=[], help="a further one among those, such as a network's file")
    parser.add_argument("--baseline", type=Path, help="another checkout of torchsamp, to compare with")
    parser.add_argument("--avx2", action="store_true", help="build without AVX-512, as for an older processor")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=2.0, help="about the length of a lap")
    options = parser.parse_args()
    keep_to_one_core()
    if options.avx2:
        scratch = tempfile.TemporaryDirectory()
        (script := Path(scratch.name, "c++")).write_text(f'#!/bin/sh\nexec {compiler()} "$@" -mno-avx512f\n')
        script.chmod(0o700)
        os.environ["CXX"] = str(script)
    if systems := options.systems or CHAINS * (not options.plain and not options.cvs):
        titles = "Molecule|Model|Atoms|Path|Steps/s|OpenMM's|Ratio|Start, CPU s|MB".split("|")
        titles += ["Over the baseline"] * bool(options.baseline)
        show(*titles), show(*["---"] * len(titles))
    for spec in systems:
        with tempfile.TemporaryDirectory() as folder:
            show(*molecule(spec, Path(folder), options))
    if options.plain:
        titles = "Potential|Path|Steps/s|The built-in one's|Ratio|Start, CPU s|The built-in one's".split("|")
        print(), show(*titles), show(*["---"] * len(titles))
        with tempfile.TemporaryDirectory() as folder:
            for row in plain_models(options.plain, Path(folder), options):
                show(*row)
    if options.cvs:
        print(), show("Flags", "Path", "Steps/s", "Cost over a distance's"), show(*["---"] * 4)
        with tempfile.TemporaryDirectory() as folder:
            for row in other_cvs(options.cvs, Path(folder), options):
                show(*row)


if __name__ == "__main__":
    main()
