"""From a SMILES, a drawing or a list of them to conformers in an SDF file, and the strain of a pose."""

import csv
import json
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from rdkit.Chem import AllChem
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsamp
from torchsamp.cli import lists, main

RT = 0.0083144626 * 300
BRIEF = ["--threads", "1", "--precision", "0.5"]


def command(*words):
    try:
        main(list(map(str, words)))
    except SystemExit as exit:
        return exit.code
    return 0


def table(folder):
    return list(csv.DictReader((folder / "molecules.csv").read_text(encoding="utf-8").splitlines()))


def write_poses(path, mols):
    with AllChem.SDWriter(str(path)) as writer:
        for mol in mols:
            writer.write(mol)
    return path


@pytest.fixture(scope="module")
def chlorobutanol(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drawn")
    (folder / "flat.MOL").write_text(AllChem.MolToMolBlock(AllChem.MolFromSmiles("C[C@H](O)[C@@H](C)Cl")))
    assert command("run", "--system", folder / "flat.MOL", "--solvent", "dmso", *BRIEF, "--out", folder / "run") == 0
    (folder / "flat.MOL").unlink()
    return folder / "run"


def test_dichloroethanes_conformers_agree_with_plain_monte_carlo_on_rdkits_energy(tmp_path):
    """The truth turns a torsion at random and shakes an atom, with RDKit's own energy, in 40 separate chains."""
    assert command("run", "--smiles", "ClCCCl", "--solvent", "vacuum", *BRIEF, "--out", tmp_path) == 0
    anti, gauche = AllChem.SDMolSupplier(str(tmp_path / "export/conformers.sdf"), removeHs=False)
    field = AllChem.MMFFGetMoleculeForceField(anti, AllChem.MMFFGetMoleculeProperties(anti, "MMFF94s"))
    noise, shares, conformer = np.random.default_rng(0), [], AllChem.Conformer(anti.GetConformer())
    now = conformer.GetPositions()
    energy, angle = field.CalcEnergy(now.ravel().tolist()), 180
    for _ in range(40):
        seen = []
        for step in range(2000):
            conformer.SetPositions(
                now + (step % 2) * (np.arange(8) == step // 2 % 8)[:, None] * noise.normal(0, 0.04, 3)
            )
            if not step % 2:
                AllChem.SetDihedralDeg(conformer, 0, 1, 2, 3, noise.uniform(-180, 180))
            new = field.CalcEnergy(conformer.GetPositions().ravel().tolist())
            if math.log(noise.uniform()) < (energy - new) * 4.184 / RT:
                now, energy, angle = conformer.GetPositions(), new, AllChem.GetDihedralDeg(conformer, 0, 1, 2, 3)
            seen.append(abs(angle) < 120)
        shares.append(np.mean(seen))
    error = math.hypot(np.std(shares) / math.sqrt(len(shares) - 1), gauche.GetDoubleProp("stderr"))
    assert abs(gauche.GetDoubleProp("probability") - np.mean(shares)) < 4 * error < 0.06
    assert [each.GetIntProp("degeneracy") for each in (anti, gauche)] == [1, 2]
    share, summary = gauche.GetDoubleProp("probability"), json.loads((tmp_path / "summary.json").read_text())
    entropy = -RT / 300 * ((1 - share) * math.log(1 - share) + share * math.log(share / 2))
    assert summary["conformational_entropy"] == pytest.approx(entropy, 1e-3)


def test_each_exported_conformer_is_the_drawn_isomer(chlorobutanol):
    summary = torchsamp.load(chlorobutanol).summary
    mols = list(AllChem.SDMolSupplier(str(chlorobutanol / "export/conformers.sdf")))
    assert {AllChem.MolToSmiles(mol) for mol in mols} == {AllChem.CanonSmiles("C[C@H](O)[C@@H](C)Cl")}
    assert [mol.GetDoubleProp("delta_f") for mol in mols] == pytest.approx(
        [x["delta_f"] for x in summary["conformers"]], 1e-4
    )
    assert summary["trusted"] and "dmso" in summary["molecule"]["medium"] and len(mols) == 9


def test_resuming_needs_neither_the_file_nor_a_new_force_field(chlorobutanol, monkeypatch):
    monkeypatch.setattr("torchsamp.molecules.molecule.parametrised", None)
    steps = torchsamp.load(chlorobutanol).summary["steps"] + 1000
    assert command("resume", chlorobutanol, "--steps", steps) == command("export", chlorobutanol) == 0
    assert torchsamp.load(chlorobutanol).summary["steps"] == steps


def test_a_pose_finds_its_conformer_in_any_order_and_without_hydrogens(chlorobutanol, tmp_path):
    result = torchsamp.load(chlorobutanol)
    mols = list(AllChem.SDMolSupplier(str(chlorobutanol / "export/conformers.sdf"), removeHs=False))
    turned = [AllChem.RenumberAtoms(mol, list(range(mol.GetNumAtoms()))[::-1]) for mol in mols]
    for path in (write_poses(tmp_path / "turned.sdf", turned), chlorobutanol / "export/conformers.pdb"):
        found = [(each.conformer, each.delta_f.mean) for each in result.strain(path)]
        assert found == [(number, row["delta_f"]) for number, row in enumerate(result.summary["conformers"], 1)]
    rotamers = [round(AllChem.GetDihedralDeg(mol.GetConformer(), 0, 1, 3, 4) / 120 - 0.5) % 3 for mol in mols]
    bare = result.strain(write_poses(tmp_path / "bare.sdf", map(AllChem.RemoveHs, mols)))
    assert [each.conformer for each in bare] == [1 + rotamers.index(rotamer) for rotamer in rotamers]


@pytest.mark.parametrize(
    ("smiles", "message"), [("C[C@H](O)[C@H](C)Cl", "another isomer at MOL1:C"), ("CCCO", "other atoms")]
)
def test_a_pose_of_another_molecule_is_refused(smiles, message, chlorobutanol, tmp_path, capsys):
    AllChem.EmbedMolecule(mol := AllChem.AddHs(AllChem.MolFromSmiles(smiles)), randomSeed=1)
    assert command("analyze", chlorobutanol, "--pose", write_poses(tmp_path / "pose.sdf", [mol])) == 1
    assert message in capsys.readouterr().err


def test_a_users_export_is_kept_and_the_run_still_reported(tmp_path, capsys):
    (tmp_path / "export").mkdir()
    (tmp_path / "export/conformers.sdf").write_text("mine")
    assert command("run", "--smiles", "C", *BRIEF, "--out", tmp_path) == 0
    assert (tmp_path / "export/conformers.sdf").read_text() == "mine" and "not exported" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--smiles CCO --system alanine-dipeptide", "Give one of them"),
        ("--solvent water", "is for a molecule"),
        ("--smiles CCO --record 2", "--record chooses"),
        ("--smiles CCO --barrier 2", "no --barrier"),
        ("--system missing.smi", "cannot read missing.smi"),
    ],
)
def test_flags_that_do_not_go_together(flags, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("run", *flags.split()) == 1 and message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_a_list_is_answered_as_far_as_it_can_be_and_resumes(tmp_path):
    (tmp_path / "list.smi").write_text("C ../up\nC1CC( broken\nO =1+1\nClCCCl twin\nN twin\n")
    words, out = [sys.executable, "-m", "torchsamp"], tmp_path / "out"
    job = subprocess.Popen(
        [*words, "run", "--system", tmp_path / "list.smi", *BRIEF, "--out", out], stderr=subprocess.PIPE
    )
    while job.poll() is None and not (out / "0004_twin/checkpoint.pt").exists():
        time.sleep(0.05)
    job.send_signal(signal.SIGTERM)
    assert b"torchsamp resume" in job.communicate()[1] and job.returncode == 143
    assert [row["verdict"] for row in table(out)] == ["trusted", "failed", "trusted", "waiting", "waiting"]
    first = (out / "0001__up/checkpoint.pt").stat().st_mtime_ns
    assert command("run", "--system", tmp_path / "list.smi", *BRIEF, "--out", out) == 1
    assert command("run", out / "0004_twin/settings.toml", "--out", tmp_path / "alone") == 0
    (tmp_path / "list.smi").unlink()
    assert subprocess.run([*words, "resume", out], capture_output=True).returncode == 1
    rows = table(out)
    assert [row["conformers"] for row in rows] == ["1", "", "1", "2", "1"] and "cannot read" in rows[1]["error"]
    assert rows[2]["name"] == "'=1+1" and first == (out / "0001__up/checkpoint.pt").stat().st_mtime_ns
    assert (
        len(
            {torchsamp.load(x).summary["conformers"][0]["probability"] for x in (out / "0004_twin", tmp_path / "alone")}
        )
        == 1
    )
    assert {path.name for path in tmp_path.iterdir()} == {"out", "alone"}
    cards = EventAccumulator(str(out), size_guidance={"images": 0}).Reload().Images(lists.LIST)
    assert [card.step for card in cards][-3:] == [3, 4, 5] and len({x.encoded_image_string for x in cards}) == 6


@pytest.mark.long
def test_ranks_share_a_list_and_overwriting_it_spares_a_users_files(tmp_path):
    (tmp_path / "list.smi").write_text("C\nO\nN\n")
    flags = ["run", "--system", tmp_path / "list.smi", *BRIEF, "--out", tmp_path / "out", "--overwrite"]
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--nproc-per-node",
        "2",
        "-m",
        "torchsamp",
    ]
    done = subprocess.run([*launcher, *flags], capture_output=True, text=True, env=os.environ, timeout=300)
    assert done.returncode == 0 and "rank 0: 2 trusted" in done.stdout and "rank 1: 1 trusted" in done.stdout
    (mine := Path(tmp_path / "out/0003/notes.txt")).write_text("mine")
    (tmp_path / "list.smi").write_text("O water\nC\n")
    assert subprocess.run([sys.executable, "-m", "torchsamp", *flags], capture_output=True).returncode == 0
    assert [row["folder"] for row in table(tmp_path / "out")] == ["0001_water", "0002"] and mine.exists()
    assert not (tmp_path / "out/0001").exists() and not (tmp_path / "out/0003/summary.json").exists()
