"""What each ingredient adds, in steps per effective sample of the dimer's state."""

from common import Experiment

import torchsamp
from torchsamp.systems import Dimer

experiment = Experiment(__doc__)
rows = []
for name, barrier, options in (
    ("MALA, D = I", 2, {"sampler": "mala", "diffusion": "constant"}),
    ("+ tuned diffusion", 2, {"sampler": "mala"}),
    ("+ bias 1", 2, {"sampler": "mala", "bias": 1}),
    ("RMHMC, one step, tuned diffusion", 2, {"sampler": "rmhmc", "leaps": 1}),
    ("+ several steps", 2, {"sampler": "rmhmc"}),
    ("+ bias 1", 2, {"sampler": "rmhmc", "bias": 1}),
    ("RMGHMC, the paper's best", 2, {"preset": "paper", "step_size": 3.15e-2}),
    ("RMGHMC, D = I, fresh uniform", 2, {"diffusion": "constant", "persistent": False}),
    ("+ persistent uniform", 2, {"diffusion": "constant"}),
    ("+ tuned diffusion (the default)", 2, {}),
    ("+ bias 1", 2, {"bias": 1}),
    ("MALA, D = I", 9, {"sampler": "mala", "diffusion": "constant"}),
    ("+ tuned diffusion", 9, {"sampler": "mala"}),
    ("RMGHMC, D = I", 9, {"diffusion": "constant"}),
    ("+ tuned diffusion (the default)", 9, {}),
    ("+ bias 1", 9, {"bias": 1}),
)[:: experiment.pick(5, 1)]:
    system = Dimer(barrier=barrier)
    lengths = {"warmup": experiment.pick(100, None), "steps": experiment.pick(100, 10_000, 100_000)}
    summary = torchsamp.sample(
        system, experiment.positions(experiment.pick(64, 2048, 131_072), system), **lengths, **options
    ).summary
    # Chains that remember their start have no effective sample size to speak of.
    converged = not any(warning.startswith("not converged") for warning in summary["warnings"])
    cost = summary["steps_per_effective_sample"] if converged else "not converged"
    rows.append({"setting": name, "barrier": barrier, "τ": summary["transition_time"]["mean"], "steps per ESS": cost})
experiment.show("ingredients", rows)
