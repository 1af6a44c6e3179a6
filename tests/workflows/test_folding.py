"""A protein's CV: its bias beside the ladder, its melting curve, and the rounds that learn it."""

import csv
import dataclasses
import json
import signal

import numpy as np
import pytest
import torch
from models import quietly

import torchsamp
from torchsamp.cli import main
from torchsamp.molecules.folds import Fold, find_folds
from torchsamp.records.samples import Samples
from torchsamp.run.loop import Run
from torchsamp.training.funnels import train_funnels
from torchsamp.workflows.folding import pooled, worth_an_output


def energy(x):
    return -7 * (-((x / 0.15) ** 2) / 2).exp() + 0.5 * (x - 3) ** 2 / 1.5**2


class Funnel(torch.nn.Module):
    """A narrow well beside a wide one, which heat fills."""

    is_protein, min_beta = True, 0.6

    def forward(self, q):
        return energy(q[:, 0]) + 0.5 * q[:, 1:].square().sum(1)


def folded_share(beta):
    x = torch.linspace(-8, 14, 20001, dtype=torch.float64)
    return float((-beta * energy(x)).softmax(0)[x.abs() < 0.4].sum())


def leap(q, noise):
    return q + 2 * noise * torch.tensor([1.0, 0, 0, 0]), 0 * q[:, 0]


@pytest.mark.parametrize(("start", "moves"), [(0.0, ()), (4.0, leap)])
def test_the_melting_curve_is_that_by_quadrature_from_a_start_in_either_state(start, moves):
    positions = torch.tensor([start, 0, 0, 0]).repeat(256, 1)
    result = quietly(torchsamp.sample, Funnel(), positions, cv=lambda q: q[:, 0], precision=0.05, moves=moves)
    summary, curve = result.summary, result.melting(lambda q: q[:, 0].abs() < 0.4)
    assert summary["trusted"] and summary["cross_check"] == "tempered" and summary["stages"] == 2
    assert len(summary["wells"]) == 2 and min(abs(well["place"][0]) for well in summary["wells"]) < 0.2
    for kelvin, (share, error) in zip(curve.temperatures, curve.probabilities, strict=True):
        assert abs(share - folded_share(1 / kelvin)) < 4 * error < 0.06
    assert folded_share(1 / curve.midpoint) == pytest.approx(0.5, abs=0.06)

    few = dataclasses.replace(result, frames=Samples(result.frames.step[:8], *(x[:8, :12] for x in result.frames[1:])))
    assert quietly(few.melting, lambda q: q[:, 0] < 1.5).probabilities[-1].stderr == np.inf

    # The other coordinates are a thermometer. With one bias for all rungs, the narrow well would be the colder by 15 %.
    inside, heat = result.frames.cv.abs() < 0.2, result.frames.positions[..., 1:].square().mean(2)
    assert heat[inside].mean() / heat[result.frames.cv > 2].mean() == pytest.approx(1, abs=0.07)


class TwoFolds(Funnel):
    def forward(self, q):
        return energy(q[:, 0]) + energy(q[:, 1]) + 0.5 * q[:, 2:].square().sum(1)


def test_two_cvs_have_two_states_each_and_the_right_joint_probability():
    cvs = [lambda q: q[:, 0], lambda q: q[:, 1]]
    result = quietly(torchsamp.sample, TwoFolds(), torch.full((256, 4), 3.0), cv=cvs, precision=0.1)
    assert result.summary["trusted"] and list(map(len, result.summary["wells_by_cv"].values())) == [2, 2]
    both = result.average(lambda q: (q[:, :2].abs() < 0.4).all(1))
    assert abs(both.mean - folded_share(1) ** 2) < 4 * both.stderr < 0.08


def test_a_given_bias_keeps_the_grid():
    options = {"cv": lambda q: q[:, 0], "bias": 1, "warmup": 400, "steps": 100}
    assert np.isfinite(quietly(torchsamp.sample, Funnel(), torch.zeros(64, 4), **options).profile.sigma2).any()


def unweighted(positions, spacing=1):
    zeros = torch.zeros(positions.shape[:2])
    return Samples(spacing * torch.arange(len(zeros)), positions, zeros, zeros, zeros)


def test_pooled_rounds_have_one_spacing_and_the_same_weight():
    together = pooled([unweighted(torch.arange(3.0 * n).view(n, 3, 1), spacing) for n, spacing in ((8, 10), (5, 20))])
    assert together.positions[:, 0, 0].tolist() == [0, 6, 12, 18, 0, 3, 6, 9, 12] and together.spacing == 20
    assert [float(part.exp().sum()) for part in together.log_weight.split([4, 5])] == pytest.approx([1, 1])


def test_the_first_fold_is_the_cluster_that_lasts_and_not_the_commonest():
    pytest.importorskip("openmm")
    from torchsamp.molecules.peptide import capped_alanines

    (topology, chain), generator = capped_alanines(8), torch.manual_seed(0)
    positions = torch.rand(200, 16, *chain.shape, generator=generator) * 2
    fleeting, lasting = torch.rand(200, 16, generator=generator) < 0.3, torch.zeros(200, 16, dtype=torch.bool)
    lasting[50:150, :4] = True
    positions[fleeting], positions[lasting] = torch.tensor(chain).float(), torch.tensor(chain).float() / 2
    first, second, *_ = find_folds(topology, unweighted(positions))
    assert torch.equal(first.inside, lasting) and torch.equal(second.inside, fleeting & ~lasting)
    assert (first.probability, first.witnesses) == pytest.approx((1 / 8, 4)) and first.lifetime > 40


def test_a_replica_that_sat_in_one_fold_does_not_cost_the_next_its_output():
    lucky, rare, native, third = (Fold(None, *each, 1, 1) for each in [(0.6, 99), (0.01, 300), (0.07, 40), (0.05, 20)])
    assert worth_an_output([lucky, rare, native, third], 1) == [lucky, native]


def test_a_fold_that_rounds_have_confirmed_keeps_its_output_beside_one_long_stay():
    first, lucky, native = (Fold(None, *each, 99) for each in [(0.21, 107, 1.8), (0.077, 101, 1.3), (0.091, 73, 6.8)])
    assert worth_an_output([first, lucky, native], 4) == [first, native]


def test_a_funnel_rises_with_every_input_of_its_state_where_one_would_tell_it_apart():
    generator = torch.manual_seed(0)
    positions, inside = (torch.rand(200, 10, 8, generator=generator) < 0.3).float(), torch.zeros(200, 10, 2).bool()
    positions[..., 0], inside[:30, :, 0], inside[60:90, :, 1] = 0, True, True
    positions[inside[..., 0]], positions[inside[..., 1]] = torch.eye(8)[:4].sum(0), torch.eye(8)[4:].sum(0)
    frames = unweighted(positions)._replace(potential=-1.0 * inside.any(2))
    cv = train_funnels(frames, inside, torchsamp.cvs.Coordinates(), 2, epochs=3)
    way = cv(torch.ones(8, 8, dtype=torch.float64).tril()[[0, 1, 2, 3]].flip(1).roll(4, 1))[:, 0]
    assert (way.diff() > 0.1).all() and way[-1] == pytest.approx(1, abs=0.1)
    assert cv(positions[100:].flatten(0, 1).double()).mean(0).abs().max() < 0.1
    assert cv(positions[60].double())[0, 1] == pytest.approx(1, abs=0.1)


@pytest.mark.long
def test_a_short_discover_of_a_peptide_resumes_and_gives_its_states(tmp_path, monkeypatch, capsys):
    app, mdtraj = pytest.importorskip("openmm.app"), pytest.importorskip("mdtraj")
    from torchsamp.molecules.peptide import capped_alanines

    topology, structure = capped_alanines(8)
    app.PDBFile.writeFile(topology, 10 * structure, str(path := tmp_path / "chain.pdb"))
    out, advance = tmp_path / "job", Run.advance

    def interrupted(run):
        advance(run)
        if (out / "round-2").exists() and run.production.step >= 1000:
            signal.raise_signal(signal.SIGINT)

    flags = "--forcefield amber99sbildn.xml --rounds 2 --round-steps 3000 --epochs 2 --warmup 4000 --steps 6000"
    flags += " --temperature 500"  # when cold, so short a run may see only one state
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Run, "advance", interrupted)
        main(["discover", "--system", str(path), *flags.split(), "--replicas", "32", "--out", str(out)])
    assert f"torchsamp resume {out}\n" in capsys.readouterr().err
    first = (out / "round-1/cv.pt").read_bytes()
    main(["resume", str(out)])
    summary, said = json.loads((out / "final/summary.json").read_text()), capsys.readouterr().out
    assert (out / "round-1/cv.pt").read_bytes() == first != (out / "cv.pt").read_bytes()
    assert summary["path"] == "fused" and summary["jumps"] and summary["tempering"] and len(summary["conformers"]) <= 4
    assert said.lstrip().startswith("state") and "cv rests on" in said and "well at" not in said
    assert all(list((out / name).glob("events.*")) for name in ("round-1", "round-1/training", "round-2", "final"))

    states, cv = mdtraj.load(out / "final/export/conformers.pdb"), torchsamp.load_cv(out / "cv.pt")
    distances = mdtraj.compute_distances(
        states, (contacts := cv.descriptors.parts[0]).arguments["pairs"], periodic=False
    )
    assert contacts(torch.tensor(states.xyz)).numpy() == pytest.approx(1 / (1 + (distances / 0.4) ** 6), abs=1e-5)
    assert set(summary["folding"]["rests_on"]["cv"]) > set(contacts.cv_name) >= {"ALA6:N–ALA2:O"}
    main(["analyze", str(out / "final")])
    assert "Folded means state" in capsys.readouterr().out and not (out / "final/analysis").exists()
    main(["analyze", str(out / "final"), "--melting", "rg < 0.6"])
    rows = list(csv.DictReader((out / "final/analysis/melting.csv").open()))
    assert [round(float(rows[end]["temperature"])) for end in (0, -1)] == [500, 650]
    result, first_state = quietly(torchsamp.load, out / "final"), summary["conformers"][0]["probability"]
    assert quietly(result.melting, 1).probabilities[0].mean == pytest.approx(first_state, abs=0.1)
    with pytest.raises(torchsamp.InputError, match="no state 5"):
        result.melting(5)
    with pytest.raises(SystemExit):
        main(["analyze", str(out / "final"), "--melting", "--temperature", "320"])
    assert "Leave out --temperature" in capsys.readouterr().err


def test_a_helix_is_a_fold_to_keep_track_of_and_an_extended_chain_is_none(monkeypatch):
    pytest.importorskip("openmm")
    from torchsamp.molecules import peptide

    topology, extended = peptide.capped_alanines(8)
    turned = {"N": -47, "O": 133, "C": -57, "HA": 61, "CB": -179}
    for name, atoms in peptide._RESIDUES.items():
        monkeypatch.setitem(peptide._RESIDUES, name, [(*x[:4], turned.get(x[0], x[4])) for x in atoms])
    both = torch.tensor(np.array([extended, peptide.capped_alanines(8)[1]]))
    molecule = torchsamp.systems.Molecule(peptide.apply_force_field(topology, "amber99sbildn.xml"), topology, extended)
    assert molecule.in_fold(both[0], both) is None and molecule.in_fold(both[1], both).tolist() == [False, True]
