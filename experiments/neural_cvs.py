"""The shipped neural CVs beside the analytic ones, and the dimer's bond in other units."""

import math
from pathlib import Path

import torch
from common import DIMER, Experiment

import torchsamp
from torchsamp.systems import MullerBrown

experiment = Experiment(__doc__)
checkpoints, bond, surface = Path(__file__).parent.parent / "checkpoints", DIMER.cv, MullerBrown()
learned = {name: torchsamp.load_cv(checkpoints / f"{name}_deeptica.pt") for name in ("dimer", "muller_brown")}
cold = {
    "beta": 0.1,
    "sampler": "mala",
    "bias": 0,
    "transition_sets": (0.3, 1.2),
    "steps": experiment.pick(100, 100_000),
}
cold["warmup"] = experiment.pick(100, None)
rows = []
for name, system, options in (
    *(
        (f"dimer, {kind}, {sampler}", DIMER, {"cv": cv, "sampler": sampler})
        for sampler in ("rmghmc", "mala")
        for kind, cv in (("bond ξ", bond), ("learned", learned["dimer"]))
    ),
    ("dimer, 1000 ξ + 7, rmghmc", DIMER, {"cv": lambda q: 1000 * bond(q) + 7}),
    ("dimer, −ξ, rmghmc", DIMER, {"cv": lambda q: -bond(q)}),
    ("dimer, tanh(3(ξ − ½)), rmghmc", DIMER, {"cv": lambda q: torch.tanh(3 * (bond(q) - 0.5))}),
    ("Müller–Brown, D = I, mala", surface, cold | {"diffusion": "constant"}),
    ("Müller–Brown, y, mala", surface, cold),
    ("Müller–Brown, learned, mala", surface, cold | {"cv": learned["muller_brown"]}),
)[:: experiment.pick(9, 1)]:
    options = {"warmup": experiment.pick(100, None), "steps": experiment.pick(100, 6000, 100_000)} | options
    positions = experiment.positions(experiment.pick(64, 1024, 131_072), system)
    summary = torchsamp.sample(system, positions, reference_cv=system.cv, **options).summary
    means = {name: summary["observables"][name] for name in ("potential", "upper_state")}
    rows.append(
        {"run": name, "τ": summary["transition_time"]["mean"], "steps per ESS": summary["steps_per_effective_sample"]}
        | {name: f"{entry['mean']:.4f} ± {entry['stderr'] or math.nan:.4f}" for name, entry in means.items()}
    )
experiment.show("neural_cvs", rows)
