import numpy as np
import pytest
from scipy import stats
from scipy.optimize import approx_fprime

from fusion_app.stats.mixtures import _loss, fit_mixture


def sample(positive, negative, size=20_000, seed=0):
    rng = np.random.default_rng(seed)
    side = rng.choice([0, 1, -1], size, p=[1 - positive - negative, positive, negative])
    return np.where(side == 0, rng.normal(size=size), side * rng.gamma(8, 0.6, size))


@pytest.mark.parametrize(("positive", "negative"), [(0.05, 0), (0, 0.05), (0.1, 0.04), (0.35, 0)])
def test_recovers_the_classes_and_their_posterior(positive, negative):
    mixture = fit_mixture(3 + 2 * sample(positive, negative))
    assert sorted(mixture.signs) == [-1] * (negative > 0) + [1] * (positive > 0)
    assert mixture.background_mean == pytest.approx(3, abs=0.08)
    assert mixture.background_sd == pytest.approx(2, abs=0.06)
    grid = np.linspace(-9, 9, 181)
    active = positive * stats.gamma.pdf(grid, 8, scale=0.6)
    active += negative * stats.gamma.pdf(-grid, 8, scale=0.6)
    truth = active / (active + (1 - positive - negative) * stats.norm.pdf(grid))
    np.testing.assert_allclose(mixture.probability(3 + 2 * grid), truth, atol=0.1)


def test_densities_integrate_to_the_weights():
    mixture = fit_mixture(5 * sample(0.1, 0.04))
    grid = np.linspace(-150, 150, 6001)
    areas = np.trapezoid(mixture.densities(grid), grid)
    np.testing.assert_allclose(areas, [0.86, 0.1, 0.04], atol=0.015)
    assert areas.sum() == pytest.approx(1, abs=1e-4)


def test_noise_falls_back_to_a_null_test_that_holds_its_level():
    maps = np.random.default_rng(0).normal(2, 3, size=(60, 2000))
    mixtures = [fit_mixture(values) for values in maps]
    assert np.mean([mixture.is_null for mixture in mixtures]) > 0.95
    corrected_p = [1 - m.probability(v).max() for m, v in zip(mixtures, maps, strict=True)]
    assert stats.kstest(corrected_p, "uniform").pvalue > 0.001


def test_smoothness_weakens_the_evidence():
    values = sample(0.002, 0)
    assert not fit_mixture(values).is_null
    assert fit_mixture(values, dof_per_voxel=0.002).is_null


def test_an_extreme_value_does_not_hide_the_rest():
    mixture = fit_mixture(np.append(sample(0.05, 0), 5000.0))
    assert mixture.background_sd == pytest.approx(1, abs=0.05)
    assert (mixture.probability(np.array([5.0, 5000.0])) > 0.95).all()


def test_a_constant_map_has_nothing_active():
    assert not fit_mixture(np.ones(50)).probability(np.ones(50)).any()


def test_gradient_matches_finite_differences():
    centres = np.linspace(-8, 9, 60)
    arguments = np.array([1.0, -1.0]), centres, np.full(60, 1 / 60)
    parameters = np.array([0.1, 0.2, -2, 1.2, 0.4, -3, 0.9, 0.7])
    numerical = approx_fprime(parameters, lambda point: _loss(point, *arguments)[0], 1e-7)
    np.testing.assert_allclose(_loss(parameters, *arguments)[1], numerical, atol=1e-5)
