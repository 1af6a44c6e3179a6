import numpy as np
import pytest
import torch
from models import BETA, Curved, Tilted, assert_means, averages, curved_profile, sample_tilted, scattered

from torchsamp.kernels import Estimator, Stream, Target, observe
from torchsamp.learning.grid import Grid
from torchsamp.learning.surface import FreeEnergySurface


def observations(potential, z):
    """Of a one-dimensional system, whose mean force is V′ exactly."""
    position = torch.as_tensor(z, dtype=torch.float64)[:, None]
    target = Target(lambda q: potential(q[:, 0]), lambda q: q[:, 0], position)
    return observe(target, target.evaluate(position), 1.0, Stream.from_seed(0, len(z)).draw(position)[0])


@pytest.mark.parametrize("sampler", ["mala", "rmghmc"])
def test_the_estimates_converge_to_quadrature(sampler):
    runs = [sample_tilted(sampler=sampler, cv_range=(-1.6, 1.6), bins=64, bias=1, seed=n).profile for n in range(8)]
    truth = curved_profile(runs[0].z)
    slope = (curved_profile(truth.z + 1e-4).free_energy - curved_profile(truth.z - 1e-4).free_energy) / 2e-4
    slope += np.interp(truth.z, truth.z, np.gradient(truth.free_energy, truth.z, edge_order=2) - slope)[20:44].mean()
    for name, exact in (
        ("free_energy", truth.free_energy),
        ("sigma2", truth.sigma2),
        ("drift", truth.drift),
        ("mean_force", slope),
    ):
        values = np.array([getattr(run, name) for run in runs])[:, 1:-1]
        error = values.std(0, ddof=1) / len(runs) ** 0.5
        binning = 0.004 * np.abs(exact).max()
        assert (abs(values.mean(0) - exact[1:-1]) < 5 * error + binning).all(), name
        assert np.median(error) < 0.005 * np.abs(exact).max()
    spread = np.array([run.free_energy for run in runs]).std(0, ddof=1)
    assert 0.5 < np.median(spread) / np.median([run.free_energy_stderr for run in runs]) < 2


def test_one_random_probe_gives_the_laplacian_on_average():
    position = scattered(1, 9).expand(40_000, 9)
    target = Target(lambda q: q.square().sum(1), lambda q: (q * q.roll(1, 1)).sin().sum(1) + q.pow(3).sum(1), position)
    noise, _ = Stream.from_seed(0, len(position)).draw(position)
    drift = observe(target, target.evaluate(position), 2.0, noise).drift
    hessian = torch.autograd.functional.hessian(lambda q: target.cv(q[None])[0], position[0])
    exact = hessian.trace() / 2 - 2 * position[0] @ target.evaluate(position[:1]).cv_gradient[0]
    assert 0 < abs(drift.mean() - exact) < 4 * drift.std() / 200


def test_a_steep_force_on_a_coarse_grid_gives_a_second_order_free_energy():
    def error(bins):
        estimator = Estimator((0, 1), bins=bins, min_count=1)
        estimator.add(observations(lambda z: 30 * z**3, np.linspace(0, 1, 20_000) ** 1.5))
        profile = estimator.profile()
        return np.ptp(profile.free_energy - 30 * profile.z**3)

    assert error(10) / error(20) > 3.4 and error(20) < 0.06  # half a bin's shift would give 2.2


def test_the_last_edge_belongs_to_the_last_bin_and_the_rest_is_reported_as_outside():
    estimator = Estimator((0, 1), bins=4, min_count=1)
    estimator.add(observations(lambda z: z, [0.0, 1.0, 1.0001, -1e30, float("nan")]))
    assert estimator.profile().count.tolist() == [1, 0, 0, 1]
    assert estimator.share_outside() == 0.5
    summary = sample_tilted(cv_range=(-1, 2)).summary
    below = 1 - averages(Tilted(), Curved(), BETA, middle=-1)["upper_state"]
    assert summary["outside_range"] == pytest.approx(below, abs=4 * (0.25 / 30_000) ** 0.5)
    assert "outside the bins" in str(summary["warnings"])


def test_a_bin_is_unknown_until_it_has_enough_samples():
    estimator = Estimator((0, 1), bins=4, min_count=3)
    estimator.add(observations(lambda z: 2 * z, [0.1] * 3 + [0.4] * 3 + [0.6] * 2))
    np.testing.assert_allclose(estimator.profile().free_energy, [0, 0.5, np.nan, np.nan])


def test_the_grid_grows_without_losing_what_the_bins_hold():
    estimator = Estimator((0, 1), bins=40, min_count=1)
    estimator.add(observations(lambda z: z * z, np.linspace(0.001, 0.999, 4000)))
    estimator.cover(-2.0, 1.5)
    profile = estimator.profile()
    assert profile.z[0] < -2 and profile.z[-1] > 1.5 and profile.count.sum() == 4000
    known = profile.count > 0
    np.testing.assert_allclose(profile.mean_force[known][1:-1], 2 * profile.z[known][1:-1], atol=1e-9)


def test_a_range_ten_times_too_wide_changes_neither_the_averages_nor_kappa():
    options = {"preset": "paper", "alpha": 0.5, "step_size": 0.15}
    snug, wide = (sample_tilted(cv_range=(-2.5 * n, 2.5 * n), bins=100 * n, **options) for n in (1, 10))
    assert_means(wide.summary, averages(Tilted(), Curved(), BETA), largest_error=0.01)
    assert np.isnan(wide.profile.free_energy[abs(wide.profile.z) > 4]).all()
    assert wide.summary["tuning"]["kappa"] == pytest.approx(snug.summary["tuning"]["kappa"], rel=0.03)


def test_the_surface_finds_the_wells_and_spares_the_walls():
    fes = FreeEnergySurface(curved_profile(np.linspace(-2.5, 2.5, 201)), BETA)
    wells = fes.places[:, 0]
    assert wells == pytest.approx([-1.1, 1.0], abs=0.2)
    assert np.ptp(fes.barriers[fes.z < wells[0]]) == 0 and fes.barriers.max() > 2


def test_a_lone_bin_with_a_noisy_slope_makes_no_deep_well_among_several_cvs():
    grid = Grid((-2.0, -2.0), (0.1, 0.1), (40, 40), (False, False))
    slope, known = 10 * grid.centres, np.linalg.norm(grid.centres, axis=1) < 0.8
    lone = np.ravel_multi_index((20, 38), grid.shape)
    slope[lone], known[lone] = (0, -50), True  # over the whole way from the rim, that would be a fall of 23
    values = grid.integrate(slope, 0 * slope, 1.0 * known, known)
    bowl = known & (np.arange(grid.size) != lone)
    assert np.ptp((values - 5 * (grid.centres**2).sum(1))[bowl]) < 1e-4 and values[lone] > values[bowl].min() - 2
