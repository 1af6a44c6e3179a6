"""Adaptive MALA from empty bins: the trace of ξ and snapshots of F, for one replica and for a thousand."""

import tempfile

import matplotlib.pyplot as plt
from common import DIMER, Experiment

import torchsamp

experiment = Experiment(__doc__)
truth, rows = experiment.free_energy(), []
options = {"sampler": "mala", "preset": "paper", "alpha": 1.5, "step_size": 2.5e-3, "warmup": 0, "keep_learning": True}

figure, panels = plt.subplots(2, 2, figsize=(10, 6.5), layout="constrained")
for (left, right), replicas, marks in zip(
    panels,
    (1, 1000),
    experiment.pick([(20, 200)] * 2, [(2000, 5000, 10_000, 20_000, 40_000), (100, 200, 400, 1000, 4000)]),
    strict=True,
):
    with tempfile.TemporaryDirectory() as folder:
        for steps in marks:
            if steps == marks[0]:
                result = torchsamp.sample(DIMER, experiment.positions(replicas), steps=steps, out=folder, **options)
            else:
                result = torchsamp.resume(folder, DIMER, steps=steps, device=experiment.options.device)
            z, free_energy = result.profile.z, result.profile.free_energy
            right.plot(z, free_energy, label=f"{steps:,} steps")
            rows += [
                {"replicas": replicas, "steps": steps, "z": a, "free_energy": b}
                for a, b in zip(z, free_energy, strict=True)
            ]
    left.plot(result.traces.step, result.traces.cv, linewidth=0.5)
    left.set(xlabel="step", ylabel="ξ", title="one replica" if replicas == 1 else "four of 1,000 replicas")
    left.locator_params(axis="x", nbins=5)
    right.plot(truth.z, truth.free_energy, "k--", label="integration")
    right.set(xlabel="z", ylabel="F")
    right.legend(fontsize="small")
    trace = zip(result.traces.step.tolist(), result.traces.cv[:, 0].tolist(), strict=True)
    experiment.save(f"adaptive_trace_of_{replicas}", [{"step": step, "cv": cv} for step, cv in trace])
experiment.save("adaptive_trace", rows, figure)
