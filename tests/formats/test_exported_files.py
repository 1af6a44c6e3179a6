import sys
import tracemalloc

import ase.io
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from torchsamp.errors import InputError, SamplingWarning
from torchsamp.formats.exports import samples as export
from torchsamp.formats.structures.positions import fit_positions, read_configurations, read_positions
from torchsamp.records.samples import Samples
from torchsamp.report.arviz import to_arviz


def make_samples(shape=(2,), frames=3, replicas=4, tilt=0.0):
    """Standard normal samples, whose weights move the mean of the CV to ``tilt``."""
    generator = torch.Generator().manual_seed(0)
    positions = torch.randn(frames, replicas, *shape, generator=generator, dtype=torch.float64)
    cv = positions.flatten(2)[..., 0]
    return Samples(10 * torch.arange(1, frames + 1), positions, cv, cv**2 / 2, tilt * cv + 1000)


def in_parts(samples):
    return export.Frames(lambda: (Samples(*(field[part] for field in samples)) for part in (slice(1), slice(1, None))))


def test_npz_holds_every_field_and_restarts_from_the_last_frame(tmp_path):
    samples, path = make_samples((5, 2), tilt=1), tmp_path / "samples.npz"
    export.write_npz(path, in_parts(samples))
    with np.load(path) as saved:
        for name, field in samples._asdict().items():
            assert_array_equal(saved[name], field.numpy())
        assert_allclose(saved["weights"], (samples.cv.exp() / samples.cv.exp().sum()).numpy())
    assert torch.equal(fit_positions(read_positions(path), (5, 2), None), samples.positions[-1])


@pytest.mark.parametrize(
    ("shape", "box"), [((5, 2), 4.0), ((5, 3), [4.0, 5.0, 6.0]), ((1,), None), ((2,), None), ((7,), None)]
)
def test_ase_reads_extended_xyz(tmp_path, shape, box):
    samples, path = make_samples(shape, tilt=1), tmp_path / "samples.extxyz"
    export.write_extxyz(path, in_parts(samples), box=box)
    structures = ase.io.read(path, ":")
    atoms = structures[6]
    assert (len(structures), atoms.info["step"], atoms.info["replica"]) == (12, 20, 2)
    assert atoms.info["cv"] == samples.cv[1, 2].item()
    assert atoms.get_potential_energy() == samples.potential[1, 2].item()
    assert_array_equal(atoms.positions[atoms.positions != 0], samples.positions[1, 2].flatten().numpy())
    assert sum(structure.info["weight"] for structure in structures) == pytest.approx(1)
    assert atoms.pbc.sum() == shape[-1] * bool(box) and (atoms.cell.lengths() == (box or 0)).all()
    assert torch.equal(fit_positions(read_positions(path), shape, 4), samples.positions[-1])


WATER = "".join(
    f"HETATM{number:5d}  {name:3} HOH A   1    {number:8.3f}{0:8.3f}{0:8.3f}  1.00  0.00           {name[0]}\n"
    for number, name in enumerate(["O", "H1", "H2"], start=1)
)


def test_mdtraj_and_ase_load_a_molecule_in_their_own_units(tmp_path, monkeypatch):
    mdtraj = pytest.importorskip("mdtraj")
    monkeypatch.setattr(export, "_AT_ONCE", 27)  # three of the four replicas
    samples = make_samples((3, 3))
    samples = samples._replace(cv=torch.stack([samples.cv, -samples.cv], -1))
    nanometres = samples.positions.flatten(0, 1).numpy()
    export.write_dcd(tmp_path / "a.dcd", in_parts(samples), WATER)
    loaded = mdtraj.load(tmp_path / "a.dcd", top=tmp_path / "a.pdb")
    assert_allclose(loaded.xyz, nanometres, atol=1e-6)
    units = {"energy": "kJ/mol", "length": "nm"}
    export.write_extxyz(tmp_path / "a.xyz", in_parts(samples), box=None, units=units, topology=WATER)
    last = ase.io.read(tmp_path / "a.xyz")
    assert (last.get_chemical_symbols(), last.info["replica"], last.info["energy_unit"]) == (list("OHH"), 3, "kJ/mol")
    assert_allclose(last.positions, 10 * nanometres[-1])
    assert_array_equal(last.info["cv"], samples.cv[-1, -1].numpy())
    assert_allclose(read_configurations(tmp_path / "a.xyz", (3, 3), "nm"), nanometres)


def test_memory_does_not_grow_with_the_samples(tmp_path):
    def peak(parts):
        frames = export.Frames(lambda: [part] * parts)
        tracemalloc.start()
        export.write_npz(tmp_path / "a.npz", frames)
        export.write_extxyz(tmp_path / "a.xyz", frames, box=None)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    part = make_samples((100, 3), frames=1, replicas=16)
    assert peak(30) < 1.5 * peak(3) < 30 * part.positions.nbytes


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
