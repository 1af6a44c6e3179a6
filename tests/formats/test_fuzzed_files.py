"""Whatever a file holds, a reader gives a sound result or an InputError that names the file."""

import io
import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsamp.errors import InputError
from torchsamp.formats.runs.config import read_config, write_config
from torchsamp.formats.structures.positions import read_positions
from torchsamp.formats.tables.profiles import read_profile

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)

TOKENS = [
    b"",
    *b"\n \t , ; \" ' # = [ ] \\ : \0 \xff - 0 -1 2 1,234 1e308 -1e308 1e999 nan pi/0 z".split(b" "),
]


def saved(save):
    buffer = io.BytesIO()
    save(buffer)
    return buffer.getvalue()


FILES = {
    "a.csv": b"z,free_energy,count,period,format_version\n0,1.5,3,4,1\n1,nan,0,4,1\n2,0.5,9,4,1\n",
    "force.csv": b"Title\nz;mean_force\n0,5;1\n1,5;2\n2,5;-1\n",
    "a.dat": b"#! FIELDS x f der_x\n#! SET min_x -pi\n#! SET max_x pi\n#! SET nbins_x 2\n"
    b"#! SET periodic_x true\n-3.14 1 0\n0 2 0\n",
    "a.grad": b"# 1\n# 0 1 3 1\n\n0.5 1\n1.5 2\n2.5 3\n",
    "a.xvg": b'# gmx\n@ yaxis label "E (kJ mol)"\n@TYPE xydy\n0 1 2\n1 2 3\n2 1 1\n',
    "bare.dat": b"# title\n0 0 1\n0 1 2\n1 0 3\n1 1 4\n",
    "two.csv": b"z_1,z_2,p,period_1,z_unit_1\n0,0,1,3,rad\n0,1,2,3,rad\n1,0,3,3,rad\n1,1,4,3,rad\n",
    "two.grad": b"# 2\n# 0 1 2 1\n# 0 1 2 0\n0 0 1 2\n0 1 1 2\n1 0 3 2\n1 1 0 1\n",
    "a.pdb": b"MODEL 1\nHETATM    1  C   UNK A   1       1.000   2.000   3.000\nENDMDL\nEND\n",
    "a.gro": b"title\n1\n    1MOL      H    1   1.000   2.000   3.000\n1 1 1\n",
    "ids.xyz": b"2\n\n1 1 0.5 1 2\n2 1 3 4 5\n",
    "a.toml": b'format_version = 1\nsteps = 10\nout = "a"\nrange = [0.5, 1]\n',
    "a.xyz": b"2\nProperties=species:S:1:pos:R:3\nX 0 1 2\nX 3 4 5\n2\n\nX 0 1 2\nX 3 4 5\n",
    "a.npy": saved(lambda file: np.save(file, np.ones((2, 2)))),
    "a.npz": saved(lambda file: np.savez_compressed(file, positions=np.ones(2))),
    "a.pt": saved(lambda file: torch.save(torch.ones(2), file)),
}


@st.composite
def damaged(draw, content):
    pieces = re.findall(rb"[\w.]+|.", content, re.DOTALL)
    for _ in range(draw(st.integers(0, 4))):
        pieces[draw(st.integers(0, len(pieces) - 1))] = draw(st.sampled_from(TOKENS) | st.binary(max_size=4))
    return b"".join(pieces)[: draw(st.none() | st.integers(0, len(content)))]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@pytest.mark.parametrize("name", FILES)
@seeded
@given(data=st.data())
def test_a_damaged_file_is_read_soundly_or_refused(folder, name, data):
    path = folder / name
    path.write_bytes(data.draw(damaged(FILES[name])))
    try:
        if path.suffix == ".toml":
            assert set(read_config(path, ["steps", "out", "range"])) <= {"steps", "out", "range"}
        elif path.suffix in (".xyz", ".pdb", ".gro", ".npy", ".npz", ".pt"):
            assert read_positions(path).isfinite().all()
        else:
            profile = read_profile(path)
            assert all((np.diff(z) > 0).all() for z in profile.axes)
            assert np.isfinite(profile.free_energy).sum() >= 2 and not np.isinf(profile.free_energy).any()
            assert all(
                period is None or period > np.ptp(z) for z, period in zip(profile.axes, profile.periods, strict=True)
            )
    except InputError as error:
        assert name in str(error)


SCALARS = st.text(st.characters()) | st.booleans() | st.integers() | st.floats()


@seeded
@given(st.dictionaries(st.sampled_from(["a", "b-c", "D"]), SCALARS | st.lists(SCALARS, max_size=3)))
def test_any_settings_read_back_exactly(folder, values):
    write_config(folder / "round.toml", values)
    assert repr(read_config(folder / "round.toml", values)) == repr(values)
