"""Train a Deep-TICA CV with mlcolvar, export it as TorchScript, and sample with it.

Needs ``pip install mlcolvar``. Writes mlcolvar_cv.ptc into the working directory.
"""

import lightning
import torch
from mlcolvar.cvs import DeepTICA
from mlcolvar.data import DictDataset, DictModule

import torchsamp
from torchsamp.systems import DoubleWell

PATH = "mlcolvar_cv.ptc"
BETA = 1.0


def train(frames: torch.Tensor) -> None:
    """Learn the slowest mode of ``frames``, of shape (frames, replicas, 2), and write it to PATH."""
    lightning.seed_everything(0, verbose=False)
    # Pair the frames here, so that no pair spans two replicas.
    now, later = frames[:-1].flatten(0, 1).float(), frames[1:].flatten(0, 1).float()
    ones = torch.ones(len(now))
    pairs = DictDataset({"data": now, "data_lag": later, "weights": ones, "weights_lag": ones})
    # mlcolvar's default, ReLU, would make the CV's gradient jump.
    model = DeepTICA([2, 12, 1], options={"nn": {"activation": "tanh"}})
    # Stop early: a converged slow mode is flat in the wells, where the sampler needs its gradient.
    trainer = lightning.Trainer(
        max_epochs=10, accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    trainer.fit(model, DictModule(pairs, lengths=[0.8, 0.2], batch_size=2048))
    model.to_torchscript(PATH, method="trace")


def main() -> None:
    system = DoubleWell()
    start = system.initial_positions(512)
    first = torchsamp.sample(system, start, cv=system.cv, beta=BETA, steps=4000, keep_every=20, seed=0)
    train(first.samples.positions)

    second = torchsamp.sample(system, start, cv=torchsamp.load_cv(PATH), beta=BETA, steps=4000, keep_every=20, seed=0)
    energy = second.summary["observables"]["potential"]

    axis = torch.linspace(-4, 4, 801, dtype=torch.float64)
    grid = system(torch.cartesian_prod(axis, axis))
    exact = (-BETA * grid).softmax(0) @ grid
    print(f"<V> = {energy['mean']:.4f} ± {energy['stderr']:.4f}; quadrature gives {exact:.4f}")


if __name__ == "__main__":
    main()
