"""Whole runs of the molecule against an independent sampler, and F against OpenMM. Each takes minutes."""

import numpy as np
import pytest
from models import ROOT, assert_means

import torchsamp
from torchsamp.cli import main

pytestmark = pytest.mark.slow
pytest.importorskip("openmm")
KT = 2.4943
TRUTHS = {"axial": (0.02485, 0.0003), "cos_psi": (-0.127, 0.005), "potential": (-14.64, 0.04)}
OBSERVABLES = """
from torchsamp.cvs import Dihedrals
phi, psi = Dihedrals([(4, 6, 8, 14)]), Dihedrals([(6, 8, 14, 16)])
def axial(x): return ((phi(x) > 0) & (phi(x) < 2.2)).to(x.dtype)
def cos_psi(x): return psi(x).cos()
"""


def command(folder, *words):
    (folder / "mine.py").write_text(OBSERVABLES)
    observables = [f"--observable={name}={folder}/mine.py:{name}" for name in ("axial", "cos_psi")]
    main([*words, "--system", "alanine-dipeptide", "--temperature", "300", *observables, "--out", str(folder / "run")])


def assert_free_energy_of_phi(profile):
    z, truth = np.loadtxt(ROOT / "tests/fixtures/alanine_dipeptide_phi.csv", delimiter=",", skiprows=1).T
    density = np.nansum(np.exp(-profile.free_energy / KT).reshape(len(profile.axes[0]), -1), 1)
    seen = density > 0
    error = (np.interp(z, profile.axes[0][seen], -KT * np.log(density[seen]), period=2 * np.pi) - truth)[truth < 40]
    print(f"F is off by {abs(error - error.mean()).max():.2f} kJ/mol at most")
    assert abs(error - error.mean()).max() < 0.5


@pytest.mark.parametrize("cvs", ["phi", "phi psi"])
def test_the_default_run_is_right(cvs, tmp_path):
    command(tmp_path, "run", *(f"--cv={name}" for name in cvs.split()))
    result = torchsamp.load(tmp_path / "run")
    assert result.summary["warnings"] == [] and result.summary["path"] == "fused"
    assert_means(result.summary, TRUTHS)
    assert_free_energy_of_phi(result.profile)


@pytest.mark.parametrize("cv", ["psi", "distances:1-18", "angles:6-8-14"])
def test_a_cv_other_than_phi_is_found_to_miss_something(cv, tmp_path):
    flags = "--system alanine-dipeptide --steps 20000 --tempering off".split()
    main(["run", *flags, "--cv", cv, "--out", str(tmp_path)])
    assert f"torchsamp discover --cv {cv}" in str(torchsamp.load(tmp_path).summary["warnings"])


@pytest.mark.parametrize("given", [[], ["--cv=psi"]], ids=str)
def test_discover_finds_the_axial_state(given, tmp_path):
    command(tmp_path, "discover", *given)
    summary = torchsamp.load(tmp_path / "run/final").summary
    assert_means(summary, TRUTHS)
    assert summary["observables"]["axial"]["stderr"] < 0.002 and summary["cross_check"] == "agreed"
