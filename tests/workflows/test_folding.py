"""A protein's CV: its bias beside the ladder, its melting curve, and the rounds that learn it."""

import csv
import json
import signal

import numpy as np
import pytest
import torch
from models import quietly

import torchsamp
from torchsamp.cli import main
from torchsamp.records.samples import Samples, labels_of
from torchsamp.run.loop import Run
from torchsamp.workflows.folding import pooled, with_fold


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


def test_the_melting_curve_is_that_by_quadrature_from_a_start_in_either_state():
    for start in (0.0, 4.0):
        positions = torch.tensor([start, 0, 0, 0]).repeat(256, 1)
        result = quietly(torchsamp.sample, Funnel(), positions, cv=lambda q: q[:, 0], precision=0.05)
        summary, curve = result.summary, result.melting(lambda q: q[:, 0].abs() < 0.4)
        assert summary["trusted"] and summary["cross_check"] == "tempered" and summary["stages"] == 2
        assert len(summary["wells"]) == 2 and min(abs(well["place"][0]) for well in summary["wells"]) < 0.2
        for kelvin, (share, error) in zip(curve.temperatures, curve.probabilities, strict=True):
            assert abs(share - folded_share(1 / kelvin)) < 4 * error < 0.06
        assert folded_share(1 / curve.midpoint) == pytest.approx(0.5, abs=0.06)


def test_a_given_bias_keeps_the_grid():
    options = {"cv": lambda q: q[:, 0], "bias": 1, "warmup": 400, "steps": 100}
    assert np.isfinite(quietly(torchsamp.sample, Funnel(), torch.zeros(64, 4), **options).profile.sigma2).any()


def test_pooled_rounds_are_never_one_trajectory():
    def frames(count, spacing):
        zeros = torch.zeros(count, 3)
        return Samples(spacing * torch.arange(count), torch.arange(count * 3.0).view(count, 3, 1), zeros, zeros, zeros)

    together = pooled([frames(8, 10), frames(5, 20)])
    assert together.positions[:, 0, 0].tolist() == [0, 6, 12, 18, 0, 3, 6, 9, 12] and together.step[1] == 20
    assert labels_of(together)[:, 0].diff().nonzero().tolist() == [[3]]


def test_the_fold_is_the_lasting_state_with_the_most_contacts_and_not_the_slowest():
    positions = 0.05 * torch.rand(200, 16, 4, generator=torch.manual_seed(0))
    positions[:, 0, 0] += 1  # a misfold that is never left
    positions[50:120, 1:3, 1:] += 1
    zeros = torch.zeros(200, 16)
    fold = with_fold(Samples(torch.arange(200), positions, zeros, zeros, zeros), torch.nn.Identity(), None).cv
    assert torch.equal(fold > 0, positions[..., 1] > 0.5)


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
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Run, "advance", interrupted)
        main(["discover", "--system", str(path), *flags.split(), "--replicas", "32", "--out", str(out)])
    assert f"torchsamp resume {out}\n" in capsys.readouterr().err
    first = (out / "round-1/cv.pt").read_bytes()
    main(["resume", str(out)])
    summary, said = json.loads((out / "final/summary.json").read_text()), capsys.readouterr().out
    assert (out / "round-1/cv.pt").read_bytes() == first != (out / "cv.pt").read_bytes()
    assert summary["path"] == "fused" and summary["jumps"] and summary["tempering"] and len(summary["conformers"]) <= 2
    assert said.lstrip().startswith("state") and "the CV rests on" in said and "well at" not in said
    assert all(list((out / name).glob("events.*")) for name in ("round-1", "round-1/training", "round-2", "final"))

    states, cv = mdtraj.load(out / "final/export/conformers.pdb"), torchsamp.load_cv(out / "cv.pt")
    distances = mdtraj.compute_distances(
        states, (contacts := cv.descriptors.parts[0]).arguments["pairs"], periodic=False
    )
    assert contacts(torch.tensor(states.xyz)).numpy() == pytest.approx(1 / (1 + (distances / 0.4) ** 6), abs=1e-5)
    assert set(summary["folding"]["rests_on"]) > set(contacts.cv_name) >= {"ALA6:N–ALA2:O"}
    main(["analyze", str(out / "final"), "--melting", "rg < 0.6"])
    rows = list(csv.DictReader((out / "final/analysis/melting.csv").open()))
    assert [round(float(rows[end]["temperature"])) for end in (0, -1)] == [300, 500]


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
