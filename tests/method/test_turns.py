"""Each jump alone, on a molecule that nothing else moves, against the quadrature of its angles."""

import math

import numpy as np
import pytest
import torch
from beads import beads, chain, substituted_ring

from torchsamp.cvs import Dihedrals
from torchsamp.engine.chain import Chain
from torchsamp.engine.moves.jumps import Jump
from torchsamp.engine.ranks import Ranks
from torchsamp.engine.step import Steps
from torchsamp.learning.jumps import BINS, SCARCE, JumpStatistics
from torchsamp.method.landscape import Landscape, Tuning
from torchsamp.method.target import Target
from torchsamp.method.turns import Turns
from torchsamp.samplers.mala import MALA

REPLICAS = 2000
#: Three bonds that turn: two that share an atom, and then one beyond a double bond.
QUADS = [(0, 1, 2, 3), (1, 2, 3, 4), (3, 4, 5, 6)]
KINDS = {"single": 1, "pair": 3, "crank": 4}


def rotor():
    return beads("CCCCCCF", chain(7) | {(3, 4): 0.134}, torsions=[((2, 3, 4, 5), 2, np.pi, 30)])


def coupled(angles):
    first, second, third = angles.unbind(-1)
    return 1.2 * (first - 1).cos() + (first - 2 * second).cos() + 0.8 * (second + 0.5).sin() + (second - third).cos()


def jumped(molecule, potential, kind, steps, path="eager"):
    """The start, and where only that jump leads. Its angles are drawn from tables that are far from right."""
    start = molecule.initial_positions(REPLICAS).double()
    turns = Turns(molecule.motions(start, [], None).jumps, start)
    histograms = np.exp(2 * np.sin(np.linspace(0, 2 * np.pi, BINS) + np.arange(turns.torsions)[:, None]))
    tables = JumpStatistics(histograms, *np.zeros((2, turns.kinds))).proposals(start)
    steps_of = Steps(MALA(Target(potential, lambda x: x[:, 0, 0], start), plain=True), (Jump(turns),))
    replicas = Chain(steps_of, start, Ranks(REPLICAS, start.device), seed=0, path=path)
    replicas.tuning, replicas.landscape = (
        Tuning.of(start[:, 0, 0], step_size=1),
        Landscape.of(start, beta=1, z=np.arange(4.0)),
    )
    replicas.jumps = tables._replace(jumps=torch.full_like(tables.jumps, kind))
    replicas.set_watch((0, 1), None)
    replicas.advance(steps)
    return start, replicas.positions


def assert_rigid(molecule, start, end):
    """Bonds and angles are the distances between atoms that are one or two bonds apart."""
    near = [(a, b) for around in molecule.bonds.neighbours for a in around for b in around if a < b]
    first, second = np.array([*molecule.bonds.pairs, *near]).T
    torch.testing.assert_close(*((x[:, first] - x[:, second]).norm(dim=2) for x in (start, end)))


def z_scores(name, path="eager"):
    molecule, torsions = rotor(), Dihedrals(QUADS)
    start, end = jumped(molecule, lambda x: coupled(torsions(x)), KINDS[name], 120, path)
    assert_rigid(molecule, start, end)
    axis, first = (torch.arange(120).double() + 0.5) * (2 * math.pi / 120), torsions(start)[0]
    one, two = torch.cartesian_prod(axis, axis).T
    reach = {"single": [0 * one, one, 0 * one], "pair": [one, two, 0 * one], "crank": [0 * one, one, -one]}[name]
    points, found = first + torch.stack(reach, 1), torsions(end)
    weight = torch.softmax(-coupled(points), 0)
    ours, truth = (torch.cat([x.cos(), x.sin()], 1) for x in (found, points))
    return (ours.mean(0) - weight @ truth).abs() / (ours.std(0) / REPLICAS**0.5 + 1e-9)


@pytest.mark.parametrize(("name", "path"), [*((name, "eager") for name in KINDS), ("pair", "fused")])
def test_a_turn_samples_the_angles_that_it_reaches(name, path):
    assert z_scores(name, path).max() < 4


@pytest.mark.parametrize("name", KINDS)
def test_that_fails_without_hastings_ratio(name, monkeypatch):
    propose = Turns.propose
    monkeypatch.setattr(Turns, "propose", lambda *given: ((x := propose(*given))[0], 0 * x[1], *x[2:]))
    assert z_scores(name).max() > 10


def chiral_amine():
    """The nitrogen's lightest substituent is a stereocentre, which a mirror would invert."""
    bonds = {(0, 1): 0.147, (0, 5): 0.147, (0, 10): 0.147, (1, 2): 0.135, (1, 3): 0.177, (1, 4): 0.109}
    return beads("N C F Cl H".split() + ["C"] * 10, bonds | chain(5, first=5) | chain(5, first=10))


@pytest.mark.parametrize(
    ("make", "angle", "centre"),
    [(chiral_amine, (5, 10, 0, 1), (0, 2, 1, 3)), (substituted_ring, (0, 1, 2, 3), (1, 5, 0, 6))],
)
def test_an_inversion_gives_its_two_structures_their_weights_and_keeps_each_hand(make, angle, centre):
    molecule, angles = make(), Dihedrals([angle, centre])
    jumps = molecule.motions(molecule.initial_positions(1), [], None).jumps
    start, end = jumped(molecule, lambda x: angles(x)[:, 0].sin(), jumps.kinds - 1, 30)
    assert_rigid(molecule, start, end)
    before, after = angles(start), angles(end)
    inverted = (after[:, 0] * before[:, 0] < 0).double()
    torch.testing.assert_close(after, torch.stack([before[:, 0] * (1 - 2 * inverted), before[:, 1]], 1))
    torch.testing.assert_close(end[inverted == 0], start[inverted == 0])  # it is its own inverse
    truth, error = torch.sigmoid(2 * before[0, 0].sin()), inverted.std() / REPLICAS**0.5
    assert abs(inverted.mean() - truth) < 4 * error < abs(0.5 - truth) / 2


def test_a_jump_is_tried_most_where_it_is_scarce_and_no_angle_or_jump_is_left_out():
    histograms = np.zeros((1, BINS))
    histograms[0, 7] = 1e6
    rates = np.array([0.5, SCARCE, 0])
    tables = JumpStatistics(histograms, np.full(3, 1e6), 1e6 * rates).proposals(torch.zeros(1))
    often, most, seldom = tables.jumps.long().bincount().tolist()
    assert most > often > seldom > 0
    even = JumpStatistics(histograms, *np.zeros((2, 3))).proposals(torch.zeros(1), np.array([60, 20, 2]))
    assert even.jumps.long().bincount().diff().max() < 0, "in a protein, those come first that carry the most atoms"
    slots = tables.bins[0].long().bincount()
    assert len(slots) == BINS and slots.min() == 1 and slots.argmax() == 7
    torch.testing.assert_close(slots.log(), tables.log_slots[0])
