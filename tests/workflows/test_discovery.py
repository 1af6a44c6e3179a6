"""From a potential, or from a CV that misses something, to CVs that miss nothing."""

import logging

import pytest
import torch
from models import ROOT, assert_means, scattered

import torchsamp
from torchsamp.cvs import Coordinates, Dihedrals
from torchsamp.training.selection import typical_replicas

QUICK = {"epochs": 3, "hidden": (4,)}


class TwoBarriers(torch.nn.Module):
    """x is slow, y slower, and z fast. V is even, so all means are 0."""

    def forward(self, q):
        x, y, z = q.unbind(1)
        return 8 * (x**2 - 1) ** 2 + 12 * (y**2 - 1) ** 2 + 0.6 * x * y + z**2

    def descriptors(self):
        return [Coordinates([index]) for index in range(3)]


@pytest.mark.long
def test_what_a_given_cv_misses_is_learned_from_the_fewest_descriptors_and_named(caplog):
    start, given = -torch.ones(256, 3), Coordinates([0])
    with caplog.at_level(logging.INFO, "torchsamp"):
        kept, learned = torchsamp.discover_cv(TwoBarriers(), start, cv=given, **QUICK)
    assert kept is given and learned.features == 1 and "rests on coordinates:1 (100%)" in caplog.text
    summary = torchsamp.sample(TwoBarriers(), start, cv=[kept, learned], bins=48, steps=4000).summary
    assert_means(summary, {"cv": 0}, largest_error=0.03)
    assert summary["warnings"] == [] and len(summary["wells"]) == 4


def test_a_barrier_that_two_replicas_crossed_by_luck_is_not_learned():
    features = torch.randn(50, 100, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    features[:, :2, 0] += 30
    features[:, 50:70, 1] += 6
    assert typical_replicas(features).tolist() == list(range(2, 100))


def test_the_shipped_cv_of_the_molecule_is_its_torsion_phi():
    cv = torchsamp.load_cv(ROOT / "checkpoints/alanine_dipeptide.pt")
    positions = scattered(50, 22, 3)
    torch.testing.assert_close(cv(positions), Dihedrals([(4, 6, 8, 14)])(positions)[:, 0])
    assert cv.periodic_range == (-torch.pi, torch.pi)
