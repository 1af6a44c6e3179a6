"""A position at which a module raises an error gets NaN, and its neighbours in the batch their own values."""

import pytest
import torch
from models import scattered
from torch.distributions import Gamma

from torchsamp.errors import InputError
from torchsamp.fusion.program import Program
from torchsamp.intake.prepare import prepare
from torchsamp.intake.probes import evaluate

POSITIONS = scattered(21, 3) + 0.6
INSIDE = (POSITIONS > 0).all(1)


def checked_by_hand(q):
    if (q <= 0).any():
        raise ValueError("math domain error")
    return q.log().sum(1)


BOUNDED = {
    "a support": lambda q: -Gamma(q.new_tensor(3.0), q.new_tensor(2.0)).log_prob(q).sum(1),
    "a parameter": lambda q: torch.distributions.Exponential(q).mean.sum(1),
    "replicas last": lambda q: torch.distributions.Exponential(q.T).mean.sum(0),
    "a factorisation": lambda q: torch.linalg.cholesky(q.diag_embed()).sum((1, 2)),
    "by hand": checked_by_hand,
}


@pytest.mark.filterwarnings("ignore::torchsamp.SamplingWarning")
@pytest.mark.parametrize("path", ["fused", "staged", "eager"])
@pytest.mark.parametrize("kind", BOUNDED)
def test_only_the_replicas_outside_the_domain_get_nan(kind, path):
    potential = prepare(BOUNDED[kind], like=POSITIONS.abs(), role="potential")
    potential.staged |= path == "staged"
    program = Program(lambda q, _: potential.run(lambda x: evaluate(potential, x), q), path)
    order = INSIDE.int().argsort()  # so that the replica which is traced is outside
    energy, gradient = (found[order.argsort()] for found in program(POSITIONS[order]))
    assert 3 < INSIDE.sum() < 18 and torch.equal(energy.isnan(), ~INSIDE)
    torch.testing.assert_close((energy[INSIDE], gradient[INSIDE]), evaluate(BOUNDED[kind], POSITIONS[INSIDE]))
    if kind in ("a support", "a parameter", "replicas last"):
        assert program.path == path


def test_a_start_outside_the_domain_is_refused_with_the_modules_own_words():
    with pytest.raises(InputError, match=r"Expected value argument.*Start where it is defined"):
        prepare(BOUNDED["a support"], like=-POSITIONS.abs(), role="potential")
