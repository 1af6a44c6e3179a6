"""Whole runs of small molecules with no given CV, and moves of the user's own."""

import math
import signal

import numpy as np
import pytest
import torch
from beads import beads, chain, substituted_ring
from models import Tilted, assert_means, assert_same, quietly

import torchsamp
from torchsamp.cvs import Dihedrals
from torchsamp.report.text import lines
from torchsamp.run.loop import Run

KT = 2.494339
AXIS = (np.arange(3600) + 0.5) * (2 * np.pi / 3600) - np.pi


def test_copies_are_one_row_and_a_weak_double_bond_never_turns(tmp_path, monkeypatch):
    """Octene with its double bond in the middle reads the same from both ends, and in a mirror."""
    torsions = [((2, 3, 4, 5), 2, np.pi, 4)] + [(range(i, i + 4), n, 0, k) for i in (0, 4) for n, k in ((3, 6), (1, 2))]
    torsions += [(range(i, i + 4), 1, 0, 8) for i in (1, 3)]
    positions = np.array([[0.127 * i, 0.082 * (i % 2), 0] for i in range(8)])
    molecule = beads("C" * 8, chain(8) | {(3, 4): 0.134}, torsions=torsions, positions=positions)
    options = {"precision": 0.1, "observables": {"cis": "-90deg < dihedrals:2-3-4-5 < 90deg"}}
    result = torchsamp.sample(molecule, molecule.initial_positions(64), **options)
    weight = np.exp(-(6 * np.cos(3 * AXIS) + 2 * np.cos(AXIS)) / KT)
    trans = weight[np.abs(AXIS) > 2.06].sum() / weight.sum()
    truths = [(4, 2 * trans * (1 - trans)), (1, trans**2), *[(2, (1 - trans) ** 2 / 2)] * 2]
    rows = result.summary["conformers"]
    assert sorted(row["degeneracy"] for row in rows) == [1, 2, 2, 4]
    for row in rows:
        assert abs(row["probability"] - dict(truths)[row["degeneracy"]]) < 4 * row["stderr"]
        assert KT * row["stderr"] / row["probability"] < 0.1
    assert result.summary["observables"]["cis"]["mean"] == 0 and result.summary["warnings"] == []
    said = "\n".join(lines(result.summary))
    assert "in vacuum, at 300 K. Held fixed: 1 double bond." in said and "of jumps" in said

    advance, stops = Run.advance, ["explore", "refine", "production"]

    def interrupted(run):
        advance(run)
        if stops and run.phase == stops[0] and (run.production.step or not run.warmup.done):
            stops.pop(0)
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Run, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        torchsamp.sample(molecule, molecule.initial_positions(64), out=tmp_path, **options)
    while stops:
        with pytest.raises(KeyboardInterrupt):
            torchsamp.resume(tmp_path, molecule, observables=options["observables"], device="cpu")
    assert_same(torchsamp.resume(tmp_path, molecule, observables=options["observables"], device="cpu"), result)


@pytest.mark.long
def test_a_ring_gives_each_chair_its_share():
    """With no tilt both chairs are alike, so the truth is an average over the vibrations of one."""
    molecule, level = substituted_ring(2.0), substituted_ring()
    options = {"step_size": 5e-4, "masses": "equal", "warmup": 2000, "steps": 4000, "cross_check": False}
    still = quietly(
        torchsamp.sample, level, level.initial_positions(64), cv="distances:6-7", **options
    ).frames.positions
    axial = still.flatten(0, 1)
    angles = Dihedrals([(6, 0, 1, 2), (6, 0, 5, 4), (7, 0, 1, 2), (7, 0, 5, 4)])(axial)
    assert (angles[:, 0].abs() < 2.1).all()
    inverted = angles.double()[:, 2:]  # where the hydrogen is, the fluorine is in the other chair
    ours, theirs = ((2.0 * x.cos().sum(1) / KT).exp().mean() for x in (angles.double()[:, :2], inverted))
    result = torchsamp.sample(molecule, molecule.initial_positions(32), precision=0.1)
    first, second = result.summary["conformers"][:2]
    assert abs(first["probability"] - ours / (ours + theirs)) < 4 * first["stderr"] + 0.003 < 0.05
    assert Dihedrals([(6, 0, 1, 2)])(result.frames.positions[tuple(first["frame"])][None]).abs() < 2.1
    assert first["probability"] + second["probability"] > 0.98 and result.summary["warnings"] == []


def test_a_rigid_molecule_has_one_conformer():
    molecule = beads("OHH", {(0, 1): 0.096, (0, 2): 0.096})
    summary = torchsamp.sample(molecule, molecule.initial_positions(64), precision=0.5).summary
    assert [(row["probability"], row["degeneracy"]) for row in summary["conformers"]] == [(1, 1)]
    assert summary["trusted"] and not summary["jumps"] and "conformer   copies" in "\n".join(lines(summary))


@pytest.mark.parametrize(
    "options", [{"jumps": False}, {"step_size": 1e-4}, {"diffusion": "constant"}, {"warmup": 0}, {}]
)
def test_jumps_are_off_where_the_user_describes_the_whole_chain(options):
    molecule, short = beads("CCCC", chain(4)), {"warmup": 20, "steps": 4, "compile": False, "cross_check": False}
    summary = quietly(torchsamp.sample, molecule, molecule.initial_positions(4), **short | options).summary
    assert summary["jumps"] == ("jump" in summary["moves"]) == (not options)


def two_wells(q):
    return 30 * (q[:, 0] ** 2 - 1) ** 2 + 0.5 * q[:, 0] + 0.5 * q[:, 1] ** 2


def independent(positions, noise):
    """A draw from a shifted Gaussian, as a normalising flow would give."""
    proposal = noise + 0.5
    return proposal, 0.5 * (noise.square() - (positions - 0.5).square()).sum(1)


def in_numpy(positions, noise):
    proposal = torch.from_numpy(noise.numpy() + 0.5)
    return proposal, independent(positions, noise)[1]


@pytest.mark.parametrize("move", [independent, in_numpy])
def test_a_users_move_crosses_what_no_step_does(move, tmp_path):
    x = torch.linspace(-2, 2, 4000, dtype=torch.float64)
    truth = float(torch.softmax(-two_wells(torch.stack([x, 0 * x], 1)), 0) @ x)
    modules = {"cv": lambda q: q[:, 1], "observables": {"x": lambda q: q[:, 0]}, "moves": [move]}
    options = {"step_size": 0.05, "warmup": 500, "cross_check": False, "out": tmp_path}
    quietly(torchsamp.sample, two_wells, torch.ones(256, 2), steps=500, **modules, **options)
    summary = quietly(torchsamp.resume, tmp_path, two_wells, steps=1000, device="cpu", **modules).summary
    assert_means(summary, {"x": truth, "cv": 0}, largest_error=0.02, doubted=not summary["trusted"])
    assert summary["jumps"] and 0.01 < summary["moves"]["move_1"]["acceptance"] < 0.5
    with pytest.raises(torchsamp.InputError, match="move 1 is not the one"):
        torchsamp.resume(tmp_path, two_wells, steps=1100, device="cpu", **modules | {"moves": ()})


@pytest.mark.parametrize(
    ("move", "cause"),
    [
        (lambda q, noise: q + noise, "proposal, log_ratio"),
        (lambda q: (q, q[:, 0]), "move 1 fails"),
        (lambda q, noise: (q + torch.randn_like(q), 0 * q[:, 0]), "random numbers of its own"),
        (math.pi, "no function"),
    ],
)
def test_a_move_of_another_form_is_refused(move, cause):
    with pytest.raises(torchsamp.InputError, match=cause):
        torchsamp.sample(Tilted(), Tilted().initial_positions(8), moves=move)
