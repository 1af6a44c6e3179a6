"""How far the dimer departs from its effective dynamics: MALA's transition time, predicted and sampled."""

import matplotlib.pyplot as plt
import numpy as np
from common import Experiment

import torchsamp

experiment = Experiment(__doc__)
profile, step_sizes = experiment.free_energy(), [1e-4, 4e-4, 2e-3]
counts = {"transitions": experiment.pick(1, 2000, 100_000), "most_steps": experiment.pick(1e4, 1e9, 1e11)}
rows = experiment.sweep("effective_dynamics", "mala", experiment.pick([1], [0, 0.5, 1, 1.5]), step_sizes, **counts)
for row in rows:
    factor = np.exp(row["alpha"] * profile.free_energy) / profile.sigma2
    row["predicted"] = torchsamp.effective_dynamics(
        profile, diffusion_factor=factor, transition_sets=(0.1, 0.9)
    ).transition_time
    row["sampled"] = row["transition_time"] * row["kappa"] * row["step_size"]

figure, axes = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
for step_size in step_sizes:
    alpha, sampled, predicted, steps, error = np.array(
        [
            [row[key] for key in ("alpha", "sampled", "predicted", "transition_time", "stderr")]
            for row in rows
            if row["step_size"] == step_size
        ]
    ).T
    axes.errorbar(alpha, sampled, 1.96 * sampled * error / steps, marker=".", label=f"sampled, Δt = {step_size:g}")
axes.semilogy(alpha, predicted, "k--", label="effective dynamics")
axes.set(xlabel="α", ylabel="transition time κ Δt τ")
axes.legend()
experiment.save("effective_dynamics", rows, figure)
