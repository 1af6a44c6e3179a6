import threading

import numpy as np
import pytest
import torch
from models import scattered

from torchsamp.errors import InputError
from torchsamp.intake.check import vet_potential
from torchsamp.intake.probes import evaluate


class Calculator:
    """Σ (x² − 1)² in NumPy, with a lock that cannot be copied."""

    def __init__(self, precision=np.float64, scale=1.0, offset=0.0):
        self.precision, self.scale, self.offset, self.lock = precision, scale, offset, threading.Lock()

    def energy_and_forces(self, positions):
        x = positions.numpy().astype(self.precision)
        assert np.isfinite(x).all()
        energy = ((x**2 - 1) ** 2).sum((1, 2)) + self.precision(self.offset)
        return energy.astype(float) * 1.1, -4.4 * self.scale * x * (x**2 - 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("precision", "offset"), [(np.float64, 0), (np.float32, 0), (np.float32, 300)])
def test_right_forces_pass_in_any_precision_and_wrong_ones_do_not(precision, offset, dtype):
    start = scattered(6, 4, 3, dtype=dtype)
    assert vet_potential(Calculator(precision, 1, offset), start).staged
    for scale in (-1, 1.2, 10):
        with pytest.raises(InputError, match="forces disagree with finite differences"):
            vet_potential(Calculator(precision, scale, offset), start)


def test_the_gradient_is_minus_the_force_and_a_nan_never_reaches_the_calculator():
    positions = scattered(5, 4, 3)
    potential = vet_potential(Calculator(), positions)
    positions[2, 0, 0] = torch.nan
    energy, gradient = evaluate(potential, positions)
    truths = evaluate(lambda q: 1.1 * ((q**2 - 1) ** 2).sum((1, 2)), positions)
    assert energy[2].isnan()
    for found, truth in zip((energy, gradient), truths, strict=True):
        torch.testing.assert_close(found[[0, 1, 3, 4]], truth[[0, 1, 3, 4]])


@pytest.mark.parametrize(
    ("answer", "message"),
    [(lambda q: q.sum(1), r"Return \(energy, forces\)"), (lambda q: (q.sum(1), q.T), "shape of the positions")],
)
def test_an_answer_of_the_wrong_form_is_explained(answer, message):
    calculator = Calculator()
    calculator.energy_and_forces = answer
    with pytest.raises(InputError, match=message):
        vet_potential(calculator, scattered(6, 2))
