"""F′ and F of the dimer, from thermodynamic integration."""

import matplotlib.pyplot as plt
from common import Experiment

experiment = Experiment(__doc__)
profile = experiment.free_energy()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
left.plot(profile.z, profile.mean_force)
left.set(xlabel="z", ylabel="mean force F′")
band = 1.96 * profile.free_energy_stderr
right.plot(profile.z, profile.free_energy)
right.fill_between(profile.z, profile.free_energy - band, profile.free_energy + band, alpha=0.3)
right.set(xlabel="z", ylabel="free energy F")
figure.savefig(experiment.out / "free_energy.png", dpi=90)
print(f"wrote {experiment.out / 'free_energy'}.csv and .png")
