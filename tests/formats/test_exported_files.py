import math
import sys

import ase.io
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from torchsamp.errors import InputError, SamplingWarning
from torchsamp.formats import export
from torchsamp.formats.positions import fit_positions, read_positions
from torchsamp.formats.tables import read_profile
from torchsamp.records.profile import Profile
from torchsamp.records.samples import Samples
from torchsamp.report.arviz import to_arviz

NAN = math.nan
GRID_WRITERS = [export.write_plumed_grid, export.write_colvars_pmf]


def make_samples(shape=(2,), frames=3, replicas=4, tilt=0.0):
    """Standard normal samples, whose weights move the mean of the CV to ``tilt``."""
    generator = torch.Generator().manual_seed(0)
    positions = torch.randn(frames, replicas, *shape, generator=generator, dtype=torch.float64)
    cv = positions.flatten(2)[..., 0]
    return Samples(10 * torch.arange(1, frames + 1), positions, cv, cv**2 / 2, tilt * cv + 1000)


@pytest.mark.parametrize("write", GRID_WRITERS)
def test_a_grid_is_trimmed_and_its_gaps_are_bridged_aloud(tmp_path, write):
    with pytest.warns(SamplingWarning, match="1 points"):
        write(tmp_path / "f.pmf", Profile(np.arange(6) / 10, np.array([NAN, 1, NAN, 3, 7, NAN])))
    profile = read_profile(tmp_path / "f.pmf")
    assert_allclose(profile.z, [0.1, 0.2, 0.3, 0.4])
    assert_allclose(profile.free_energy, [1, 2, 3, 7])
    assert profile.period is None
    with pytest.raises(InputError, match="fewer than two"):
        write(tmp_path / "f.pmf", Profile(np.arange(2.0), np.array([NAN, 1])))


@pytest.mark.parametrize("write", GRID_WRITERS)
def test_uneven_points_become_even(tmp_path, write):
    z = np.array([0, 0.5, 1, 3])
    write(tmp_path / "f.pmf", Profile(z, 2 * z))
    assert_allclose(read_profile(tmp_path / "f.pmf").free_energy, np.arange(7))


@pytest.mark.parametrize("write", GRID_WRITERS)
@pytest.mark.parametrize("period", [2 * math.pi, 360.0])
def test_a_periodic_grid_keeps_its_period_and_phase(tmp_path, write, period):
    z = period * ((np.arange(100) + 0.5) / 100 - 0.5)
    write(tmp_path / "f.pmf", Profile(z, np.sin(2 * np.pi * z / period), period=period))
    profile = read_profile(tmp_path / "f.pmf")
    assert profile.period == pytest.approx(period) and len(profile.z) == 100
    assert_allclose(profile.free_energy, np.sin(2 * np.pi * profile.z / period), atol=1e-3)


def test_headers_follow_each_tool(tmp_path):
    path, profile = tmp_path / "f", Profile(np.array([1.0, 1.5, 2]), np.array([0.0, 1, 2]))
    export.write_colvars_pmf(path, profile)
    assert path.read_text().startswith("# 1\n# 0.75 0.5 3 0\n\n 1.0 0.0\n")
    export.write_plumed_grid(path, profile)
    assert "min_cv 1.0\n#! SET max_cv 2.0\n#! SET nbins_cv 3\n" in path.read_text()
    assert_allclose(np.loadtxt(path)[:, 2], 2)
    export.write_plumed_grid(path, Profile(np.array([-2, 0, 2]) * np.pi / 3, np.ones(3), period=2 * np.pi))
    assert "min_cv -pi\n#! SET max_cv pi\n" in path.read_text()
    assert_allclose(np.loadtxt(path)[:, 0], np.array([-3, -1, 1]) * np.pi / 3)


def test_colvar(tmp_path):
    export.write_colvar(tmp_path / "COLVAR", torch.tensor([10, 20]), np.array([0.5, 1.5]), [0.0, -1.0])
    assert (tmp_path / "COLVAR").read_text() == "#! FIELDS time cv log_weight\n 10 0.5 0.0\n 20 1.5 -1.0\n"
    with pytest.raises(InputError, match="one length"):
        export.write_colvar(tmp_path / "COLVAR", [1], [1, 2], [1])


def test_npz_holds_every_field_and_restarts_from_the_last_frame(tmp_path):
    samples, path = make_samples((5, 2), tilt=1), tmp_path / "samples.npz"
    export.write_npz(path, samples)
    with np.load(path) as saved:
        for name, field in samples._asdict().items():
            assert_array_equal(saved[name], field.numpy())
        assert_allclose(saved["weights"], (samples.cv.exp() / samples.cv.exp().sum()).numpy())
    assert torch.equal(fit_positions(read_positions(path), (5, 2), None), samples.positions[-1])


@pytest.mark.parametrize(("shape", "box"), [((5, 2), 4.0), ((5, 3), 4.0), ((1,), None), ((2,), None), ((7,), None)])
def test_ase_reads_extended_xyz(tmp_path, shape, box):
    samples, path = make_samples(shape, tilt=1), tmp_path / "samples.extxyz"
    export.write_extxyz(path, samples, box=box)
    structures = ase.io.read(path, ":")
    atoms = structures[6]
    assert (len(structures), atoms.info["step"], atoms.info["replica"]) == (12, 20, 2)
    assert atoms.info["cv"] == samples.cv[1, 2].item()
    assert atoms.get_potential_energy() == samples.potential[1, 2].item()
    assert_array_equal(atoms.positions[atoms.positions != 0], samples.positions[1, 2].flatten().numpy())
    assert sum(structure.info["weight"] for structure in structures) == pytest.approx(1)
    assert (atoms.pbc.sum(), atoms.cell[0, 0]) == ((shape[-1], box) if box else (0, 0))
    assert torch.equal(fit_positions(read_positions(path), shape, 4), samples.positions[-1])


def test_arviz_gets_replicas_as_chains(recwarn):
    samples = make_samples((5, 2))
    posterior = to_arviz(samples).posterior
    assert posterior["cv"].dims == ("chain", "draw") and not posterior.attrs["resampled"]
    assert_array_equal(posterior["positions"], samples.positions.transpose(0, 1).numpy())
    assert not [warning for warning in recwarn if warning.category is UserWarning]


def test_arviz_gets_weighted_samples_resampled():
    samples = make_samples(frames=4000, tilt=1)
    data = to_arviz(samples, seed=1)
    import arviz

    error = float(arviz.mcse(data, var_names=["cv"])["cv"])
    assert abs(float(data.posterior["cv"].mean()) - 1) < 4 * error < 0.15
    assert data.posterior.attrs["resampled"] and "log_weight" not in data.sample_stats
    frames = data.sample_stats["step"].values[2] // 10 - 1
    assert (np.diff(frames) >= 0).all()
    assert_array_equal(data.posterior["potential"][2], samples.potential.numpy()[frames, 2])
    assert_array_equal(to_arviz(samples, seed=1).posterior["cv"], data.posterior["cv"])


def test_too_few_effective_frames_are_reported():
    with pytest.warns(SamplingWarning, match="effective frames"):
        to_arviz(make_samples(tilt=1))


def test_a_missing_arviz_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(InputError, match=r"torchsamp\[arviz\]"):
        to_arviz(make_samples())
