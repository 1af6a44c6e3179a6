"""What a table holds follows from its header, its name and its values, and is never guessed in silence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchsamp import InputError, SamplingWarning, read_profile

pytestmark = pytest.mark.filterwarnings("error::torchsamp.SamplingWarning")

Z = np.linspace(-1.8, 1.8, 145)
F, SLOPE, ERROR = 3 * (Z**2 - 1) ** 2, 12 * Z * (Z**2 - 1), 0.1 + 0.01 * Z
P = np.exp(-F) / np.trapezoid(np.exp(-F), Z)
XVG = '# gmx wham -if forces.dat -hist\n@    title "{}"\n@    xaxis  label "{}"\n@    yaxis  label "{}"\n@TYPE {}'
XI, ENERGY = r"\xx\f{} (nm)", r"E (kJ mol\S-1\N)"
PLUMED = "#! FIELDS s {}\n#! SET min_s -1.8\n#! SET max_s 1.8\n#! SET nbins_s 144\n#! SET periodic_s false"
COLVARS = "# 1\n# -1.8125 0.025 145 0"


@pytest.fixture
def read(tmp_path):
    def read(name, header, *columns, z=Z, **options):
        delimiter = "," if name.endswith(".csv") else " "
        np.savetxt(tmp_path / name, np.c_[z, *columns], "%.9g", delimiter, header=header, comments="", encoding="utf-8")
        return read_profile(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    ("name", "header", "column"),
    [
        ("a.dat", "", F),
        ("a.csv", "", F),
        ("a.csv", "sep=,\nMy run,\n,", F),
        ("pmf_from_histogram.dat", "# 300 K, potential of mean force, force constant 500", F),
        ("a.dat", "# F along z", F),
        ("a.dat", "# r (nm)   Free energy (kJ/mol)", F),
        ("a.csv", "phi,ΔG", F),
        ("a.csv", "z,-F", -F),
        ("a.csv", "z,-kT ln(P)", F),
        ("a.xvg", XVG.format("Umbrella potential", XI, ENERGY, "xy"), F),
        ("a.dat", PLUMED.format("mine"), F),
        *[("a.csv", f"z,{name}", SLOPE) for name in ("F'", "F′(z)", '"dF/dz"', "dA/dxi", "dF(z)/dz", "gradient")],
        ("a.csv", "z,-dF/dz (kJ/mol/nm)", -SLOPE),
        ("a.dat", "# z F'", SLOPE),
        ("a.dat", "# the gradient of the free energy", SLOPE),
        ("pmf_gradient.txt", "", SLOPE),
    ],
)
def test_a_free_energy_or_its_slope_is_known_for_what_it_is(read, name, header, column):
    assert np.ptp(read(name, header, column).free_energy - F) < 0.01


@pytest.mark.parametrize(
    ("name", "header", "columns"),
    [
        ("a.dat", "", [P]),
        ("pmf.dat", "", [P / P.sum()]),
        ("a.dat", "", [np.round(1e11 * P)]),
        ("histo.dat", "", [7 * P]),
        ("a.dat", "# a histogram of the run", [7 * P]),
        ("a.csv", "z,P(z)", [7 * P]),
        ("a.csv", "z,counts", [np.round(1e11 * P)]),
        ("a.xvg", XVG.format("Density profile", XI, "Density", "xy"), [7 * P]),
        ("a.dat", PLUMED.format("mine dmine_s"), [P, -SLOPE * P]),
        ("a.dat", PLUMED.format("hh"), [7 * P]),
    ],
)
def test_a_probability_becomes_minus_its_logarithm_aloud(read, name, header, columns):
    with pytest.warns(SamplingWarning, match="probability or a histogram"):
        profile = read(name, header, *columns, energy_unit=2.5)
    assert_allclose(profile.free_energy, 2.5 * F, atol=1e-3)
    assert np.isnan(profile.mean_force).all()


@pytest.mark.parametrize(
    ("name", "header", "column"),
    [
        ("pmf_salt_gradient.dat", "", F),
        ("fes_high_density.dat", "", F),
        ("a.dat", "# PMF in a pH gradient", F),
        ("window_gradient.dat", "", SLOPE),
    ],
)
def test_a_word_that_may_describe_the_system_is_questioned(read, name, header, column):
    with pytest.warns(SamplingWarning, match="may or may not be what the values are"):
        assert np.ptp(read(name, header, column).free_energy - F) < 0.01


@pytest.mark.parametrize(("header", "column"), [("", 7 * P), ("z pmf", P)])
def test_values_that_look_like_a_histogram_are_questioned(read, header, column):
    with pytest.warns(SamplingWarning, match="histogram does|probability does"):
        read("a.dat", header, column)


@pytest.mark.parametrize(
    ("name", "header", "columns", "message"),
    [
        ("a.csv", "z,force", [-SLOPE], "sign"),
        ("a.csv", "z,F (kJ/mol/nm)", [-SLOPE], "sign"),
        ("a.csv", "z,F [pN]", [-SLOPE], "sign"),
        ("a.dat", "# average force on the CV", [-SLOPE], "sign"),
        ("mean_force.dat", "", [-SLOPE], "sign"),
        ("run.ti.force", COLVARS, [-SLOPE], r"sign.*\.ti\.pmf"),
        ("run.ti.grad", COLVARS, [-SLOPE], r"sign.*\.ti\.pmf"),
        ("a.csv", "z,bias", [-F], "a bias"),
        ("a.csv", "z,dF", [SLOPE], "neither"),
        ("a.csv", "Abstand,Kraft", [-SLOPE], "Rename"),
        ("a.csv", "time,energy", [F], "in time"),
        ("a.dat", "", [F, SLOPE], "3 columns"),
        ("histogram.dat", "", [F - 1], "negative"),
        ("a.xvg", XVG.format("Pull force", "Time (ps)", "Force (kJ/mol/nm)", "xy"), [F], "in time"),
        ("a.xvg", XVG.format("Mean", XI, "Force (kJ/mol/nm)", "xy"), [F], "sign"),
        ("a.xvg", XVG.format("Umbrella histograms", XI, "count", "xy"), [P, P], "biased windows"),
        ("a.xvg", XVG.format("RDF", "r (nm)", "g(r)", "xy"), [F], "no free energy"),
        ("a.csv", "error,F,phi", [F, Z], "no column is named z"),
        ("a.csv", "index,phi,F", [Z, F], "do not fill"),
    ],
)
def test_what_cannot_be_known_to_give_f_is_refused(read, name, header, columns, message):
    with pytest.raises(InputError, match=message):
        read(name, header, *columns)


@pytest.mark.parametrize(
    ("name", "header", "columns"),
    [
        ("a.out", "#Coor\t\tFree\t+/-\t\tProb\t\t+/-", [F, ERROR, P, P / 9]),
        ("a.csv", "z,P,error,F,error", [P, P / 9, F, ERROR]),
        ("a.csv", "x,PMF (kJ/mol),std", [F, ERROR]),
        ("a.xvg", XVG.format("Average and stddev", XI, ENERGY, "xydy"), [F, ERROR]),
        ("a.dat", PLUMED.format("file.free der_s uncertainty"), [F, SLOPE, ERROR]),
    ],
)
def test_errors_are_kept_in_the_unit_of_f(read, name, header, columns):
    profile = read(name, header, *columns, energy_unit=2)
    assert_allclose([profile.free_energy, profile.free_energy_stderr], [2 * F, 2 * ERROR], atol=1e-6)
    assert profile.unit is None


def test_stated_units_are_kept(read):
    for profile in (read("a.xvg", XVG.format("", XI, ENERGY, "xy"), F), read("a.csv", "r [nm],G (kJ mol-1)", F)):
        assert (profile.unit, profile.z_unit) == ("kJ/mol", "nm")


@pytest.mark.parametrize("header", ["", "phi psi F", "z_1 z_2 free_energy", "#X\t\tY\t\tFree"])
def test_a_map_is_read_in_any_order_of_its_rows(read, header):
    x, y = np.meshgrid([0.0, 1, 2], [5.0, 7], indexing="ij")
    order = [3, 0, 5, 1, 4, 2]
    free_energy = np.where(x + y == 9, 9_999_999, x - y)  # as wham-2d marks an empty bin
    profile = read("a.dat", header, y.flat[order], free_energy.flat[order], z=x.flat[order])
    assert [z.tolist() for z in profile.z] == [[0, 1, 2], [5, 7]]
    assert_array_equal(profile.free_energy, np.where(x + y == 9, np.nan, x - y))


def test_slopes_over_two_cvs_are_integrated_on_uneven_points_and_around_gaps(read):
    x, y = (grid.ravel() for grid in np.meshgrid(np.arange(7.0), np.arange(5.0) ** 1.5, indexing="ij"))
    gap = np.where((x == 5) | ((x == 2) & (y > 0)), np.nan, 0)
    found = read("a.dat", "z_1 z_2 mean_force_1 mean_force_2", y, y + gap, x + 2 * y, z=x).free_energy.ravel()
    assert_allclose(found, x * y + y**2 + gap, atol=1e-6)


def test_an_error_in_the_first_column_is_kept(read):
    assert_allclose(read("a.csv", "error,free_energy,z", F, Z, z=ERROR).free_energy_stderr, ERROR, atol=1e-6)
