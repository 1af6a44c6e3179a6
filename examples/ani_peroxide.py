"""The free energy of H₂O₂'s torsion under ANI-1x, a published machine-learned potential, with its real weights.

Needs ``pip install ase torchani==2.2.4 "setuptools<81"``. That release of TorchANI holds the weights of ANI-1x,
so nothing is downloaded, and it imports the ``pkg_resources`` of an older setuptools.

The command line takes it too: ``torchsamp run --system examples/ani_peroxide.py:Peroxide --temperature 300``.
"""

import argparse
from pathlib import Path

import torch
import torchani
from ase.build import molecule

import torchsamp
from torchsamp.cvs import Dihedrals

HARTREE = 2625.4996394799  # kJ/mol


class Peroxide(torch.nn.Module):
    """One of the eight networks of ANI-1x, without the atoms' own energies, which would use up float32's digits."""

    boltzmann_constant = 0.00831446261815324

    def __init__(self) -> None:
        super().__init__()
        folder = Path(torchani.__file__).parent / "resources" / "ani-1x_8x"
        constants = torchani.neurochem.Constants(folder / "rHCNO-5.2R_16-3.5A_a4-8.params")
        self.environments = torchani.AEVComputer(**constants)
        self.networks = torchani.neurochem.load_model(constants.species, str(folder / "train0" / "networks"))
        atoms = molecule("H2O2")
        self.register_buffer("species", constants.species_to_tensor(atoms.get_chemical_symbols()))
        self.register_buffer("structure", torch.tensor(atoms.positions, dtype=torch.float32))
        self.cv = Dihedrals([(2, 0, 1, 3)])
        self.units = {"energy": "kJ/mol", "length": "Å"}

    def forward(self, positions: torch.Tensor) -> torch.Tensor:
        species = self.species.expand(len(positions), -1)
        return HARTREE * self.networks(self.environments((species, positions))).energies

    def initial_positions(self, replicas: int) -> torch.Tensor:
        return self.structure.repeat(replicas, 1, 1)

    def wrap_positions(self, positions: torch.Tensor) -> torch.Tensor:
        return positions - positions.mean(1, keepdim=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Sample hydrogen peroxide under ANI-1x.")
    parser.add_argument("--replicas", type=int, default=32)
    parser.add_argument("--warmup", type=int, help="by default, until it has settled")
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--out", help="a folder for the run")
    options = parser.parse_args()

    peroxide = Peroxide()
    observables = {
        "cosine": lambda x: peroxide.cv(x).cos(),
        "sine": lambda x: peroxide.cv(x).sin(),  # 0 by the mirror symmetry, which the run is not told of
    }
    result = torchsamp.sample(
        peroxide,
        peroxide.initial_positions(options.replicas),
        observables=observables,
        temperature=300,
        warmup=options.warmup,
        steps=options.steps,
        out=options.out,
    )
    for name in observables:
        print(name, result.summary["observables"][name])


if __name__ == "__main__":
    main()
