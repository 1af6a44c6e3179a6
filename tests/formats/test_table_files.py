import csv
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchsamp.errors import InputError
from torchsamp.formats.tables import profiles as tables
from torchsamp.formats.tables.profiles import read_profile, write_profile
from torchsamp.records.profile import COLUMNS, Profile

NAN = math.nan
CLEAN = "z,free_energy,count\n-0.5,1234.5,2000\n0.25,nan,0\n1.5,-0.125,7\n"
PLUMED = """#! FIELDS t.phi file.free der_t.phi
#! SET min_t.phi -pi
#! SET max_t.phi pi
#! SET nbins_t.phi  4
#! SET periodic_t.phi true
 -3.1416  2.0  0.5
 -1.5708  inf  nan
  0.0000 -1.0  0.0
  1.5708  3.0  1.5
"""
COLVARS = "# 1\n#  1.0 0.5 3 0\n\n 1.25 2.0\n 1.75 4.0\n 2.25 6.0\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_profile(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("period", [None, 2 * math.pi])
def test_our_csv_reads_back_exactly_and_opens_without_options(tmp_path, period):
    rng = np.random.default_rng(0)
    columns = {name: rng.random(5) for name in COLUMNS} | {"z": np.arange(5) / 3, "count": np.arange(5)}
    columns["free_energy"][1] = NAN
    path = tmp_path / "profile.csv"
    write_profile(path, Profile(**columns, period=period))
    profile, plain = read_profile(path), np.genfromtxt(path, delimiter=",", names=True)
    assert profile.period == period
    assert tuple(csv.DictReader(path.read_text().splitlines()).fieldnames[:8]) == COLUMNS
    for name in COLUMNS:
        assert_array_equal(getattr(profile, name), columns[name])
        assert_array_equal(plain[name], columns[name])


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("Énergie à 300 K\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "upper case": CLEAN.upper(),
    "title": "F along z\n2024-01-02,,\n\n" + CLEAN,
    "comment": CLEAN.replace("count\n", "count\n# z in nm, F in kT\n"),
    "units": CLEAN.replace("count\n", "count\nnm,kJ/mol,-\n"),
    "blank rows": CLEAN.replace("\n", ",\n\n,,,\n"),
    "descending": "z,free_energy,count\n1.5,-0.125,7\n0.25,,\n-0.5,1234.5,2000",
    "thousands": 'z,free_energy,count\n−0.5,"1,234.5","2,000"\n0.25,#N/A,0\n1.5,-0.125,7\n',
    "thousands dots": "z;free_energy;count\n-0,5;1.234,5;2.000\n0,25;;0\n1,5;-0,125;7\n",
    "labels": ",Count,Z (nm),Free energy [kT]\n0,2000,-0.5,1234.5\n1,0,0.25,inf\n2,7,1.5,-1.25D-1\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it_reads_like_a_clean_one(read, form):
    profile = read(SAVED[form])
    assert_array_equal(profile.z, [-0.5, 0.25, 1.5])
    assert_array_equal(profile.free_energy, [1234.5, NAN, -0.125])
    assert_array_equal(profile.count, [2000, 0, 7])
    assert np.isnan(profile.sigma2).all()


def test_the_energy_unit_scales_energies_alone(read):
    profile = read(",".join(COLUMNS) + "\n0,1,1,1,1,1,1,1\n1,1,1,1,1,1,1,1\n", energy_unit=4)
    assert [getattr(profile, name)[1] for name in COLUMNS] == [1, 4, 4, 1, 4, 1, 4, 1]
    for unit in (0, -1, NAN, math.inf, 1e308):
        with pytest.raises(InputError, match="energy unit"):
            read(CLEAN, energy_unit=unit)


def test_a_mean_force_is_integrated_to_second_order_on_uneven_points(read):
    def error(points):
        z = np.linspace(0, 1.5, points) ** 2
        profile = read("z,mean_force\n" + "".join(f"{x},{math.sin(x)}\n" for x in z))
        return np.abs(profile.free_energy - (1 - np.cos(z))).max()

    assert error(21) / error(41) == pytest.approx(4, rel=0.05)


def test_a_periodic_plumed_grid(read):
    profile = read(PLUMED, "anything.txt")
    assert profile.period == 2 * math.pi
    assert_array_equal(profile.free_energy, [2, NAN, -1, 3])
    assert_array_equal(profile.mean_force, [0.5, NAN, 0, 1.5])
    assert len(read(PLUMED + "3.1416 2.0 0.5\n").z) == 4


@pytest.mark.parametrize("bins", ["3", "4"])
def test_plumed_bins_may_count_points_or_intervals(read, bins):
    profile = read(PLUMED.replace("true", "false").replace("  4\n", f" {bins}\n"))
    assert profile.period is None and len(profile.z) == 4


def test_the_name_tells_a_colvars_free_energy_from_its_gradient(read):
    assert_array_equal(read(COLVARS, "run.pmf").free_energy, [2, 4, 6])
    gradient = read(COLVARS, "run.czar.GRAD")
    assert_array_equal(gradient.mean_force, [2, 4, 6])
    assert_allclose(gradient.free_energy, [0, 1.5, 4])
    assert_array_equal(read("#   xi   A(xi)\n 1 3\n 2 5\n\n", "old.pmf").free_energy, [3, 5])


def test_a_periodic_gradient_loses_its_mean(read):
    z = (np.arange(100) + 0.5) / 100
    rows = "".join(f"{x} {5 + 2 * math.pi * math.sin(2 * math.pi * x)}\n" for x in z)
    profile = read("# 1\n# 0 0.01 100 1\n" + rows, "run.grad")
    assert profile.period == 1
    assert_allclose(profile.free_energy, 1 - np.cos(2 * np.pi * z), atol=2e-3)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "empty"),
        ("a.csv", b"PK\3\4\0\0", "binary"),
        ("a.csv", CLEAN.encode("utf-16")[:-1], "damaged"),
        ("a.csv", "0,1,3\n1,2,3\n", "line 1: .*header"),
        ("a.csv", "z,sigma2\n0,1\n1,2\n", "line 1: .*neither free_energy"),
        ("a.csv", "z,F,free_energy\n0,1,1\n1,2,2\n", "line 1: two columns"),
        ("a.csv", "z,F\n0,1\n", "two rows"),
        ("a.csv", "z,F\n0,1\n1,nan\n", "fewer than two"),
        ("a.csv", "z,F\n0,1\n\n1,1_0\n", "line 4: '1_0' is not a number"),
        ("a.csv", "z,F\n#DIV/0!,1\n1,2\n2,3\n", "line 2: '#DIV/0!'"),
        ("a.csv", "z,F\n0,5,1,5\n", "line 2: .*decimal comma"),
        ("a.csv", "z\tF\n0\t1,234\n1\t2\n", "line 2: .*decimals or thousands"),
        ("a.csv", "z;F\n0,5;1.234\n1;2\n", "line 2: .*decimal mark"),
        ("a.csv", "z,F\n0,1\n1,2\n0,3\n", "line 4: .*line 2"),
        ("a.csv", "z,F\n0,1\nnan,2\n", "line 3: z is nan"),
        ("a.csv", "z,F\n0,1\n1,2\nz,F,count\n2,1,1\n3,1,1\n", "line 4: .*one table"),
        ("a.csv", "z,F,count\n0,1,1.5\n1,2,1\n", "line 2: count"),
        ("a.csv", "z,F,sigma2\n0,1,1\n1,2,-1\n", "line 3: sigma2"),
        ("a.csv", "z,F,period\n0,1,1\n2,2,1\n", "line 3: .*one period"),
        ("a.csv", "z,F,period\n0,1,3\n2,2,4\n", "line 3: .*period"),
        ("a.csv", "z,new,format_version\n0,x,3\n", "line 2: .*Upgrade"),
        ("a.dat", "#! FIELDS a b c d f\n" + "".join(f"#! SET nbins_{z} 2\n" for z in "abcd"), "4-D PLUMED"),
        ("a.dat", "#! FIELDS time cv\n0 1\n1 2\n", "not a grid"),
        ("a.dat", PLUMED.replace("file.free", "metad.bias"), "is a bias"),
        ("a.dat", PLUMED.replace("  4\n", " 9\n"), "line 4: .*declares 9"),
        ("a.dat", PLUMED[:-5], "line 9: .*3 columns"),
        ("a.pmf", "# 4\n" + "# 0 1 2 0\n" * 4, "4-D Colvars"),
        ("a.pmf", COLVARS + COLVARS, "declares 3"),
        ("a.count", COLVARS, "sample counts"),
        ("a.txt", COLVARS, r"\.pmf .*\.grad"),
    ],
)
def test_a_bad_table_is_refused_with_its_line_and_cause(read, name, content, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read(content, name)


def test_limits_and_wrong_paths(read, tmp_path):
    with pytest.raises(InputError, match="lines at most"):
        read("z,F\n" + "0,0\n" * tables.MAX_TABLE_LINES)
    with pytest.raises(InputError, match="characters at most"):
        read("," * (tables.MAX_LINE_LENGTH + 1))
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(tables.MAX_TABLE_BYTES + 1)
    for name, message in [("huge", "above the limit"), ("absent", "cannot read"), (".", "folder")]:
        with pytest.raises(InputError, match=message):
            read_profile(tmp_path / name)
