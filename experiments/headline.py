"""The paper's best setting of each sampler, and its baseline, at 10⁵ transitions."""

from common import DIMER, Experiment

import torchsamp

experiment = Experiment(__doc__)
rows = []
for sampler, alpha, step_size, paper in (
    ("mala", None, 1e-3, 1395),
    ("mala", 1.4, 2e-3, 734),
    ("mala", 1.5, 2.5e-3, 672),  # the paper's adaptive MALA
    ("rmhmc", None, 4.5e-2, 711),
    ("rmhmc", 1.0, 5.5e-2, ""),
    ("rmhmc", 0.8, 7.25e-2, 576),
    ("rmghmc", None, 2.4e-2, 547),
    ("rmghmc", 1.0, 3.15e-2, 344),
):
    options = {"sampler": sampler, "preset": "paper", "step_size": step_size, "warmup": experiment.pick(100, 8000)}
    options |= {"diffusion": "constant"} if alpha is None else {"alpha": alpha, "keep_learning": alpha == 1.5}
    positions = experiment.positions(experiment.pick(64, 2048))
    steps = {"mala": 36_000, "rmhmc": 48_000, "rmghmc": 18_000}[sampler] * (1.6 if alpha in (None, 0.8) else 1)
    steps *= 1.25 if (sampler, alpha) == ("mala", None) else 1
    summary = torchsamp.sample(DIMER, positions, steps=experiment.pick(100, round(steps)), **options).summary
    time, means = summary["transition_time"], summary["observables"]
    rows.append(
        {"sampler": sampler, "α": "D = I" if alpha is None else alpha, "Δt": step_size, "paper's τ": paper}
        | {"τ": time["mean"], "±": time["stderr"], "transitions": time["count"], "acceptance": summary["acceptance"]}
        | {"steps per ESS": summary["steps_per_effective_sample"]}
        | {f"{name} {part}": entry[part] for name, entry in means.items() for part in ("mean", "stderr")}
    )
experiment.show("headline", rows)
