"""The paper's method in a real solvent: F along the distance of Na⁺ and Cl⁻ in TIP3P water.

A transition leads from the contact pair to the pair with a water between, or back. The first run learns F, and the
others take their diffusion factor from that.
"""

import math
import random

import matplotlib.pyplot as plt
import numpy as np
import openmm
from common import Experiment
from openmm import app

import torchsamp
from torchsamp.cvs import Distances
from torchsamp.systems import Molecule

CONTACT, SEPARATED, WALL = 0.29, 0.47, 0.6  # nm


def ion_pair(side, cutoff):
    topology, field = app.Topology(), app.ForceField("amber14/tip3p.xml")
    chain = topology.addChain()
    for name, element in (("NA", app.element.sodium), ("CL", app.element.chlorine)):
        topology.addAtom(name, element, topology.addResidue(name, chain))
    model = app.Modeller(topology, [openmm.Vec3(0, 0, 0), openmm.Vec3(CONTACT, 0, 0)] * openmm.unit.nanometer)
    random.seed(0)
    model.addSolvent(field, boxSize=openmm.Vec3(side, side, side))
    system = field.createSystem(model.topology, app.PME, cutoff, switchDistance=cutoff - 0.1)
    system.addForce(openmm.MonteCarloBarostat(1, 300))
    return Molecule(system, model.topology, model.positions)


def row(name, summary):
    time, speed, state = (
        summary["transition_time"],
        summary["replica_steps_per_second"],
        summary["observables"]["upper_state"],
    )
    steps, error = (time[key] or math.nan for key in ("mean", "stderr"))
    return {
        "run": name,
        "steps a second": round(speed),
        "steps a transition": f"{steps:,.0f} ± {error:,.0f}",
        "transitions a minute": 60 * speed / steps,
        "separated": f"{state['mean']:.3f} ± {state['unwidened_stderr'] or math.nan:.3f}",
    }


experiment = Experiment(__doc__)
molecule = ion_pair(*experiment.pick((1.3, 0.5), (1.6, 0.7), (2.1, 0.9)))
walled = torchsamp.restrained(molecule, f"distances:0-1 < {WALL} k=5000")
options = {"cv": Distances([(0, 1)], molecule.box), "transition_sets": (CONTACT, SEPARATED), "cv_range": (0.22, 0.7)}
options |= {"bins": 48, "steps": experiment.pick(20, 25_000, 200_000), "warmup": experiment.pick(40, 10_000)}
first = torchsamp.sample(walled, experiment.positions(experiment.pick(8, 16, 1024), molecule), bias=1, **options)
rows, options = [row("the bias", first.summary)], options | {"warmup": experiment.pick(40, 5000)}
table = experiment.pick(torchsamp.Profile(first.profile.z, 0 * first.profile.z), first.profile)  # a few steps know no F
for name, own in {
    "neither": {"bias": 0, "alpha": 0, "balance": 1},
    "the diffusion factor, α = 1": {"bias": 0, "alpha": 1, "balance": 1},
}.items():
    result = torchsamp.sample(walled, first.positions, diffusion=table, masses="learned", **options | own)
    rows.append(row(name, result.summary))

figure, axes = plt.subplots(figsize=(5, 3.3), layout="constrained")
z, curve, error = first.profile.z, first.profile.free_energy, np.nan_to_num(first.profile.free_energy_stderr)
axes.plot(z, curve)
axes.fill_between(z, curve - 2 * error, curve + 2 * error, alpha=0.3)
axes.set(xlabel="distance of Na⁺ and Cl⁻ (nm)", ylabel="F (kJ/mol)", xlim=(0.22, WALL), ylim=(0, 20))
experiment.show("ion_pair", rows)
experiment.save("ion_pair", rows, figure)
