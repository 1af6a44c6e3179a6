"""What the experiment scripts share: their scale, the paper's F, and writing tables and figures."""

import argparse
import csv
import warnings
from pathlib import Path

import matplotlib
import numpy as np

import torchsamp
from torchsamp.systems import Dimer

matplotlib.use("agg")
DIMER = Dimer()


class Experiment:
    def __init__(self, description):
        parser = argparse.ArgumentParser(description=description)
        scale = parser.add_mutually_exclusive_group()
        scale.add_argument("--full", action="store_true", help="the paper's scale, for a GPU")
        scale.add_argument("--tiny", action="store_true", help="only check that it runs")
        parser.add_argument("--device", default="cpu")
        parser.add_argument("--out", type=Path, default=Path("runs/experiments"))
        self.options = parser.parse_args()
        self.scale = "full" if self.options.full else "tiny" if self.options.tiny else "default"
        self.out = self.options.out / self.scale
        self.out.mkdir(parents=True, exist_ok=True)
        warnings.simplefilter("ignore", torchsamp.SamplingWarning)

    def pick(self, tiny, default, full=None):
        return {"tiny": tiny, "default": default, "full": default if full is None else full}[self.scale]

    def positions(self, replicas=None, system=DIMER):
        return system.initial_positions(replicas or self.pick(64, 4096, 131_072)).to(self.options.device)

    def free_energy(self):
        """F by thermodynamic integration, computed once for all scripts."""
        path = self.out / "free_energy.csv"
        if not path.exists():
            positions, steps = self.positions(self.pick(1600, 6400, 64_000)), self.pick(20, 20_000)
            torchsamp.write_profile(
                path, torchsamp.integrate(DIMER, positions, warmup=self.pick(600, 3000), steps=steps)
            )
        return torchsamp.read_profile(path)

    def sweep(self, name, sampler, alphas, step_sizes, adaptive=False, **options):
        """The paper's algorithm on a grid, where an α of None is its baseline, D = κI.

        That chain is the one of D = I with κΔt, or for the Hamiltonian samplers √κ Δt and √κ γ.
        """
        profile = self.free_energy()
        options |= {"sampler": sampler, "preset": "paper", "warmup": self.pick(100, 6000)}
        options |= {"keep_learning": True} if adaptive else {"diffusion": profile}
        rows = []
        if given := [alpha for alpha in alphas if alpha is not None]:
            grid = {"alphas": given, "step_sizes": step_sizes, "out": self.out / name}
            rows += torchsamp.sweep(DIMER, self.positions(), **grid, **options)
        if None in alphas:
            kappa = 1 / (32**0.5 * np.exp(-profile.free_energy).sum() * np.diff(profile.z)[0])
            factor = kappa if sampler == "mala" else kappa**0.5
            grid = {"alphas": [None], "step_sizes": factor * np.array(step_sizes), "out": self.out / f"{name}_constant"}
            options |= {"friction": factor} if sampler == "rmghmc" else {}
            found = torchsamp.sweep(DIMER, self.positions(self.pick(64, 2048, 32_768)), **grid, **options)
            rows += [
                row | {"step_size": float(size), "kappa": kappa} for row, size in zip(found, step_sizes, strict=True)
            ]
        return rows

    def save(self, name, rows, figure=None):
        with open(self.out / f"{name}.csv", "w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
        if figure:
            figure.savefig(self.out / f"{name}.png", dpi=90)
        print(f"wrote {self.out / name}.csv" + (" and .png" if figure else ""))

    def show(self, name, rows):
        """Save a table, and print it as Markdown."""
        self.save(name, rows)
        print("| " + " | ".join(rows[0]) + " |\n" + "|---" * len(rows[0]) + "|")
        for row in rows:
            print("| " + " | ".join(f"{x:.4g}" if isinstance(x, float) else str(x) for x in row.values()) + " |")
