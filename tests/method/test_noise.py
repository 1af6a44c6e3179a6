import math

import torch

from torchsamp.kernels import Stream


def draws(steps, replicas, width, seed=0, dtype=torch.float64):
    stream, noises = Stream.from_seed(seed, replicas), []
    for _ in range(steps):
        noise, stream = stream.draw(torch.zeros(replicas, width, dtype=dtype))
        noises.append(torch.column_stack([noise.normal, *map(torch.special.ndtri, noise[1:])]))
    return torch.stack(noises)


def test_the_noise_is_normal_out_to_its_tails():
    values = draws(200, 2000, 7).flatten()
    for bound in (-4.0, -3.0, -1.0, 0.0, 0.5, 2.0, 4.0):
        share = 0.5 * math.erfc(-bound / 2**0.5)
        assert abs((values < bound).double().mean() - share) < 4 * (share * (1 - share) / len(values)) ** 0.5


def test_coordinates_steps_and_replicas_are_independent():
    values = draws(200, 1000, 6)
    rows = torch.cat([values[1:, 1:], values[:-1, 1:], values[1:, :-1]], 2).flatten(0, 1)
    for moment in (rows, rows**2):
        assert (torch.corrcoef(moment.T) - torch.eye(24)).abs().max() < 4.5 / len(rows) ** 0.5


def test_a_replicas_noise_depends_on_the_seed_but_not_on_the_batch_or_the_dtype():
    assert torch.equal(draws(3, 10, 5), draws(3, 50, 5)[:, :10])
    torch.testing.assert_close(draws(3, 10, 5), draws(3, 10, 5, dtype=torch.float32).double(), atol=1e-3, rtol=0)
    assert (draws(3, 10, 5) != draws(3, 10, 5, seed=1)).all()
