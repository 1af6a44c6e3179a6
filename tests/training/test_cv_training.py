import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchsamp.cvs import Dihedrals
from torchsamp.errors import InputError, SamplingWarning
from torchsamp.formats.models.cv_file import save_cv
from torchsamp.formats.models.loading import load_cv
from torchsamp.intake.check import check_cv
from torchsamp.records.samples import Samples
from torchsamp.training.fitting import train_cv


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def autoregressive(*memory, frames=200, replicas=50, seed=0):
    """Stationary Gaussian chains with the given autocorrelations; the slowest is the slowest mode."""
    memory = torch.tensor(memory)
    chain = noise(frames, replicas, len(memory), seed=seed)
    for frame in range(1, frames):
        chain[frame] = memory * chain[frame - 1] + (1 - memory**2).sqrt() * chain[frame]
    return chain


def as_samples(positions, cv=None, log_weight=None):
    zeros = torch.zeros(positions.shape[:2])
    cv, log_weight = (zeros if given is None else given for given in (cv, log_weight))
    return Samples(torch.arange(len(positions)), positions, cv, zeros, log_weight)


def correlation(cv, positions, truth):
    return torch.corrcoef(torch.stack([cv(positions.flatten(0, 1)), truth.flatten()]))[0, 1].item()


def two_wells():
    """Wells at x = ±1, between which each replica hops now and then."""
    state = autoregressive(0.995)[..., 0].sign()
    return torch.stack([state, 0 * state], -1) + noise(200, 50, 2, seed=1) * torch.tensor([0.15, 1.0]), state


def test_tica_finds_a_curved_slow_mode_with_unit_scale():
    slow, fast = autoregressive(0.9, 0.2).unbind(-1)
    positions = torch.stack([slow + fast**2, fast], -1)
    cv = train_cv(as_samples(100 * positions, cv=-slow), epochs=6, linearity=0)
    assert correlation(cv, 100 * positions, -slow) > 0.98
    assert correlation(lambda q: q[:, 0], positions, slow) < 0.6
    values = cv(100 * positions.flatten(0, 1))
    assert abs(values.mean()) < 1e-5 and abs(values.std() - 1) < 1e-3


@pytest.mark.parametrize("method", ["tica", "discriminant"])
def test_two_wells_are_separated_and_keep_a_slope_towards_each_other(method):
    positions, state = two_wells()
    cv = train_cv(as_samples(positions, cv=positions[..., 0]), method=method, epochs=3)
    assert correlation(cv, positions, state) > 0.98
    points = positions[0].clone().requires_grad_()
    (gradient,) = torch.autograd.grad(cv(points).sum(), points)
    assert gradient[:, 0].min() > 0.3 and (gradient[:, 1].abs() < 0.2 * gradient[:, 0]).all()


def test_a_discriminant_follows_a_circular_threshold():
    positions = noise(200, 50, 2)
    cv = train_cv(as_samples(positions), method="discriminant", target=lambda q: q.norm(dim=1), threshold=1.0, epochs=3)
    values, outside = cv(positions.flatten(0, 1)), positions.norm(dim=-1).flatten() > 1
    assert ((values > values.quantile(1 - outside.double().mean())) == outside).double().mean() > 0.96


def test_regression_reproduces_its_target_in_its_units():
    def target(q):
        return 7 - 1000 * (q[:, 0] + q[:, 1].sin())

    cv = train_cv(as_samples(noise(200, 50, 2).float()), method="regression", target=target, epochs=4)
    fresh = noise(1000, 2, seed=1)
    assert (cv(fresh) - target(fresh)).square().mean().sqrt() < 50


@pytest.mark.parametrize("method", ["tica", "regression"])
@pytest.mark.parametrize("axis", [0, 1])
def test_the_weights_decide_between_two_populations(method, axis):
    populations = autoregressive(0.9, 0.1), autoregressive(0.1, 0.9, seed=1)
    labels = torch.cat([populations[0][..., 0], populations[1][..., 1]], 1)
    log_weight = torch.full((200, 100), 1000.0)
    log_weight[:, 50 * axis : 50 * axis + 50] += 20
    cv = train_cv(as_samples(torch.cat(populations, 1), labels, log_weight), method=method, hidden=(), epochs=1)
    assert correlation(cv, populations[axis], populations[axis][..., axis]) > 0.99


def test_training_is_repeatable_logged_and_saved(tmp_path):
    samples = as_samples(autoregressive(0.9, 0.2, frames=2000, replicas=1))
    state = torch.get_rng_state()
    save_cv(train_cv(samples, epochs=2, out=tmp_path), tmp_path / "cv.pt")
    with torch.no_grad():
        again = train_cv(samples, epochs=2)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(load_cv(tmp_path / "cv.pt")(samples.positions[:, 0]), again(samples.positions[:, 0]))
    assert correlation(again, samples.positions, samples.positions[..., 0]) > 0.95
    assert check_cv(again, samples.positions[0]) == []
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [event.step for event in events.Scalars("loss/training")] == [1, 2]
    assert events.Scalars("loss/validation")[-1].value == pytest.approx(1 - 0.9, abs=0.05)


def test_a_cv_of_a_dihedral_has_no_seam():
    torsion = Dihedrals([(0, 1, 2, 3)])
    samples = as_samples(noise(20, 50, 4, 3))
    cv = train_cv(samples, descriptors=torsion, method="regression", target=lambda q: torsion(q).sin(), epochs=1)
    sides = torch.tensor([[[1, 0, 0], [0, 0, 0], [0, 0, 1], [-1, y, 1]] for y in (-1e-9, 1e-9)]).double()
    assert cv(sides).diff().abs() < 1e-6


def test_a_lag_beyond_all_memory_gets_a_warning():
    with pytest.warns(SamplingWarning, match="Shorten the lag"):
        train_cv(as_samples(autoregressive(0.5, 0.5)), lag=30, hidden=(), epochs=1)


@pytest.mark.parametrize(
    ("positions", "options", "message"),
    [
        (noise(5, 4, 2), {"method": "pca"}, "Choose from tica"),
        (noise(5, 4, 2), {"lag": 5}, "shorten the lag"),
        (noise(5, 4, 2), {"lag": 0}, "lag must be"),
        (noise(5, 4, 2), {"hidden": (0,)}, "widths"),
        (noise(5, 4, 2), {"method": "regression"}, "labels"),
        (
            noise(5, 4, 2),
            {"method": "discriminant", "target": lambda q: q[:, 0], "threshold": 9},
            "one state",
        ),
        (noise(0, 4, 2), {}, "keep_every"),
        (noise(5, 4, 2).log(), {}, "non-finite"),
        (torch.ones(5, 4, 2), {}, "constant"),
    ],
)
def test_unusable_input_is_explained(positions, options, message):
    with pytest.raises(InputError, match=message):
        train_cv(as_samples(positions), **options)
