"""Boxes of TIP3P water on one core, beside OpenMM's CPU platform and, if `gmx` is on the PATH, GROMACS.

All three have rigid water, a cutoff of 0.9 nm and Ewald's sum, the peers with a mesh. Those take steps of 2 fs with one
evaluation of the forces each, and ours take two. The programs take turns, and each speed is the best of its laps.
"""

import argparse
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import openmm
from openmm import app
from size_benchmark import race
from whole_runs import command, keep_to_one_core, show

FIELD = "amber14/tip3p.xml"
TOPOLOGY = """#include "amber99sb-ildn.ff/forcefield.itp"
#include "amber99sb-ildn.ff/tip3p.itp"
[ system ]
water
[ molecules ]
SOL {}
"""
SETTINGS = """integrator = md
dt = 0.002
nsteps = -1
coulombtype = PME
rcoulomb = 0.9
rvdw = 0.9
DispCorr = EnerPres
tcoupl = v-rescale
tc-grps = System
tau-t = 1
ref-t = 300
gen-vel = yes
"""


def box_of(waters):
    """So many at the density of the liquid, relaxed."""
    field, model, side = app.ForceField(FIELD), app.Modeller(app.Topology(), []), (waters / 33) ** (1 / 3)
    model.addSolvent(field, boxSize=openmm.Vec3(1, 1, 1) * (side + 0.07))
    model.delete(list(model.topology.residues())[waters:])
    system = field.createSystem(model.topology, app.PME, 0.9, switchDistance=0.8)
    platform, integrator = openmm.Platform.getPlatformByName("CPU"), openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    context = openmm.Context(system, integrator, platform, {"Threads": "1"})
    context.setPositions(model.positions)
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=30)
    return model.topology, context


def openmm_lap(context, seconds):
    started, steps = time.perf_counter(), 0
    while time.perf_counter() - started < seconds:
        context.getIntegrator().step(50)
        steps += 50
    return steps / (time.perf_counter() - started)


def gromacs_lap(folder, waters, seconds):
    (folder / "topol.top").write_text(TOPOLOGY.format(waters))
    (folder / "grompp.mdp").write_text(SETTINGS)
    steps = round(seconds * 5e5 / waters)
    for words in ("grompp -c water.pdb -maxwarn 1", f"mdrun -nt 1 -nsteps {steps} -resethway -noconfout"):
        said = subprocess.run(
            ["gmx", "-nobackup", *words.split()], cwd=folder, capture_output=True, text=True, check=True
        )
    return float(re.search(r"Performance: +(\S+)", said.stderr)[1]) * 500_000 / 86_400


def row(waters, folder, options):
    topology, context = box_of(waters)
    waters, state = topology.getNumResidues(), context.getState(getPositions=True)
    app.PDBFile.writeFile(topology, state.getPositions(), str(folder / "water.pdb"))
    flags = ["--system", folder / "water.pdb", "--forcefield", FIELD, "--replicas", 16, "--warmup", 20, "--steps"]
    _, start, memory = command([*flags, 4], folder / "cache")
    steps = max(round(options.seconds * 8e6 / waters**2), 30)
    laps = [lambda: command([*flags, steps], folder / "cache")[0]["replica_steps_per_second"]]
    laps += [lambda: openmm_lap(context, options.seconds / 2)]
    laps += [lambda: gromacs_lap(folder, waters, options.seconds / 2)] * bool(shutil.which("gmx"))
    ours, *peers = race(laps, options.repeats)
    cells = [f"{speed:,.0f} ({2 * ours / speed:.1f})" for speed in peers] + [""] * (2 - len(peers))
    return waters, f"{ours:,.0f}", f"{2 * ours:,.0f}", *cells, f"{start:.0f}", f"{memory:,.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("waters", nargs="*", type=int, default=[256, 512, 1000])
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=10.0, help="about the length of a lap")
    options = parser.parse_args()
    keep_to_one_core()
    titles = "Waters|Steps/s|Forces/s|OpenMM's (ratio)|GROMACS' (ratio)|Start, CPU s|MB".split("|")
    show(*titles), show(*["---"] * len(titles))
    for waters in options.waters:
        with tempfile.TemporaryDirectory() as folder:
            show(*row(waters, Path(folder), options))


if __name__ == "__main__":
    main()
