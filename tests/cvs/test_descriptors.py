import math

import pytest
import torch

from torchsamp import cvs
from torchsamp.cvs import Angles, Concatenate, Coordinates, Coordination, Dihedrals, Distances
from torchsamp.cvs.descriptors import names_of, parse_descriptors
from torchsamp.cvs.network import NeuralCV
from torchsamp.errors import InputError, SamplingWarning
from torchsamp.systems import Dimer
from torchsamp.systems.planar import Coordinate

BOX = (4.0, 5.0, 6.0)
MODULES = [
    Distances([(0, 1), (2, 4)], BOX),
    Coordination([0, 3], range(1, 5), 1.2, BOX),
    Angles([(0, 1, 2)], BOX),
    Angles([(0, 1, 2)], BOX, cosine=True),
    Dihedrals([(0, 1, 2, 3)], BOX),
    Dihedrals([(0, 1, 2, 3), (4, 2, 1, 0)], BOX, sincos=True),
]


def scattered(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def replica(*particles):
    return torch.tensor([particles], dtype=torch.float64)


def test_a_distance_takes_the_nearest_image():
    positions = replica((0.1, 0.2), (3.8, 4.8))
    assert Distances([(0, 1)], (4, 5))(positions).item() == pytest.approx(0.5)
    assert Distances([(0, 1)], 4)(positions).item() == pytest.approx(math.hypot(0.3, 0.6))
    assert Distances([(0, 1)])(positions).item() == pytest.approx(math.hypot(3.7, 4.6))


@pytest.mark.parametrize("degrees", [-170, -60, 0, 45, 179])
def test_angles_match_a_chain_built_with_them(degrees):
    phi = math.radians(degrees)
    chain = replica((1, 0, -1), (0, 0, 0), (0, 0, 2), (3 * math.cos(phi), 3 * math.sin(phi), 2))
    assert Dihedrals([(0, 1, 2, 3)])(chain).item() == pytest.approx(phi)
    sincos = Dihedrals([(0, 1, 2, 3)], sincos=True)
    assert sincos(chain)[0].tolist() == pytest.approx([math.sin(phi), math.cos(phi)])
    assert not hasattr(sincos, "periodic_range")
    assert Angles([(0, 1, 2), (1, 2, 3)])(chain)[0].tolist() == pytest.approx([0.75 * math.pi, math.pi / 2])


def test_coordination_is_the_usual_switching_function_without_self_pairs():
    positions = replica((0, 0), (1.5, 0), (0, 3))
    expected = [0.5 + 1 / 65, 0.5 + 1 / (1 + 5**3)]
    assert Coordination([0, 1], range(3), 1.5)(positions)[0].tolist() == pytest.approx(expected)
    assert Coordination([0], range(3), 1.5, box=6)(positions).item() == pytest.approx(0.5)


@pytest.mark.parametrize("distance", [0.0, 1.5, 2.0])
def test_coordination_is_smooth_at_contact_at_the_radius_and_at_half_the_box(distance):
    count = Coordination([0], [1], 1.5, box=4)
    for derivative in (torch.autograd.functional.jacobian, torch.autograd.functional.hessian):
        left, centre, right = (derivative(count, replica((0, 0), (distance + h, 0))) for h in (-1e-8, 0, 1e-8))
        assert torch.allclose(left, centre, atol=1e-4) and torch.allclose(right, centre, atol=1e-4)


@pytest.mark.parametrize("module", MODULES)
def test_descriptors_are_periodic_and_twice_differentiable(module):
    positions = scattered(2, 5, 3)
    images = (3 * positions.flip(1)).round() * torch.tensor(BOX)
    assert torch.allclose(module(positions + images + 0.3), module(positions))
    assert torch.autograd.gradgradcheck(module, positions.requires_grad_(), fast_mode=True)


def test_a_network_of_all_descriptors_differentiates_twice_on_the_meta_device():
    everything = Concatenate(*(type(m)(**m.arguments) for m in MODULES), Coordinates([0, 7]))
    positions = torch.empty(1, 5, 3, device="meta", requires_grad=True)
    value = NeuralCV(everything, shape=(5, 3)).to("meta")(positions)
    (gradient,) = torch.autograd.grad(value.sum(), positions, create_graph=True)
    assert value.shape == (1,)
    assert torch.autograd.grad(gradient.sum(), positions)[0].shape == positions.shape


def test_the_grammar_gives_features_in_the_order_written():
    positions = scattered(3, 4, 3)
    specs = ["coordinates:0,4..5", "distances:all", "coordination:0/1..2@1.5", "cos-angles:0-1-2"]
    features = parse_descriptors(specs, shape=(4, 3), box=None)(positions)
    distances = torch.stack([torch.pdist(one) for one in positions])
    cosine = torch.cosine_similarity(positions[:, 0] - positions[:, 1], positions[:, 2] - positions[:, 1])
    count = (1 / (1 + (distances[:, :2] / 1.5) ** 6)).sum(1)
    assert torch.allclose(features, torch.column_stack([positions.flatten(1)[:, [0, 4, 5]], distances, count, cosine]))
    assert parse_descriptors(["dihedrals:0-1-2-3"], shape=(4, 3), box=5).periodic_range == (-math.pi, math.pi)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("distances:0-16", "from 0 to 15"),
        ("distances:1-1", "2 different particles"),
        ("distances:0-1-2", "2 different particles"),
        ("distances", "Write it like"),
        ("bonds:0-1", "Write it like"),
        ("coordination:0", "Write it like"),
        ("coordination:0@nan", "positive number"),
        ("coordination:0@3", "half the box"),
        ("coordination:0/0@1", "no neighbour"),
        ("coordination:5..2@1", "backwards"),
        ("dihedrals:0-1-2-3", "3 dimensions"),
        ("coordinates:32", "from 0 to 31"),
    ],
)
def test_a_bad_descriptor_is_explained(spec, message):
    with pytest.raises(InputError, match=message):
        parse_descriptors([spec], shape=(16, 2), box=4.78)


def test_descriptors_that_do_not_suit_the_system_are_pointed_out():
    with pytest.raises(InputError, match="Use coordinates"):
        parse_descriptors(["distances:0-1"], shape=(2,), box=None)
    with pytest.warns(SamplingWarning, match="periodic box"):
        parse_descriptors(["coordinates"], shape=(16, 2), box=4.78)


def test_a_description_rebuilds_the_cv():
    dimer = Dimer()
    positions = dimer.initial_positions(4) + torch.rand(4, 16, 2, generator=torch.Generator().manual_seed(0))
    both = parse_descriptors(["distances:0-5", "angles:0-1-2"], shape=(16, 2), box=dimer.box)
    for cv in (dimer.cv, Coordinate(3), both):
        entries = cv.describe() if cv is both else [cv.describe()]
        columns = [
            entry.get("scale", 1)
            * (getattr(cvs, entry["kind"])(**entry["arguments"])(positions) - entry.get("offset", 0))
            for entry in entries
        ]
        torch.testing.assert_close(torch.cat(columns, 1), cv(positions).reshape(4, -1))
    assert cvs.Concatenate(both, torch.nn.Flatten()).describe() is None


def test_each_features_name_gives_that_feature():
    specs = ["distances:0-5,1-2", "cos-angles:0-1-2", "dihedrals:0-1-2-3", "coordination:0,1/1..4@1.5", "coordinates:7"]
    positions, options = torch.rand(3, 6, 3, generator=torch.Generator().manual_seed(0)), {"shape": (6, 3), "box": None}
    whole = parse_descriptors(specs, **options)
    assert len(names_of(whole)) == 7 and parse_descriptors(names_of(whole), **options)(positions).equal(
        whole(positions)
    )
    assert names_of(cvs.Dihedrals([(0, 1, 2, 3)], sincos=True)) == ["dihedrals:0-1-2-3"] * 2
    assert names_of(cvs.Concatenate(whole, cvs.Coordinates())) == []
