"""τ against Δt, and the best τ against α, for MALA, adaptive MALA, RMHMC and RMGHMC."""

import matplotlib.pyplot as plt
import numpy as np
from common import Experiment

experiment = Experiment(__doc__)
alphas = experiment.pick([1.0], [0.0, 0.3, 0.6, 0.8, 1.0, 1.2, 1.4, 1.7, 2.0], np.arange(25) / 10)
counts = {"transitions": experiment.pick(5, 2500, 100_000), "most_steps": experiment.pick(1e4, 4e6, 2e9)}

for name, title, span, shown in (
    ("mala", "MALA", (5e-4, 1e-2), (0.6, 1.4)),
    ("adaptive_mala", "adaptive MALA", (5e-4, 1e-2), (0.6, 1.4)),
    ("rmhmc", "RMHMC", (3e-2, 1e-1), (0.6, 1.0, 1.4)),
    ("rmghmc", "RMGHMC", (5e-3, 5e-2), (0.6, 1.0, 1.4)),
):
    step_sizes = np.geomspace(*span, experiment.pick(2, 11, 16))
    rows = experiment.sweep(name, name.split("_")[-1], [*alphas, None], step_sizes, "_" in name, **counts)
    # A point that ran out of steps has few transitions, and its τ says little.
    sound = [row for row in rows if row["transitions"] >= counts["transitions"] / 5]
    curves = {alpha: [row for row in sound if row["alpha"] == alpha] for alpha in (*alphas, None)}
    best = {alpha: min(curve, key=lambda row: row["transition_time"]) for alpha, curve in curves.items() if curve}

    def draw(axes, x, points, **style):
        x, time, error = ([row[key] for row in points] for key in (x, "transition_time", "stderr"))
        axes.errorbar(x, time, 1.96 * np.array(error), marker=".", **style)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for alpha in (*shown, None):
        style = {"label": "D = κI", "color": "black"} if alpha is None else {"label": f"α = {alpha}"}
        draw(left, "step_size", curves.get(alpha, []), **style)
    left.set(xscale="log", xlabel="Δt", ylabel="τ", title=title, xlim=(0.9 * span[0], 1.1 * span[1]), ylim=(0, 4000))
    left.set_xticks(step_sizes[::2], [f"{size:.2g}" for size in step_sizes[::2]])
    left.minorticks_off()
    left.legend()
    draw(right, "alpha", [row for alpha, row in best.items() if alpha is not None], label="D_α")
    if None in best:
        time, error = best[None]["transition_time"], 1.96 * best[None]["stderr"]
        right.axhline(time, color="black", label="D = κI")
        right.axhspan(time - error, time + error, color="black", alpha=0.15, linewidth=0)
    right.set(xlabel="α", ylabel="the best τ over Δt", title="with 95 % intervals", ylim=(0, None))
    right.legend()
    experiment.save(f"transition_times_{name}", rows, figure)
