"""What each ingredient adds, in steps per effective sample of the slow state: the dimer's, and Müller–Brown's."""

from common import Experiment

import torchsamp
from torchsamp.systems import Dimer, MullerBrown

experiment = Experiment(__doc__)
rows = []
UNBIASED, LOW, HIGH = {"bias": 0}, Dimer(barrier=2), Dimer(barrier=9)
# Both coordinates are CVs, so P is the identity, and a only changes the step's length from place to place.
SURFACE = MullerBrown()
PLANE = {
    "cv": lambda q: 1 * q,
    "reference_cv": SURFACE.cv,
    "transition_sets": (0.3, 1.2),
    "beta": 0.08,
    "sampler": "mala",
}
for name, system, options in (
    ("MALA, D = I", LOW, {"sampler": "mala", "diffusion": "constant"}),
    ("+ tuned diffusion", LOW, {"sampler": "mala"} | UNBIASED),
    ("+ the chosen bias", LOW, {"sampler": "mala"}),
    ("RMHMC, the chosen bias", LOW, {"sampler": "rmhmc"}),
    ("RMGHMC, the paper's best", LOW, {"preset": "paper", "step_size": 3.15e-2}),
    ("RMGHMC, D = I, persistent uniform", LOW, {"diffusion": "constant"}),
    ("+ tuned diffusion", LOW, UNBIASED),
    ("+ the chosen bias (the default)", LOW, {}),
    ("barrier 9: MALA, no bias, tuned diffusion", HIGH, {"sampler": "mala"} | UNBIASED),
    ("barrier 9: RMGHMC, no bias", HIGH, UNBIASED),
    ("barrier 9: the default", HIGH, {}),
    ("barrier 12: the default", Dimer(barrier=12), {}),
    ("two CVs: MALA, D = I", SURFACE, PLANE | {"diffusion": "constant"}),
    ("+ tuned diffusion", SURFACE, PLANE | UNBIASED),
    ("+ the chosen bias", SURFACE, PLANE),
)[:: experiment.pick(5, 1)]:
    lengths = {"warmup": experiment.pick(100, None), "steps": experiment.pick(100, 10_000, 100_000)}
    positions = experiment.positions(experiment.pick(64, 1024, 131_072), system)
    kept = {"keep_every": lengths["steps"] // 1000 or 1, "keep_replicas": 1024} if not options else {}
    result = torchsamp.sample(system, positions, **lengths, **kept, **options)
    summary, unweighted = result.summary, ""
    if kept:  # the averages come from the moving states, and the samples from the unbiased ones
        upper = (result.samples.cv > 0.5).double().mean(0).numpy()
        unweighted = lengths["steps"] * upper.var(ddof=1) / (upper.mean() * (1 - upper.mean()))
    # Chains that remember their start have no effective sample size to speak of.
    converged = not any(warning.startswith("not converged") for warning in summary["warnings"])
    cost = summary["steps_per_effective_sample"] if converged else "not converged"
    time = summary["transition_time"]["mean"]
    rows.append({"setting": name, "τ": time, "steps per ESS": cost, "of the samples alone": unweighted})
experiment.show("ingredients", rows)
