import itertools
import math

import numpy as np
import pytest
import torch

from torchsamp import InputError
from torchsamp.cvs import Angles, Coordination, Distances


@pytest.mark.parametrize(
    "box",
    [
        [[2, 0, 0], [0, 2, 0], [1, 1, 2**0.5]],  # a rhombic dodecahedron
        [[2, 0, 0], [2 / 3, 8**0.5 * 2 / 3, 0], [-2 / 3, 8**0.5 / 3, 6**0.5 * 2 / 3]],  # a truncated octahedron
        [[1, 0.3, 0], [2.9, 2, 0.1], [-2.2, 1.7, 1.5]],  # as ASE allows
    ],
)
def test_a_distance_in_a_triclinic_box_is_that_to_the_nearest_image(box):
    positions = torch.tensor(np.random.default_rng(0).uniform(-1.5, 1.5, (60, 2, 3)))
    lattice = np.array(list(itertools.product(range(-50, 51), range(-10, 11), range(-4, 5)))) @ box
    nearest = np.linalg.norm(np.diff(positions, axis=1) + lattice, axis=-1).min(1)
    distance = Distances([(0, 1)], box)
    np.testing.assert_allclose(distance(positions)[:, 0], nearest)
    assert torch.autograd.gradcheck(distance, positions[:2].requires_grad_())
    with pytest.raises(InputError, match="below half the box"):
        Coordination([0], [1], 1.01, box)


def test_a_flat_box_is_refused():
    with pytest.raises(InputError, match="no volume"):
        Distances([(0, 1)], [[1, 0, 0], [0, 1, 0], [1, 1, 0]])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_straight_angle_is_pi(dtype):
    directions = torch.randn(200, 1, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    lines = directions * torch.tensor([-0.146, 0, 0.116])[:, None]
    assert (Angles([(0, 1, 2)])(lines.to(dtype)) - math.pi).abs().max() < 2e-3
