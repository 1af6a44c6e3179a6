"""The probability of each cause of rejection against Δt, and the paper's Table 1."""

import matplotlib.pyplot as plt
import numpy as np
from common import DIMER, Experiment

import torchsamp

CAUSES = "forward_momentum forward_position backward_momentum backward_position reversibility metropolis".split()
TABLE = {
    "rmhmc": ((0.6, 7.86e-2), (0.8, 7.25e-2), (1.0, 6.18e-2), (1.5, 4.48e-2)),
    "rmghmc": ((0.6, 3.68e-2), (1.0, 3.15e-2), (1.4, 1.71e-2), (2.0, 7.92e-3)),
}
experiment = Experiment(__doc__)
# A budget near the paper's, so that a failure is the problem's and not the solver's.
solver = {"sweeps": 100}

figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)
rows = []
for axes, (sampler, alpha, span) in zip(
    panels, (("rmhmc", 0.8, (2e-3, 1e-1)), ("rmghmc", 1.0, (1e-3, 5e-2))), strict=True
):
    step_sizes = np.geomspace(*span, experiment.pick(2, 16, 40))
    counts = {"transitions": 10**9, "most_steps": experiment.pick(1e3, 2e6, 1e7)}
    found = experiment.sweep(f"rejections_{sampler}", sampler, [alpha], step_sizes, **counts, **solver)
    for cause in CAUSES:
        axes.loglog(step_sizes, [row[cause] or np.nan for row in found], ".-", label=cause.replace("_", " "))
    axes.set(xlabel="Δt", title=f"{sampler.upper()}, α = {alpha}", xlim=(0.9 * span[0], 1.1 * span[1]), ylim=(1e-5, 1))
    rows += [{"sampler": sampler} | row for row in found]
panels[0].set_ylabel("probability of rejection")
panels[0].legend(fontsize="small")
experiment.save("rejections", rows, figure)

rows, options = [], {"preset": "paper", "diffusion": experiment.free_energy(), "warmup": 0} | solver
start = torchsamp.sample(DIMER, experiment.positions(), warmup=experiment.pick(100, 5000), steps=1).positions
for sampler, points in TABLE.items():
    for alpha, step_size in points:
        point = {"sampler": sampler, "alpha": alpha, "step_size": step_size}
        summary = torchsamp.sample(DIMER, start, steps=experiment.pick(20, 2500), **point, **options).summary
        rows.append(point | summary["rejections"] | {"all": 1 - summary["acceptance"]})
experiment.show("table_1", rows)
