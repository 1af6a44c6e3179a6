"""What each ingredient adds, in steps per effective sample of the dimer's state."""

from common import Experiment

import torchsamp
from torchsamp.systems import Dimer

experiment = Experiment(__doc__)
rows = []
UNBIASED = {"bias": 0}
for name, barrier, options in (
    ("MALA, D = I", 2, {"sampler": "mala", "diffusion": "constant"}),
    ("+ tuned diffusion", 2, {"sampler": "mala"} | UNBIASED),
    ("+ the chosen bias", 2, {"sampler": "mala"}),
    ("RMHMC, no bias", 2, {"sampler": "rmhmc"} | UNBIASED),
    ("+ the chosen bias", 2, {"sampler": "rmhmc"}),
    ("RMGHMC, the paper's best", 2, {"preset": "paper", "step_size": 3.15e-2}),
    ("RMGHMC, D = I, fresh uniform", 2, {"diffusion": "constant", "persistent": False}),
    ("+ persistent uniform", 2, {"diffusion": "constant"}),
    ("+ tuned diffusion", 2, UNBIASED),
    ("+ the chosen bias (the default)", 2, {}),
    ("MALA, no bias, tuned diffusion", 9, {"sampler": "mala"} | UNBIASED),
    ("RMGHMC, no bias", 9, UNBIASED),
    ("+ the chosen bias (the default)", 9, {}),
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
